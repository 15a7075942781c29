"""Real devices that work without pause, and remember all that a server acknowledged."""

import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx

from protocol.device import Device
from protocol.host.errors import Unavailable
from tests.support.environment import wait_for
from tests.support.processes import verified_events, wait_for_jobs

#: Seconds between a device's requests, so that the server is busy and the test's checks are not.
PAUSE = 0.03


class Member:
    def __init__(self, server, home):
        self.device, credential = Device(home, attempts=1), server.register()
        self.id, self.url = str(credential.client_id), server.url
        Device(home).enroll(credential.to_text())
        self.kept, self.revoked = [], []
        self.stamps, self.cycles = 0, 1
        self.failures = Counter()

    def work(self, stop):
        chance = random.Random(self.id)
        with httpx.Client(verify=False) as http:
            while not stop.wait(PAUSE):
                try:
                    self._step(chance.random(), http)
                except Unavailable as failure:
                    self.failures[failure.status] += 1

    def _step(self, draw, http):
        if draw < 0.2:
            self.device.cycle()
            self.cycles += 1
            return
        token = self.device.token()
        self.device.discard(token)
        self.stamps += 1
        if draw < 0.8:
            self.kept.append(token)
            return
        # Without an answer, the token may be in either state.
        with suppress(httpx.TransportError):
            if http.post(f"{self.url}/api/v1/revoke", data={"token": token}).status_code == 200:
                self.revoked.append(token)


class Fleet:
    def __init__(self, server, folder, size):
        self.server, self.folder, self._threads = server, folder, []
        server.quath(
            "set_policy", "stamps_per_minute=100000", "cycles_per_day=100000", "token_lifetime=1d"
        )
        self.members = [Member(server, folder / f"device-{n}") for n in range(size)]

    @contextmanager
    def working(self):
        stop = threading.Event()
        with ThreadPoolExecutor(len(self.members)) as pool:
            self._threads = [pool.submit(member.work, stop) for member in self.members]
            try:
                self.wait_for_tokens()
                yield
            finally:
                stop.set()
        self._raise_failures()

    def wait_for_tokens(self):
        """No device is stranded: each gets more, unaided. The first may have been on its way."""
        goals = {member: member.stamps + 3 for member in self.members}
        self._wait(lambda: all(m.stamps >= goal for m, goal in goals.items()), "tokens for all")

    @contextmanager
    def felt(self, status):
        """The fault inside must give devices this status, or None for no answer."""

        def count():
            return sum(member.failures[status] for member in self.members)

        before = count()
        yield
        self._wait(lambda: count() > before, f"a device to get {status}")

    def check_nothing_is_lost(self):
        wait_for_jobs(self.server)
        url = f"{self.server.url}/api/v1/introspect"
        events = verified_events(self.server, self.folder / "export")
        recorded = Counter(
            (event["subject"]["id"], event["action"])
            for event in events
            if event["outcome"] == "success"
        )
        with httpx.Client(auth=self.server.service, timeout=60, verify=False) as http:
            for member in self.members:
                for tokens, active in ((member.kept, True), (member.revoked, False)):
                    for token in tokens:
                        assert http.post(url, data={"token": token}).json()["active"] is active
                assert recorded[member.id, "client.stamp"] >= member.stamps
                assert recorded[member.id, "client.cycle"] >= member.cycles
                assert recorded[member.id, "token.revoke"] >= len(member.revoked)
                assert not recorded[member.id, "client.suspect_clone"]
                assert set(member.failures) <= {None, 503}
        assert not [event for event in events if event["action"] == "audit.alarm"]
        print(self._summary(len(events)))

    def _summary(self, events):
        stamps, cycles, revoked, failures = map(
            sum,
            zip(
                *((m.stamps, m.cycles, len(m.revoked), m.failures.total()) for m in self.members),
                strict=True,
            ),
        )
        return (
            f"Kept {stamps} stamps, {cycles} cycles and {revoked} revocations through "
            f"{failures} failed requests. The trail's {events} events verify."
        )

    def _wait(self, condition, what):
        wait_for(lambda: self._raise_failures() or condition(), what)

    def _raise_failures(self):
        for thread in self._threads:
            if thread.done():
                thread.result()
