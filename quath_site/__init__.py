"""Wiring: settings, URLs, the servers and the `quath` command."""
