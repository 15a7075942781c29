"""What a final token's payload yields, so that the payload itself is never sent."""

import hmac

from protocol.tokens import PAYLOAD_SIZE, Token

KEY_SIZE = 32


def request_key(token: Token) -> bytes:
    return _derived(token, b"quath/1 request key")


def key_id(token: Token) -> bytes:
    """Public. It is sent in base64url."""
    return _derived(token, b"quath/1 key id")


def answer_key(request_key: bytes, nonce: str) -> bytes:
    """Lets a service answer one request, and sign nothing else."""
    return hmac.digest(request_key, b"quath/1 answer key" + nonce.encode("ascii"), "sha256")


def _derived(token: Token, purpose: bytes) -> bytes:
    return hmac.digest(token.payload, purpose + bytes(token)[:-PAYLOAD_SIZE], "sha256")
