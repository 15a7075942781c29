"""Invitations and second factors."""
