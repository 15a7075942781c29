"""A private key, and what is known of a recovery key, as the fields of a JSON file."""

from typing import Any

from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed
from protocol.keys import FINGERPRINT_SIZE, PrivateKey
from protocol.recovery import RecoveryPin
from protocol.suites import suite_by_name


def key_fields(key: PrivateKey) -> dict[str, str]:
    return {
        "suite": key.suite.name,
        "secret": to_base64url(key.secret),
        "fingerprint": key.public_key.fingerprint.hex(),
    }


def read_key(fields: Any) -> PrivateKey:
    key = PrivateKey(suite_by_name(fields["suite"]), from_base64url(fields["secret"]))
    # Any 32 bytes are a seed, so without this a flipped bit would pass for a key.
    if key.public_key.fingerprint.hex() != fields["fingerprint"]:
        raise Malformed("the key does not match its fingerprint")
    return key


def recovery_fields(known: RecoveryPin | None) -> dict[str, Any] | None:
    return {"fingerprint": known.fingerprint.hex(), "epoch": known.epoch} if known else None


def read_recovery(fields: Any) -> RecoveryPin | None:
    if fields is None:
        return None
    known = RecoveryPin(bytes.fromhex(fields["fingerprint"]), fields["epoch"])
    if len(known.fingerprint) != FINGERPRINT_SIZE or type(known.epoch) is not int:
        raise Malformed("not a recovery key's fingerprint and epoch")
    return known
