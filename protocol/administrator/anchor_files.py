"""The two files that travel between the server and the machine that holds the recovery key."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed
from protocol.host.commands import read_text
from protocol.keys import PublicKey
from protocol.recovery import Anchor
from protocol.suites import suite_by_name

T = TypeVar("T")

#: How far the two machines' clocks may differ, in seconds.
CLOCK_SLACK = 3600
_VERSION = 1
_REQUEST, _ANCHOR = "quath-anchor-request", "quath-anchor"
_MAKERS = {_REQUEST: "`quath anchor_request`", _ANCHOR: "`quath-admin anchor`"}
# Every suite, in UTF-32.
_MAX_SIZE = 512 * 1024


@dataclass(frozen=True, slots=True)
class AnchorRequest:
    """Nothing signs it. Only comparing its fingerprints with the server's shows it genuine."""

    keys: list[PublicKey]
    #: The fingerprint and the epoch of the anchor that the server has, if it has one.
    recovery_key: bytes | None = None
    epoch: int = 0

    @classmethod
    def read(cls, source: str) -> "AnchorRequest":
        def parse(document: Any) -> "AnchorRequest":
            known = document["recovery_key"]
            fingerprint = None if known is None else bytes.fromhex(known)
            return cls(_keys(document), fingerprint, _epoch(document))

        return _read(source, _REQUEST, parse)

    def document(self) -> dict[str, Any]:
        return {
            "format": _REQUEST,
            "version": _VERSION,
            "recovery_key": self.recovery_key.hex() if self.recovery_key else None,
            "epoch": self.epoch,
            "keys": [_key_fields(key) for key in self.keys],
        }

    def fingerprints(self) -> str:
        """For a person to compare, so the same on both machines."""
        return "\n".join(f"  {key.suite.name:<13} {key.fingerprint.hex()}" for key in self.keys)


@dataclass(frozen=True, slots=True)
class SignedAnchors:
    """Reading it verifies nothing."""

    recovery_key: PublicKey
    epoch: int
    signatures: dict[PublicKey, bytes]

    @classmethod
    def read(cls, source: str) -> "SignedAnchors":
        def parse(document: Any) -> "SignedAnchors":
            signatures = [from_base64url(entry["anchor"]) for entry in document["keys"]]
            by_key = dict(zip(_keys(document), signatures, strict=True))
            return cls(_key(document["recovery_key"]), _epoch(document), by_key)

        return _read(source, _ANCHOR, parse)

    def anchors(self) -> list[Anchor]:
        return [Anchor(self.recovery_key, self.epoch, *one) for one in self.signatures.items()]

    def document(self) -> dict[str, Any]:
        return {
            "format": _ANCHOR,
            "version": _VERSION,
            "recovery_key": _key_fields(self.recovery_key),
            "epoch": self.epoch,
            "keys": [
                _key_fields(key) | {"anchor": to_base64url(signature)}
                for key, signature in self.signatures.items()
            ],
        }


def _read(source: str, kind: str, parse: Callable[[Any], T]) -> T:
    name = "the input" if source == "-" else source
    text = read_text(source, _MAX_SIZE)
    try:
        # A terminal's capture has the fingerprints and a prompt round it.
        document = json.loads(text[max(text.find("{"), 0) : text.rfind("}") + 1 or None])
        found, version = document["format"], document["version"]
        if found != kind:
            cause = f"it comes from {_MAKERS.get(found, 'something else')}"
        elif version != _VERSION:
            cause = f"its version is not {_VERSION}, so this program may need an update"
        else:
            return parse(document)
    except json.JSONDecodeError as error:
        cause = f"it is not JSON ({error.msg})" if text.strip() else "it is empty"
    except KeyError as error:
        cause = f"it lacks {error}"
    except Malformed as error:
        cause = str(error)
    except (ValueError, TypeError, AttributeError, RecursionError):
        cause = "a value in it is of the wrong kind"
    raise Malformed(f"{name} is not what {_MAKERS[kind]} prints: {cause}")


def _keys(document: Any) -> list[PublicKey]:
    keys = [_key(entry) for entry in document["keys"]]
    if not keys or len({key.suite for key in keys}) != len(keys):
        raise Malformed("there must be one key for each suite")
    return keys


def _epoch(document: Any) -> int:
    epoch = document["epoch"]
    if type(epoch) is not int or not 0 <= epoch < 2**63:
        raise Malformed("the epoch is not a whole number of seconds")
    return epoch


def _key(entry: Any) -> PublicKey:
    return PublicKey(suite_by_name(entry["suite"]), from_base64url(entry["public_key"]))


def _key_fields(key: PublicKey) -> dict[str, str]:
    return {"suite": key.suite.name, "public_key": to_base64url(key.raw)}
