"""Backups, and making a restored database safe to serve from."""
