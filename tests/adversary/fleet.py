"""A Hypothesis state machine: two real devices, an operator and an attacker around one server."""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from protocol.credentials import Credential
from protocol.errors import QuathError
from protocol.keys import PrivateKey
from protocol.server.records import DAY
from protocol.suites import DEFAULT_SUITES
from protocol.tokens import Token
from tests.adversary.appliance import DISK_FATES, Appliance
from tests.adversary.ledger import TOKEN_LIFETIME, Ledger, Violation, require
from tests.adversary.network import ANSWER_FATES, REQUEST_FATES, URL, Fault, Network, pick
from tests.rules.server import LEVEL_1, LEVEL_3, Party, stranger


def often(usual, fates):
    return st.sampled_from([usual] * (len(fates) // 2) + list(fates))


choices = st.integers(0, 11)
# The first device gets most of the attention, so that its history grows deep.
devices = st.sampled_from([0, 0, 0, 1])
suites = st.sampled_from([None, None, None, *DEFAULT_SUITES])
request_fates = often("delivered", REQUEST_FATES)
# A device's handling of refusals is where a slip would strand it.
answer_fates = st.sampled_from([*ANSWER_FATES, *["delivered", "swapped for another's refusal"] * 3])
faults = st.lists(st.builds(Fault, request_fates, answer_fates, choices), min_size=1, max_size=5)
disks = st.just([]) | st.lists(often("written", DISK_FATES), max_size=4)


class Fleet(RuleBasedStateMachine):
    def __init__(self, server):
        super().__init__()
        self.server = server
        self.cleanup = ExitStack()
        self.cleanup.enter_context(server.undone_afterwards())
        folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()))
        server.set_policy(token_lifetime=TOKEN_LIFETIME, cycle_grace=None, claim_window=None)
        server.grant("read", "readings:read")
        self.ledger = Ledger(server)
        self.network = Network(server, self.ledger)
        self.credentials = []
        self.appliances = [
            self._register(folder / suite.name, suite) for suite in (LEVEL_1, LEVEL_3)
        ]
        # The second starts with its credential in the post.
        self._get_token_unaided(self.appliances[0])

    def _register(self, home, suite):
        party = stranger(suite)
        appliance = Appliance(party.id, home, self.network)
        self._make_credential(appliance, party.key)
        self.network.send(self.server.register_request(party))
        return appliance

    def _make_credential(self, appliance, key):
        pin = self.server.chain(key.suite)[-1].key.fingerprint
        self.credentials.append(Credential(appliance.id, pin, key, URL))
        appliance.keys[key.public_key] = key

    def _confirmed_credentials(self, appliance):
        """An administrator hands one over only when the server has confirmed its key."""
        return [
            credential
            for credential in self.credentials
            if credential.client_id == appliance.id
            and credential.private_key.public_key in self.ledger.installed_keys
        ]

    def _newest(self, appliance):
        return self._confirmed_credentials(appliance)[-1]

    def _token(self, appliance, permission=None, faults=(), disk=()):
        if text := appliance.run(lambda device: device.token(permission), faults, disk):
            # Or the next call would be served from its memory.
            appliance.device.discard(text)
            self.ledger.device_got(appliance.id, Token.from_text(text))

    def _get_token_unaided(self, appliance):
        if appliance.id in self.ledger.suspended | self.ledger.deregistered:
            return
        newest = self._newest(appliance)
        self.server.now += 60
        try:
            if not appliance.has_on_disk(newest.private_key.public_key):
                appliance.run(lambda device: device.enroll(newest.to_text()))
            self._token(appliance)
        except QuathError as error:
            raise Violation("a device in good standing gets a token unaided") from error

    # The devices.

    @rule(which=devices, choice=choices, faults=faults, disk=disks)
    def enroll(self, which, choice, faults, disk):
        """With any credential that it was ever given, used or not."""
        appliance = self.appliances[which]
        text = pick(self._confirmed_credentials(appliance), choice).to_text()
        with suppress(QuathError):
            appliance.run(lambda device: device.enroll(text), faults, disk)

    @rule(
        which=devices, permission=st.sampled_from([None, "read", "no"]), faults=faults, disk=disks
    )
    def stamp(self, which, permission, faults, disk):
        with suppress(QuathError):
            self._token(self.appliances[which], permission, faults, disk)

    @rule(which=devices, suite=suites, faults=faults, disk=disks)
    def cycle(self, which, suite, faults, disk):
        with suppress(QuathError):
            self.appliances[which].run(lambda it: it.cycle(suite and suite.name), faults, disk)

    @rule(which=devices)
    def heal(self, which):
        self._get_token_unaided(self.appliances[which])

    # The attacker.

    @rule(choices=st.lists(choices, min_size=1, max_size=6))
    def replay(self, choices):
        for choice in choices:
            self.network.serve(pick(self.network.requests, choice))

    @rule(which=devices, choice=choices)
    def use_a_retired_key(self, which, choice):
        appliance, server = self.appliances[which], self.server
        retired = [key for key in appliance.keys.values() if self.ledger.is_retired(key.public_key)]
        if not retired:
            return
        thief = Party(appliance.id, pick(retired, choice))
        as_administrator = Party(server.administrator.id, thief.key)
        count = self.ledger.reenrolments.get(appliance.id, 0)
        for request in (
            server.stamp_request(thief),
            server.cycle_request(thief),
            server.cycle_request(thief, thief.key),
            server.deregister_request(thief),
            server.register_request(stranger(), by=thief),
            server.reenroll_request(thief, count=count, by=as_administrator),
        ):
            self.network.send(request)

    # The operator, and time.

    @rule(seconds=st.sampled_from([60, TOKEN_LIFETIME - 60, TOKEN_LIFETIME, 91 * DAY]))
    def wait(self, seconds):
        self.server.now += seconds

    @rule(which=devices)
    def suspend_or_resume(self, which):
        client_id = self.appliances[which].id
        if client_id in self.ledger.suspended:
            self.server.resume(client_id)
        else:
            self.server.suspend(client_id)
            self.ledger.revoke_all(client_id)
        self.ledger.suspended ^= {client_id}

    @rule(which=devices, suite=suites)
    def order_cycle(self, which, suite):
        client_id = self.appliances[which].id
        if suite is None or suite.level >= self.ledger.current_keys[client_id].suite.level:
            self.server.order_cycle(client_id, suite)
            self.ledger.ordered.add(client_id)
            self.ledger.revoke_all(client_id)

    @rule(which=devices, suite=suites, fate=request_fates)
    def reenroll(self, which, suite, fate):
        appliance, key = self.appliances[which], PrivateKey.generate(suite or LEVEL_1)
        self._make_credential(appliance, key)
        count = self.ledger.reenrolments.get(appliance.id, 0)
        self.network.send(self.server.reenroll_request(appliance, key, count), fate)

    @rule(fate=request_fates)
    def deregister_the_second(self, fate):
        target, server = self.appliances[1], self.server
        self.network.send(server.deregister_request(target, server.administrator, LEVEL_1), fate)

    @precondition(lambda self: self.ledger.held())
    @rule(choice=choices)
    def revoke(self, choice):
        issued = pick(self.ledger.held(), choice)
        self.server.revoke(issued.token)
        issued.revoked = True

    @rule()
    def rotate_server_keys(self):
        self.server.rotate_server_keys()

    @invariant()
    def tokens_pass_exactly_when_they_should(self):
        self.ledger.check_tokens()

    @invariant()
    def each_device_has_the_key_that_the_server_expects(self):
        for appliance in self.appliances:
            kept = appliance.has_on_disk(self.ledger.current_keys[appliance.id])
            in_the_post = not appliance.has_on_disk(self._newest(appliance).private_key.public_key)
            require(kept or in_the_post, "no device loses its key")

    def teardown(self):
        """Every history ends with each held-back message arriving, and the network healing."""
        with self.cleanup:
            for packet in list(self.network.requests):
                self.network.serve(packet)
            for client_id in self.ledger.suspended:
                self.server.resume(client_id)
            self.ledger.suspended.clear()
            for appliance in self.appliances:
                self._get_token_unaided(appliance)
            self.ledger.check_tokens()
            keys = [key for appliance in self.appliances for key in appliance.keys.values()]
            self.ledger.check_secrecy(self.network.traffic(), keys)
