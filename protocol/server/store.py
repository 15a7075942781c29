"""The work that a server machine transmits, and the store that does it."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar
from uuid import UUID

from protocol.keys import PublicKey
from protocol.messages import Request
from protocol.refusals import Reason
from protocol.server.records import (
    ClientRecord,
    Scopes,
    SigningFacts,
    SigningKeys,
    StampFacts,
    Taken,
    TokenFacts,
    TokenRecord,
)
from protocol.suites import Suite

T = TypeVar("T")


class TokenStore(Protocol):
    """For the token check. Each method does the work of its name, and `recv` gets its result."""

    def find_token(self, work: "FindToken", /) -> TokenFacts | None: ...
    def resolve_scopes(self, work: "ResolveScopes", /) -> Scopes | None: ...


class SigningStore(Protocol):
    """For the check of a signed request."""

    def find_signing_token(self, work: "FindSigningToken", /) -> SigningFacts | None: ...

    def spend_nonce(self, work: "SpendNonce", /) -> bool: ...

    def resolve_scopes(self, work: "ResolveScopes", /) -> Scopes | None: ...


class Store(Protocol):
    """For messages. Each method does the work of its name, and `recv` gets its result."""

    def find_administrator(self, work: "FindAdministrator", /) -> PublicKey | None: ...
    def find_client(self, work: "FindClient", /) -> ClientRecord | None: ...
    def find_taken(self, work: "FindTaken", /) -> Taken: ...
    def find_stamp_facts(self, work: "FindStampFacts", /) -> StampFacts | None: ...
    def resolve_scopes(self, work: "ResolveScopes", /) -> Scopes | None: ...
    def commit(self, work: "Commit", /) -> bool: ...
    def note_refusal(self, work: "NoteRefusal", /) -> None: ...
    def sign_answer(self, work: "SignAnswer", /) -> bytes: ...


class Work(Generic[T]):
    """Something that a machine needs done. `T` is what it wants back.

    Not frozen, which would triple the cost of making one. A store must not change it.
    """

    __slots__ = ()
    method: str

    def __iter__(self) -> Generator["Work[Any]", Any, T]:
        # Lets a step read `client = yield from FindClient(...)`, with its type known.
        result: T = yield self
        return result

    def do(self, store: Store | TokenStore | SigningStore) -> T:
        result: T = getattr(store, self.method)(self)
        return result


Steps = Generator[Work[Any], Any, T]


@dataclass(slots=True)
class FindAdministrator(Work[PublicKey | None]):
    """The current key of an administrator who may register devices now."""

    method = "find_administrator"
    administrator_id: UUID


@dataclass(slots=True)
class FindClient(Work[ClientRecord | None]):
    method = "find_client"
    client_id: UUID


@dataclass(slots=True)
class FindTaken(Work[Taken]):
    method = "find_taken"
    client_id: UUID
    key: PublicKey


@dataclass(slots=True)
class FindStampFacts(Work[StampFacts | None]):
    method = "find_stamp_facts"
    client_id: UUID
    preview_hash: bytes
    code: str | None
    #: The preview's own. With the ID it narrows the search, so the hash needs no index.
    protocol_time: int


@dataclass(slots=True)
class FindToken(Work[TokenFacts | None]):
    method = "find_token"
    token_hash: bytes
    code: str | None


@dataclass(slots=True)
class RevokeToken(Work[None]):
    method = "revoke_token"
    token_hash: bytes


@dataclass(slots=True)
class FindSigningToken(Work[SigningFacts | None]):
    method = "find_signing_token"
    key_id: bytes


@dataclass(slots=True)
class SpendNonce(Work[bool]):
    """Record the pair durably, unless it is there already: then answer False."""

    method = "spend_nonce"
    key_id: bytes
    nonce: str
    age: int
    #: After that time the nonce's age alone refuses it.
    fresh_until: float


@dataclass(slots=True)
class ResolveScopes(Work[Scopes | None]):
    """What a permission field of mode 9 to 255 grants a device, or None for a denial."""

    method = "resolve_scopes"
    client_id: UUID
    permissions: bytes


@dataclass(slots=True)
class Commit(Work[bool]):
    """Replace `before` by `after` and add `token`: durably, and wholly or not at all.

    The store answers False, and writes nothing, if the device's version is no longer that of
    `before`, if a new ID, key or preview is taken, or if `administrator` is no longer the key of
    one who may register. The machine then starts again from its read.
    """

    method = "commit"
    request: Request
    before: ClientRecord | None
    after: ClientRecord
    administrator: PublicKey | None = None
    token: TokenRecord | None = None
    #: Set for a STAMP that uses up its protocol time and gets no token.
    refusal: Reason | None = None
    #: Comes with `token`. A store that checks no signed requests has no need of it.
    signing: SigningKeys | None = None


@dataclass(slots=True)
class NoteRefusal(Work[None]):
    """For the record: an authentic request was refused, and changed nothing."""

    method = "note_refusal"
    request: Request
    reason: Reason
    client: ClientRecord | None
    #: The request is a STAMP whose preview has already had its token.
    replayed: bool = False


@dataclass(slots=True)
class SignAnswer(Work[bytes]):
    """The signature over `body`, in role `response`, by the current server key of `suite`."""

    method = "sign_answer"
    suite: Suite
    body: bytes
