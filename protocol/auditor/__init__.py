"""Checking an exported audit trail, and `quath-audit`."""
