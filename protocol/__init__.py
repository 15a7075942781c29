"""The Quath protocol: bytes, rules and sans-I/O state machines, with no need of Django.

docs/library.md lists the names that are public. Every other name may change.
"""
