"""Asking the token, as seldom as can be. A wrapped key is `nonce (12) ‖ AES-256-GCM`."""

import hashlib
import json
import secrets
import subprocess
import sys
import time
from pathlib import Path

from django.conf import settings

from protocol.host.errors import StorageError
from protocol.host.storage import locked, write_private
from protocol.host.timing import Deadline
from registry.keys.hsm import visit
from registry.keys.hsm.uri import KeyUri, TokenError, configured

TIMEOUT_SECONDS = 15
#: For so long a failure is repeated from memory, so that requests do not each start a process.
PAUSE_SECONDS = 5
_CONTEXT = b"quath master key 1"
_NONCE_SIZE = 12
WRAPPED_SIZE = _NONCE_SIZE + 32 + 16
_WRONG_PIN = ("PinIncorrect", "PinInvalid", "PinLenRange")
_CAUSES = {
    "ModuleNotFoundError": "needs an extra: pip install 'quath[pkcs11]'",
    "NoLibrary": "has a module-path that cannot be loaded and started",
    "NoSuchToken": "names a token that is absent, or that this user may not read",
    "MultipleTokensReturned": "matches several tokens: add token or serial",
    "NoSuchKey": "names no AES key that is on the token",
    "MultipleObjectsReturned": "matches several keys: add object or id",
    "Unfit": "must name a non-extractable AES-256 key that may encrypt and decrypt",
    "MechanismInvalid": "names a token that lacks AES-GCM with a nonce of the caller's",
    "OtherKey": "names a key that did not wrap this master key, or the master key is damaged",
    "PinLocked": "names a token whose PIN is locked: its security officer must reset it",
    "PinExpired": "has a PIN that has expired",
    "FinalTry": "names a token with one try of its PIN left, which Quath does not use: "
    "log in once with the token's own tool",
    "Timeout": "names a token that does not answer",
}

_opened: dict[tuple[bytes, tuple[KeyUri, ...]], tuple[bytes, KeyUri]] = {}
_failed: dict[tuple[bytes, tuple[KeyUri, ...]], tuple[float, str]] = {}


def wrap(key: bytes, uri: KeyUri) -> bytes:
    nonce = secrets.token_bytes(_NONCE_SIZE)
    wrapped = nonce + _ask(uri, nonce, key, wrap=True)
    _opened[wrapped, configured()] = key, uri
    return wrapped


def unwrap(wrapped: bytes) -> tuple[bytes, KeyUri]:
    """The key and what opened it. The process and its forks then remember both."""
    if not (uris := configured()):
        raise TokenError(
            "The master key is wrapped by a PKCS#11 token, so set QUATH_MASTER_KEY_PKCS11. "
            "If the token is lost, use the copy that `quath export_master_key` made."
        )
    if known := _opened.get((wrapped, uris)):
        return known
    failed_at, message = _failed.get((wrapped, uris), (0, ""))
    if message and time.monotonic() < failed_at + PAUSE_SECONDS:
        raise TokenError(message)
    failures = []
    for uri in uris:
        try:
            key = _ask(uri, wrapped[:_NONCE_SIZE], wrapped[_NONCE_SIZE:], wrap=False)
        except TokenError as error:
            failures.append(str(error))
        else:
            return _opened.setdefault((wrapped, uris), (key, uri))
    message = " Next URI: ".join(failures)
    _failed[wrapped, uris] = time.monotonic(), message
    raise TokenError(message)


def _ask(uri: KeyUri, nonce: bytes, data: bytes, *, wrap: bool) -> bytes:
    pin, folder = uri.pin(), settings.QUATH_PKCS11_FOLDER
    request: dict[str, object] = {
        "module": uri.module,
        "token": uri.token,
        "label": uri.label,
        "id": None if uri.id is None else uri.id.hex(),
        "pin": pin,
        "wrap": wrap,
        "nonce": nonce.hex(),
        "context": _CONTEXT.hex(),
        "data": data.hex(),
    }
    refusal = folder / _refusal_name(uri, pin)
    try:
        # In turns, so that a wrong PIN costs the node one try, however many start or restart.
        with locked(folder, Deadline(TIMEOUT_SECONDS)):
            answer = {"cause": _WRONG_PIN[0]} if refusal.exists() else _run(request)
            if answer.get("cause") in _WRONG_PIN:
                write_private(refusal, b"")
                raise TokenError(
                    "The token refused the PIN in QUATH_MASTER_KEY_PKCS11. So as not to lock it, "
                    f"Quath will not try that PIN again: correct it, or delete {refusal}."
                )
    except (StorageError, OSError) as error:
        raise TokenError(f"The PKCS#11 token cannot be asked: {error}.") from None
    if cause := answer.get("cause"):
        text = _CAUSES.get(cause, f"names a token that failed ({cause})")
        raise TokenError(f"QUATH_MASTER_KEY_PKCS11 {text}.")
    return bytes.fromhex(answer["data"])


def _refusal_name(uri: KeyUri, pin: str) -> str:
    """A slow hash, since a wrong PIN may be near the right one."""
    salt, text = repr((uri.module, uri.token)).encode(), pin.encode(errors="backslashreplace")
    return "refused-pin-" + hashlib.scrypt(text, salt=salt, n=2**14, r=8, p=1, dklen=8).hex()


def _run(request: dict[str, object]) -> dict[str, str]:
    try:
        result = subprocess.run(
            [sys.executable, "-P", Path(visit.__file__)],
            input=json.dumps(request).encode(),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            timeout=TIMEOUT_SECONDS,
        )
        return dict(json.loads(result.stdout))
    except subprocess.TimeoutExpired:
        return {"cause": "Timeout"}
    except ValueError:
        return {"cause": "its library crashed"}
