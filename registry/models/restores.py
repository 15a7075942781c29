"""Restores from a backup."""
