"""Django's session engine, changed so that the database never holds a session's cookie.

A copy of the database therefore opens no session. The secrets that a session keeps need both the
cookie and Django's secret key, which is sealed under the master key.
"""

import base64
import hashlib
import secrets
import time
from datetime import timedelta
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from django.contrib.sessions.backends import db
from django.contrib.sessions.backends.base import SessionBase
from django.utils import timezone
from django.utils.crypto import salted_hmac

_KEPT = "kept"
_NONCE_SIZE = 12


def _row_key(cookie: str) -> str:
    return hashlib.sha3_256(b"quath/1 session row " + cookie.encode()).hexdigest()[:40]


class SessionStore(db.SessionStore):
    def _get_new_session_key(self) -> str:
        return secrets.token_hex(32)

    def _get_session_from_db(self) -> Any:
        live = self.model.objects.filter(expire_date__gt=timezone.now())
        row = live.filter(session_key=_row_key(self.session_key or "")).first()
        if row is None:
            self._session_key = None
        return row

    def create_model_instance(self, data: dict[str, Any]) -> Any:
        row = super().create_model_instance(data)
        row.session_key = _row_key(row.session_key)
        return row

    def exists(self, session_key: str) -> bool:
        return super().exists(_row_key(session_key))

    def delete(self, session_key: str | None = None) -> None:
        if cookie := session_key or self.session_key:
            super().delete(_row_key(cookie))


def keep(session: SessionBase, name: str, secret: bytes, lifetime: timedelta) -> None:
    """Encrypted under the cookie, and so lost when the session gets a new one."""
    kept = session.get(_KEPT, {})
    if session.session_key is None:
        session.create()
    until, nonce = int(time.time() + lifetime.total_seconds()), secrets.token_bytes(_NONCE_SIZE)
    sealed = nonce + _cipher(session).encrypt(nonce, secret, f"{name} {until}".encode())
    session[_KEPT] = kept | {name: [until, base64.b64encode(sealed).decode()]}


def recall(session: SessionBase, name: str) -> bytes | None:
    until, text = session.get(_KEPT, {}).get(name, (0, ""))
    if until <= time.time():
        return None
    sealed = base64.b64decode(text)
    nonce, ciphertext = sealed[:_NONCE_SIZE], sealed[_NONCE_SIZE:]
    try:
        return _cipher(session).decrypt(nonce, ciphertext, f"{name} {until}".encode())
    except InvalidTag:
        return None


def forget(session: SessionBase, name: str) -> None:
    session[_KEPT] = {key: value for key, value in session.get(_KEPT, {}).items() if key != name}


def forget_expired(session: SessionBase) -> None:
    for name, (until, _) in session.get(_KEPT, {}).items():
        if until <= time.time():
            forget(session, name)


def _cipher(session: SessionBase) -> AESGCM:
    cookie = session.session_key or ""
    return AESGCM(salted_hmac("quath/2 session key", cookie, algorithm="sha256").digest())
