"""Devices that were enrolled together."""
