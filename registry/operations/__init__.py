"""Every change. The console, API, commands and tasks all come through here.

An operation checks its actor's role, and commits its change with its audit event.
"""
