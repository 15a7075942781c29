"""What a store knows, as values. Times are Unix seconds, and durations are seconds."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple
from uuid import UUID

from protocol.keys import PublicKey
from protocol.suites import Suite

DAY = 86_400
# The largest value that a signed 64-bit database column holds.
MAX_PROTOCOL_TIME = 2**63 - 1

Scopes = tuple[str, ...]


class State(StrEnum):
    ACTIVE = "active"
    SUSPENDED = "suspended"
    DEREGISTERED = "deregistered"


class Origin(StrEnum):
    """The request that installed a key."""

    REGISTER = "register"
    CYCLE = "cycle"
    REENROLL = "reenroll"


@dataclass(frozen=True, slots=True)
class Policy:
    """None means never."""

    token_lifetime: int = 3600
    key_lifetime: int = 90 * DAY
    first_cycle: bool = True
    cycle_grace: int | None = 365 * DAY
    claim_window: int | None = 30 * DAY
    stamps_per_minute: int = 60
    cycles_per_day: int = 100


class ClientRecord(NamedTuple):
    """One device, as one read saw it."""

    id: UUID
    key: PublicKey
    key_origin: Origin
    key_installed_at: float
    #: The part of the policy's key lifetime that this key gets.
    key_share: float
    #: The key that approved the current one, if that came by CYCLE.
    previous_key: PublicKey | None = None
    #: False while a delivered key has neither cycled nor stamped.
    claimed: bool = False
    state: State = State.ACTIVE
    protocol_time: int = 0
    reenrolments: int = 0
    cycle_ordered: bool = False
    wanted_suite: Suite | None = None
    #: Until then a lapsed key may cycle.
    reprieved_until: float | None = None
    #: Only tokens of the present epoch are good, so raising it revokes them all.
    token_epoch: int = 0
    stamp_minute: int = 0
    stamps_in_minute: int = 0
    #: Raised by every change. A commit succeeds only on the version that was read.
    version: int = 0
    policy: Policy = Policy()
    #: A store that does not keep these two sets no limit on cycles.
    cycle_day: int = 0
    cycles_in_day: int = 0


class TokenRecord(NamedTuple):
    """What is kept of a token. Neither hash gives the token back."""

    token_hash: bytes
    preview_hash: bytes
    protocol_time: int
    permissions: bytes
    epoch: int
    issued_at: float
    expires_at: float


class StampFacts(NamedTuple):
    """All that a STAMP needs, so that one read can serve it."""

    client: ClientRecord
    preview_seen: bool
    #: What the preview's code grants this device, or None if it is not granted.
    code_scopes: Scopes | None


class TokenFacts(NamedTuple):
    """All that a token check needs, from one read."""

    issued_at: float
    expires_at: float
    revoked: bool
    epoch: int
    client_state: State
    client_epoch: int
    code_scopes: Scopes | None
    #: The device's policy refuses bearers. A store that sets this must do `RevokeToken`.
    require_signed: bool = False


@dataclass(frozen=True, slots=True)
class SigningKeys:
    """What lets a server check the requests that a token signs. `request_key` is a secret."""

    key_id: bytes
    request_key: bytes = field(repr=False)


@dataclass(slots=True)
class SigningFacts:
    """All that the check of a signed request needs, from one read."""

    token: TokenFacts
    client_id: UUID
    permissions: bytes
    request_key: bytes = field(repr=False)
    #: The records of this token's nonces up to that age may be gone, so none can be accepted.
    forgotten_age: int | None = None


class Taken(NamedTuple):
    """Whether anyone has ever had an ID, and a public key under any suite."""

    id: bool
    key: bool
