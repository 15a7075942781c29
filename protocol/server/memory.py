"""A store in memory, for embedding, tests and benchmarks. It is for one thread."""

from collections.abc import Callable, Iterable
from typing import Any, cast
from uuid import UUID

from protocol.chains import Link, endorse
from protocol.errors import Malformed
from protocol.keys import PrivateKey, PublicKey, Role
from protocol.permissions import code_in
from protocol.recovery import Anchor, Recovery, announce
from protocol.server import store
from protocol.server.records import (
    ClientRecord,
    Policy,
    Scopes,
    SigningFacts,
    SigningKeys,
    StampFacts,
    State,
    Taken,
    TokenFacts,
    TokenRecord,
)
from protocol.suites import DEFAULT_SUITES, Suite

Resolver = Callable[[UUID, bytes], Scopes | None]


class MemoryStore:
    """All devices share `policy`, and may ask for any code in `codes`."""

    def __init__(self, suites: Iterable[Suite] = DEFAULT_SUITES, policy: Policy | None = None):
        self.policy = policy or Policy()
        self.require_signed = False
        self.codes: dict[str, Scopes] = {}
        self.resolvers: dict[int, Resolver] = {}
        self.administrators: dict[UUID, PublicKey] = {}
        self.clients: dict[UUID, ClientRecord] = {}
        self.tokens: dict[bytes, tuple[UUID, TokenRecord]] = {}
        self.revoked: set[bytes] = set()
        self.server_keys = {suite: PrivateKey.generate(suite) for suite in suites}
        self._links = {suite: [Link(key.public_key)] for suite, key in self.server_keys.items()}
        self._anchors: dict[Suite, Anchor] = {}
        self._ids: set[UUID] = set()
        self._keys = {key.public_key.raw for key in self.server_keys.values()}
        self._previews: set[bytes] = set()
        self._signing: dict[bytes, tuple[bytes, SigningKeys]] = {}
        self._spent: set[tuple[bytes, str]] = set()

    # What an operator does.

    def add_administrator(self, administrator_id: UUID, key: PublicKey) -> None:
        if administrator_id in self._ids or key.raw in self._keys:
            raise Malformed("that ID or key is or once was in use")
        self.administrators[administrator_id] = key
        self._ids.add(administrator_id)
        self._keys.add(key.raw)

    def suspend(self, client_id: UUID) -> None:
        self._change(client_id, revoke=True, state=State.SUSPENDED)

    def resume(self, client_id: UUID) -> None:
        self._change(client_id, revoke=False, state=State.ACTIVE)

    def order_cycle(self, client_id: UUID, suite: Suite | None = None) -> None:
        client = self.clients[client_id]
        if suite and suite.level < client.key.suite.level:
            raise Malformed("a device cannot be ordered into a weaker suite")
        wanted = suite or client.wanted_suite
        self._change(client_id, revoke=True, cycle_ordered=True, wanted_suite=wanted)

    def reprieve(self, client_id: UUID, until: float) -> None:
        self._change(client_id, revoke=False, reprieved_until=until)

    def rotate_server_keys(self) -> None:
        for suite, old in self.server_keys.items():
            new = self.server_keys[suite] = PrivateKey.generate(suite)
            self._links[suite].append(endorse(old, new.public_key))
            self._keys.add(new.public_key.raw)

    def chain(self, suite: Suite, pin: bytes | None = None) -> list[Link] | None:
        """From the pinned key to the current key of `suite`, or None for an unknown pin."""
        if pin is None:
            return self._links[suite][-1:]
        for pinned_suite, links in self._links.items():
            for index, link in enumerate(links):
                if link.key.fingerprint != pin:
                    continue
                if pinned_suite is suite:
                    return links[index:]
                last = endorse(self.server_keys[pinned_suite], self.server_keys[suite].public_key)
                return [*links[index:], last]
        return None

    def install_anchors(self, anchors: Iterable[Anchor]) -> None:
        """They replace all earlier ones. The rotation makes every device ask for them."""
        by_suite = {anchor.key.suite: anchor for anchor in anchors}
        for anchor in by_suite.values():
            anchor.verify()
            if all(link.key != anchor.key for link in self._links.get(anchor.key.suite, ())):
                raise Malformed("the anchored key is not this server's")
        self._anchors = by_suite
        self.rotate_server_keys()

    def recovery(self, suite: Suite) -> Recovery | None:
        """None until there is an anchor. A suite without its own is reached from the strongest."""
        if not self._anchors:
            return None
        strongest = max(self._anchors, key=lambda one: one.level)
        anchor = self._anchors.get(suite, self._anchors[strongest])
        chain = cast(list[Link], self.chain(suite, anchor.key.fingerprint))
        return Recovery(anchor, chain, announce(self.server_keys[suite], anchor.recovery_key))

    def _change(self, client_id: UUID, revoke: bool, **fields: Any) -> None:
        client = self.clients[client_id]
        if client.state is not State.DEREGISTERED:
            self.clients[client_id] = client._replace(
                version=client.version + 1, token_epoch=client.token_epoch + revoke, **fields
            )

    # What the machines ask for.

    def find_administrator(self, work: store.FindAdministrator) -> PublicKey | None:
        return self.administrators.get(work.administrator_id)

    def find_client(self, work: store.FindClient | store.FindStampFacts) -> ClientRecord | None:
        client = self.clients.get(work.client_id)
        if client and client.policy is not self.policy:
            return client._replace(policy=self.policy)
        return client

    def find_taken(self, work: store.FindTaken) -> Taken:
        return Taken(work.client_id in self._ids, work.key.raw in self._keys)

    def find_stamp_facts(self, work: store.FindStampFacts) -> StampFacts | None:
        if (client := self.find_client(work)) is None:
            return None
        seen = work.preview_hash in self._previews
        return StampFacts(client, seen, self.codes.get(work.code or ""))

    def find_token(self, work: store.FindToken) -> TokenFacts | None:
        if work.token_hash not in self.tokens:
            return None
        client_id, token = self.tokens[work.token_hash]
        client = self.clients[client_id]
        return TokenFacts(
            token.issued_at,
            token.expires_at,
            work.token_hash in self.revoked,
            token.epoch,
            client.state,
            client.token_epoch,
            self.codes.get(work.code or ""),
            self.require_signed,
        )

    def revoke_token(self, work: store.RevokeToken) -> None:
        self.revoked.add(work.token_hash)

    def find_signing_token(self, work: store.FindSigningToken) -> SigningFacts | None:
        if work.key_id not in self._signing:
            return None
        digest, keys = self._signing[work.key_id]
        if digest not in self.tokens:
            return None
        client_id, token = self.tokens[digest]
        facts = self.find_token(store.FindToken(digest, code_in(token.permissions)))
        return SigningFacts(cast(TokenFacts, facts), client_id, token.permissions, keys.request_key)

    def spend_nonce(self, work: store.SpendNonce) -> bool:
        is_new = (work.key_id, work.nonce) not in self._spent
        self._spent.add((work.key_id, work.nonce))
        return is_new

    def resolve_scopes(self, work: store.ResolveScopes) -> Scopes | None:
        resolver = self.resolvers.get(work.permissions[0])
        return resolver(work.client_id, work.permissions) if resolver else None

    def commit(self, work: store.Commit) -> bool:
        before, after, token = work.before, work.after, work.token
        if before is None:
            stale = after.id in self._ids
        else:
            stale = self.clients[after.id].version != before.version
        new_key = before is None or before.key.raw != after.key.raw
        if (
            stale
            or (new_key and after.key.raw in self._keys)
            or (token and token.preview_hash in self._previews)
            or (work.administrator and work.administrator not in self.administrators.values())
        ):
            return False
        self.clients[after.id] = after
        self._ids.add(after.id)
        self._keys.add(after.key.raw)
        if token:
            self.tokens[token.token_hash] = (after.id, token)
            self._previews.add(token.preview_hash)
            if work.signing:
                self._signing[work.signing.key_id] = (token.token_hash, work.signing)
        return True

    def note_refusal(self, work: store.NoteRefusal) -> None:
        """This store keeps no audit trail."""

    def sign_answer(self, work: store.SignAnswer) -> bytes:
        return self.server_keys[work.suite].sign(work.body, work.suite, Role.RESPONSE)
