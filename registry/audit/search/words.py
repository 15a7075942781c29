"""What a word of a search matches: part of a text, in either case, or a whole ID."""

import json
import re
from functools import reduce
from operator import or_

from django.db import connection
from django.db.models import Case, Q, TextField, Value, When
from django.db.models.functions import Collate, Concat, Left, StrIndex, Upper

from registry.audit.runs.summaries import EVIDENCE, WITH_EVIDENCE
from registry.database.texts import holds
from registry.formats.ids import read_id

_SEARCHED = ("subject_name", "actor_name", "reason", "source", "action", "outcome")
_SEARCHED_WHOLE = ("subject_id", "actor_id", "request_id")
# ASCII, but for I and S, which are also the capitals of other letters.
_PLAIN = re.compile(r"[^IiSs\x80-\U0010ffff]{3,}")
_EVIDENCE = Value(EVIDENCE, TextField())
#: `Word.in_rows` needs it under the alias `searchable_details`.
DETAILS = Case(
    When(
        action__in=WITH_EVIDENCE,
        then=Left("details", StrIndex(Concat("details", _EVIDENCE), _EVIDENCE)),
    ),
    default="details",
    output_field=TextField(),
)


class Word:
    def __init__(self, text: str) -> None:
        # The trail spells an ID in one way.
        found = read_id(text)
        self._texts = {text, str(found)} if found and str(found) != text.lower() else {text}
        self.ids = {one.lower() for one in self._texts}
        # SQLite ignores case in ASCII only, and JSON's escapes hide it from both databases.
        cases = set() if text.isascii() else {text.lower(), text.upper(), text.title()}
        self.spellings = self._texts | cases
        self.escaped = {json.dumps(spelling)[1:-1] for spelling in self.spellings}

    def in_column(self, name: str) -> Q:
        spellings = self.spellings if connection.vendor == "sqlite" else self._texts
        return reduce(or_, (_holds(name, one) for one in spellings))

    def in_rows(self) -> Q:
        return reduce(
            or_,
            [
                *map(self.in_column, _SEARCHED),
                *(Q(**{name: one}) for name in _SEARCHED_WHOLE for one in self.ids),
                *(_holds("searchable_details", one) for one in self.escaped),
            ],
        )


def _holds(column: str, text: str) -> Q:
    """PostgreSQL makes capitals twice as fast without a locale, so that rules out most rows."""
    exact, plain = Q(**{f"{column}__icontains": text}), _PLAIN.findall(text)
    if connection.vendor != "postgresql" or not plain:
        return exact
    return holds(Upper(Collate(column, "C")), max(plain, key=len).upper()) & exact
