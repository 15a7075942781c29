"""Recognising a browser in which a person has signed in, so that strangers cannot lock it out.

A mark is `1`, a nonce and a MAC. It names nobody, opens nothing, and ends with the password.
"""

import secrets

from django.utils.crypto import constant_time_compare, salted_hmac

from registry.models import Administrator

#: A ward's computer is shared.
PEOPLE_A_BROWSER = 20
_VERSION = "1"


def recognised(cookie: str, person: Administrator | None) -> str | None:
    """The nonce of that person's mark. It takes as long for nobody."""
    nonces = [
        nonce
        for mark in _marks(cookie)
        if constant_time_compare(mark, _mark(person or Administrator(), nonce := mark[1:17]))
    ]
    return nonces[0] if person and nonces else None


def marked(cookie: str, person: Administrator) -> str:
    """The cookie, with that person's mark first."""
    own = _mark(person, recognised(cookie, person) or secrets.token_hex(8))
    others = [mark for mark in _marks(cookie) if mark != own and mark.isascii() and mark.isalnum()]
    return ".".join([own, *others][:PEOPLE_A_BROWSER])


def _marks(cookie: str) -> list[str]:
    return [mark[:49] for mark in cookie.split(".")[:PEOPLE_A_BROWSER]]


def _mark(person: Administrator, nonce: str) -> str:
    mac = salted_hmac("quath browser", f"{person.id} {person.password} {nonce}", algorithm="sha256")
    return f"{_VERSION}{nonce}{mac.hexdigest()[:32]}"
