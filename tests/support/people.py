"""Signed-in people for tests of the console."""
