"""A Hypothesis state machine: one real device, and a server that is restored and robbed."""

import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from protocol.credentials import Credential
from protocol.device.keyfile import KeyFile
from protocol.errors import QuathError
from protocol.keys import PrivateKey
from protocol.messages import Kind, parse_request
from protocol.recovery import RECOVERY_SUITE, Anchor
from protocol.server.decisions import SignedByPreviousKey
from protocol.server.records import DAY
from protocol.tokens import Token
from tests.adversary.appliance import Appliance
from tests.adversary.fleet import choices, disks, faults, suites
from tests.adversary.ledger import Violation, is_signed_by, require
from tests.adversary.network import URL, Fault, Network, pick
from tests.rules.in_memory import MemoryServer
from tests.rules.secrets_search import found_in
from tests.support.memory_server import copy_of

REMEMBERED = 8
some_faults = st.just([]) | faults


class WatchfulServer(MemoryServer):
    def answer(self, *arguments):
        try:
            return super().answer(*arguments)
        except SignedByPreviousKey as failure:
            require(failure.rival is None, "a lone device is not taken for two")
            raise


class Disasters(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.cleanup = ExitStack()
        home = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.server = server = WatchfulServer()
        server.set_policy(cycle_grace=None, claim_window=None)
        self.recovery_key, self.epoch = PrivateKey.generate(RECOVERY_SUITE), 0
        self._anchor()
        self.network = Network(server)
        party = server.registered()
        self.backups = [copy_of(server.store)]
        self.appliance = Appliance(party.id, home, self.network)
        self._enrol(party.key)
        self.copy, self.owes_anchor = None, False
        #: Anchors from this epoch on are of keys that were made after the last theft.
        self.clean_from = 0

    def _enrol(self, key):
        pin = self.server.chain(key.suite)[-1].key.fingerprint
        self.appliance.keys[key.public_key] = key
        text = Credential(self.appliance.id, pin, key, URL).to_text()
        self.appliance.run(lambda device: device.enroll(text))

    def _anchor(self):
        store, self.epoch = self.server.store, self.epoch + 1
        store.rotate_server_keys()
        # One suite's anchor, so that the chains of the others cross from it.
        key = store.server_keys[RECOVERY_SUITE].public_key
        store.install_anchors([Anchor.signed(self.recovery_key, self.epoch, key)])

    def _token(self, faults=(), disk=()):
        if text := self.appliance.run(lambda device: device.token(), faults, disk):
            self.appliance.device.discard(text)
            return Token.from_text(text)
        return None

    def _enrolment(self):
        return KeyFile.read(self.appliance.path).enrolments[0]

    def _is_within_bounds(self):
        """Whether few enough CYCLEs that were on the wire lead from the server's key to its own.

        None do if the server took one whose key the device gave up for another suite's.
        """
        enrolment, wanted = self._enrolment(), self.server.record(self.appliance).key
        if any(pending.key.public_key == wanted for pending in enrolment.pending):
            return True
        sent = [
            parse_request(packet.suite, packet.body)
            for packet in set(self.network.requests)
            if packet.body[:1] == bytes([Kind.CYCLE])
        ]
        cycles = {request.public_key: request for request in sent}
        key = enrolment.key.public_key
        for _ in range(REMEMBERED):
            if key == wanted or key not in cycles:
                break
            key = next(one for one in self.appliance.keys if is_signed_by(cycles[key], one))
        return key == wanted

    @contextmanager
    def _talking_to(self, thief):
        """The thief's copy answers in place of the server, if there is one."""
        store = self.copy if thief and self.copy else self.server.store
        with mock.patch.object(self.server, "store", store), suppress(QuathError):
            yield

    # The device.

    @rule(thief=st.booleans(), faults=some_faults, disk=disks)
    def stamp(self, thief, faults, disk):
        with self._talking_to(thief):
            self._token(faults, disk)

    @rule(
        thief=st.booleans(),
        suite=suites,
        times=st.sampled_from([1, 1, 2, 7]),
        faults=some_faults,
        disk=disks,
    )
    def cycle(self, thief, suite, times, faults, disk):
        with self._talking_to(thief):
            self.appliance.run(lambda it: it.cycle(suite and suite.name), faults, disk)
            for _ in range(times - 1):
                self.appliance.run(lambda it: it.cycle())

    @rule(thief=st.booleans(), abandons=st.booleans())
    def stall_a_move(self, thief, abandons):
        """Chance alone seldom leaves a pending key of another suite, or a second beside it."""
        chain_and_anchor, held = [Fault()] * 2, [Fault("held back")]
        with self._talking_to(thief):
            self.appliance.run(lambda it: it.cycle("ml-dsa-65"), chain_and_anchor + held * 4)
        stalled = self.network.requests[-1]
        if abandons:
            with self._talking_to(thief):
                self.appliance.run(lambda it: it.cycle(), held)
            self.network.serve(stalled)

    # The attacker.

    @rule(choices=st.lists(choices, min_size=1, max_size=4))
    def replay(self, choices):
        for choice in choices:
            self.network.serve(pick(self.network.requests, choice))

    @rule(rotates=st.booleans())
    def steal(self, rotates):
        self.copy, self.owes_anchor = copy_of(self.server.store), True
        self.copy.resume(self.appliance.id)
        self.clean_from = self.epoch + 1
        if rotates:
            self.copy.rotate_server_keys()

    @precondition(lambda self: self.copy)
    @rule()
    def offer_the_copy(self):
        won_back = self._enrolment().recovery.epoch >= self.clean_from
        self.server.now += 300
        with self._talking_to(thief=True):
            require(not (self._token() and won_back), "the thief is never believed again")

    # The operator, and time.

    @rule(seconds=st.sampled_from([300, 91 * DAY]))
    def wait(self, seconds):
        self.server.now += seconds

    @rule()
    def rotate_server_keys(self):
        self.server.rotate_server_keys()

    @rule()
    def back_up(self):
        self.backups.append(copy_of(self.server.store))

    @rule(choice=choices)
    def restore(self, choice):
        backup = pick(self.backups, choice)
        self.owes_anchor |= backup.server_keys != self.server.store.server_keys
        self.server.store = copy_of(backup)
        self.server.suspend(self.appliance.id)

    @rule()
    def release(self):
        self.server.resume(self.appliance.id)

    @rule()
    def follow_the_runbook(self):
        """And the network heals."""
        server, appliance = self.server, self.appliance
        server.resume(appliance.id)
        if self.owes_anchor:
            self._anchor()
            self.owes_anchor = False
        server.now += 300
        try:
            if not self._is_within_bounds():
                key, count = (
                    PrivateKey.generate(RECOVERY_SUITE),
                    server.record(appliance).reenrolments,
                )
                server.must(server.reenroll_request(appliance, key, count))
                self._enrol(key)
            token = self._token()
        except QuathError as error:
            raise Violation("a device in good standing gets a token unaided") from error
        require(server.check(token).active, "a token passes")
        if self.copy:
            self.offer_the_copy()

    @invariant()
    def no_old_private_key_is_kept(self):
        enrolment, stored = self._enrolment(), self.appliance.path.read_bytes()
        needed = {one.key.public_key for one in (enrolment, *enrolment.pending)}
        old = [key for public, key in self.appliance.keys.items() if public not in needed]
        require(not any(found_in(stored, key.secret) for key in old[-2:]), "no old key is kept")

    def teardown(self):
        with self.cleanup:
            self.follow_the_runbook()
