"""Enrolling a list of devices."""
