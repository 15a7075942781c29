"""Signed requests and answers (RFC 9421), under keys that come from a token's payload."""
