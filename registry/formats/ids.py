"""IDs as they come back from spreadsheets, scripts and Windows tools."""

from uuid import UUID

QUOTES = "\"'`\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb"


def read_id(text: str) -> UUID | None:
    """In either case, with or without dashes, braces, quotes or `urn:uuid:`."""
    bare = text.strip(f"{QUOTES}()[]<>,;. \t\r\n\u00a0\u200b\ufeff").lower()
    try:
        return UUID(bare.replace("\u2011", "-").replace("\u2013", "-"))
    except ValueError:
        return None
