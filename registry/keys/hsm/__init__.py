"""Wrapping the master key with an AES key that never leaves a PKCS#11 token."""

from registry.keys.hsm.uri import TokenError

__all__ = ["TokenError"]
