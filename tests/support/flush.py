"""Emptying the database between tests that commit."""
