"""Notices, and where they are sent."""
