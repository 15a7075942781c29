"""The store behind one message."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import cast

from protocol.keys import PublicKey
from protocol.messages import Request, Stamp
from protocol.refusals import Reason
from protocol.server import store
from protocol.server.decisions import SignedByPreviousKey
from protocol.server.records import ClientRecord, Scopes, StampFacts, Taken
from protocol.suites import Suite
from registry.database.bridge import off_the_loop, wait_for
from registry.database.lanes import Lane
from registry.events.actors import Actor, Kind, administrator_actor
from registry.events.origins import RequestOrigin
from registry.events.writing import SUCCESS, Entry, Subject, entry
from registry.keys import server_keys
from registry.keys.signers import find_signer
from registry.models import Administrator, Identity, Key
from registry.store import outcomes, refusals, resolvers
from registry.store.changes import commit_change
from registry.store.descriptions import Description
from registry.store.locks import MESSAGE_SECONDS, without_waiting
from registry.store.reads import ClientRow, read_client
from registry.store.stamps import commit_stamp
from registry.store.tokens import RESOLVERS

#: For whatever a device's message writes, but for a new token.
CHANGES = Lane("changes", 3, MESSAGE_SECONDS)


class DatabaseStore:
    """Make one for each message: it carries names from its reads to the audit event.

    The methods that a STAMP uses may be called on the event loop, through `on_the_loop`.
    """

    def __init__(
        self,
        suite: Suite,
        now: float,
        origin: RequestOrigin,
        description: Description | None = None,
        reason: str = "",
    ) -> None:
        self._suite = suite
        self._now = now
        self._origin = origin
        self._description = description
        self._reason = reason
        self._signer: Administrator | None = None
        self._row: ClientRow | None = None
        #: Whether the message got an audit event or a count. If not, it was a repeat or a replay.
        self.recorded = False

    def find_administrator(self, work: store.FindAdministrator) -> PublicKey | None:
        self._signer = find_signer(work.administrator_id)
        return self._signer.key.public_key if self._signer and self._signer.key else None

    def find_client(self, work: store.FindClient) -> ClientRecord | None:
        self._row = read_client(work.client_id, self._suite)
        return self._row.facts.client if self._row else None

    def find_taken(self, work: store.FindTaken) -> Taken:
        return Taken(
            Identity.objects.filter(id=work.client_id).exists(),
            Key.objects.filter(digest=Key.digest_of(work.key)).exists(),
        )

    def find_stamp_facts(self, work: store.FindStampFacts) -> StampFacts | None:
        self._row = read_client(work.client_id, self._suite, work)
        return self._row.facts if self._row else None

    def resolve_scopes(self, work: store.ResolveScopes) -> Scopes | None:
        return off_the_loop(RESOLVERS, resolvers.resolve_scopes, work)

    def commit(self, work: store.Commit) -> bool:
        if isinstance(work.request, Stamp):
            row = cast(ClientRow, self._row)
            details = outcomes.commit_details(work, row.facts.code_scopes)
            event = self._event(work.request, details, work.refusal)
            if work.token:
                self.recorded = commit_stamp(work, row.key_id, event, self._now)
            else:
                self.recorded = off_the_loop(
                    CHANGES, refusals.commit_refused_stamp, work, event, self._now
                )
            return self.recorded
        details, description = outcomes.commit_details(work), self._describe(work.request)
        if work.before is None:
            details["description"] = description.details()
        event = self._event(work.request, details, None)
        with self._own_row(work.request):
            self.recorded = commit_change(work, self._signer, description, event)
        return self.recorded

    def note_refusal(self, work: store.NoteRefusal) -> None:
        event = self._event(work.request, outcomes.request_details(work.request), work.reason)
        key_id = self._row.key_id if self._row else None
        self.recorded = off_the_loop(CHANGES, refusals.note_refusal, work, key_id, event, self._now)

    def sign_answer(self, work: store.SignAnswer) -> bytes:
        fingerprint = self._row.server_fingerprint if self._row else None
        sign = partial(server_keys.sign_answer, work.suite, work.body, fingerprint)
        return wait_for(CHANGES.run_if_it_reads(sign))

    def note_previous_key(self, failure: SignedByPreviousKey) -> None:
        off_the_loop(CHANGES, refusals.note_previous_key, failure.client, self._now, failure.rival)

    def _own_row(self, request: Request) -> AbstractContextManager[None]:
        """An administrator's request locks their own row first, and so must wait its turn."""
        return nullcontext() if self._signer else without_waiting(request.client_id)

    def _describe(self, request: Request) -> Description:
        return self._description or Description.bare(request.client_id)

    def _event(self, request: Request, details: dict[str, object], refusal: Reason | None) -> Entry:
        name = self._row.name if self._row else self._describe(request).name
        subject = Subject(Kind.CLIENT, str(request.client_id), name)
        if self._signer:
            actor = administrator_actor(self._signer, self._origin)
        else:
            actor = Actor(Kind.CLIENT, subject.id, name, self._origin)
        outcome = refusal.name.lower() if refusal else SUCCESS
        action = outcomes.ACTIONS[request.kind]
        return entry(action, actor, subject, details, outcome=outcome, reason=self._reason)
