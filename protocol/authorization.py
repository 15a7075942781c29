"""Reading an Authorization header."""


def credentials_in(header: str, scheme: str) -> str | None:
    """What the header carries, or None if it is not of that scheme, which is in lower case."""
    found, _, credentials = header.strip(" \t").partition(" ")
    return credentials.lstrip(" ") if found.lower() == scheme else None


def bearer_token(header: str) -> str | None:
    return credentials_in(header, "bearer")
