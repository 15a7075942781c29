"""What can go wrong. A caller's bug and a peer's fault are different exceptions."""


class QuathError(Exception):
    """The base of every error that bad input or a peer can cause. Its text holds no secret."""


class Malformed(QuathError):
    """Bytes or text that do not have the required form."""


class NotAuthentic(QuathError):
    """A signature does not verify, or its signer is unknown."""


class UnrelatedAnswer(QuathError):
    """The server signed this answer, but not for the request that was sent."""


class Contended(QuathError):
    """A device changed under every attempt to commit. Nothing was written."""


class MachineMisuse(RuntimeError):
    """The caller drove a state machine out of turn."""
