"""Operations act as if serial, in every interleaving of two of them.

The machines do no I/O, so a test can choose whose read or commit goes next. Each interleaving
must end as one of the two serial orders does: in both answers, in what is stored, and in which
tokens are good.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import pytest

from protocol.errors import Contended, NotAuthentic
from protocol.keys import PrivateKey
from protocol.server.store import Commit, NoteRefusal, SignAnswer
from tests.rules.server import LEVEL_1, NOT_AUTHENTIC, OK, Party, stranger


class Message:
    """A request, which the server takes one read or commit at a time."""

    def __init__(self, race, request):
        server = self.server = race.server
        self.request, self.server_key = request, race.server_key
        self.machine, self.store = server.begin(request.suite, bytes(request))
        self.work = self.machine.poll_transmit()

    @property
    def done(self):
        return self.work is None

    @property
    def reads_next(self):
        return not self.done and not isinstance(self.work, Commit)

    def step(self):
        self._do_work()
        # No other operation can tell when these happen.
        while isinstance(self.work, NoteRefusal | SignAnswer):
            self._do_work()

    def _do_work(self):
        self.machine.recv(self.work.do(self.store))
        self.work = self.machine.poll_transmit()

    def outcome(self):
        try:
            answer = self.machine.poll_result()
        except NotAuthentic:
            return (NOT_AUTHENTIC,)
        outcome = self.server.read(self.request, answer.data, self.server_key)
        return (*outcome[:3], outcome.token and self.server.check(outcome.token).status)


class Action:
    """Something that an operator does in one transaction."""

    reads_next = False

    def __init__(self, act):
        self.act, self.done = act, False

    def step(self):
        self.act()
        self.done = True

    def outcome(self):
        return (OK,)


class Race:
    def __init__(self, server):
        self.server = server
        self.device = device = server.registered()
        self.last_cycle = server.cycle(device)
        self.token = server.token(device)
        self.neighbour = server.enrolled()
        self.server_key = server.chain(LEVEL_1)[0].key
        self.key = PrivateKey.generate(LEVEL_1)
        self.newcomer = stranger()
        self.second_newcomer = Party(stranger().id, self.key)

    def run(self, operations, schedule):
        """Follow the schedule, and then prefer the first. Returns the ending and the forks."""
        with self.server.undone_afterwards():
            racers = [
                Action(each) if callable(each) else Message(self, each) for each in operations
            ]
            taken, forks, second_just_read = [], [], False
            while waiting := [index for index, racer in enumerate(racers) if not racer.done]:
                if len(taken) < len(schedule) and schedule[len(taken)] in waiting:
                    turn = schedule[len(taken)]
                elif second_just_read and racers[0].reads_next and not self.server.thorough:
                    # Two reads in a row commute, and their other order is tried.
                    turn = waiting[-1]
                else:
                    turn = waiting[0]
                    forks += [[*taken, other] for other in waiting[1:]]
                second_just_read = turn == 1 and racers[1].reads_next
                racers[turn].step()
                taken.append(turn)
            return (*(racer.outcome() for racer in racers), self._stored()), forks

    def _stored(self):
        devices = (self.device, self.neighbour, self.newcomer, self.second_newcomer)
        return (*map(self.server.record, devices), self.server.check(self.token).status)

    def serial_endings(self, operations):
        return {self.run(operations, [first] * 100)[0] for first in (0, 1)}

    def all_endings(self, operations):
        schedules = [[]]
        while schedules:
            schedule = schedules.pop()
            ending, forks = self.run(operations, schedule)
            schedules += forks
            yield schedule, ending


OPERATIONS = {
    "STAMP": lambda race, server: server.stamp_request(race.device),
    "next STAMP": lambda race, server: server.stamp_request(race.device, at=2),
    "refused STAMP": lambda race, server: server.stamp_request(race.device, protocol=2),
    "STAMP by the new key": lambda race, server: server.stamp_request(
        replace(race.device, key=race.key), at=0
    ),
    "CYCLE": lambda race, server: server.cycle_request(race.device, race.key),
    "repeated CYCLE": lambda race, server: race.last_cycle,
    "REENROLL": lambda race, server: server.reenroll_request(race.device),
    "DEREGISTER": lambda race, server: server.deregister_request(race.device),
    "administrator's DEREGISTER": lambda race, server: server.deregister_request(
        race.device, by=server.administrator
    ),
    "suspension": lambda race, server: lambda: server.suspend(race.device.id),
    "order": lambda race, server: lambda: server.order_cycle(race.device.id),
}
ON_ONE_DEVICE = list(combinations_with_replacement(OPERATIONS, 2))

OPERATIONS |= {
    "CYCLE to another key": lambda race, server: server.cycle_request(race.device),
    "CYCLE after it": lambda race, server: server.cycle_request(replace(race.device, key=race.key)),
    "next REENROLL": lambda race, server: server.reenroll_request(race.device, count=1),
    "REENROLL with that key": lambda race, server: server.reenroll_request(race.device, race.key),
    "next REENROLL with that key": lambda race, server: server.reenroll_request(
        race.device, race.key, count=1
    ),
    "CYCLE from that key to itself": lambda race, server: server.cycle_request(
        replace(race.device, key=race.key), race.key
    ),
    "neighbour's CYCLE to that key": lambda race, server: server.cycle_request(
        race.neighbour, race.key
    ),
    "REGISTER": lambda race, server: server.register_request(race.newcomer),
    "REGISTER with another key": lambda race, server: server.register_request(
        replace(race.newcomer, key=race.key)
    ),
    "REGISTER of that key": lambda race, server: server.register_request(race.second_newcomer),
    "newcomer's CYCLE": lambda race, server: server.cycle_request(race.newcomer),
    "newcomer's DEREGISTER": lambda race, server: server.deregister_request(
        race.newcomer, by=server.administrator
    ),
    "dismissal": lambda race, server: lambda: server.dismiss(server.administrator.id),
}
OTHER_PAIRS = [
    ("CYCLE", "CYCLE to another key"),
    ("CYCLE", "CYCLE after it"),
    ("CYCLE", "neighbour's CYCLE to that key"),
    ("CYCLE", "REENROLL with that key"),
    ("CYCLE", "REGISTER of that key"),
    ("CYCLE", "CYCLE from that key to itself"),
    ("REENROLL with that key", "next REENROLL with that key"),
    ("REENROLL", "next REENROLL"),
    ("REENROLL with that key", "REENROLL with that key"),
    ("REGISTER", "REGISTER"),
    ("REGISTER", "REGISTER with another key"),
    ("REGISTER with another key", "REGISTER of that key"),
    ("REGISTER", "newcomer's CYCLE"),
    ("REGISTER", "newcomer's DEREGISTER"),
    ("REGISTER", "dismissal"),
    ("REENROLL", "dismissal"),
    ("administrator's DEREGISTER", "dismissal"),
]


def prepare(server, *names):
    race = Race(server)
    return race, [OPERATIONS[name](race, server) for name in names]


@pytest.mark.parametrize("pair", ON_ONE_DEVICE + OTHER_PAIRS, ids=" against ".join)
def test_every_interleaving_ends_as_a_serial_order_does(server, pair):
    race, operations = prepare(server, *pair)
    serial = race.serial_endings(operations)

    for schedule, ending in race.all_endings(operations):
        assert ending in serial, schedule


def test_of_two_stamps_with_one_time_exactly_one_wins(server):
    race, operations = prepare(server, "STAMP", "STAMP")

    names = [(first[0], second[0]) for _, (first, second, _) in race.all_endings(operations)]

    assert set(names) == {(OK, "WRONG_TIME"), ("WRONG_TIME", OK)}
    assert len(names) == (6 if server.thorough else 4)


@pytest.mark.parametrize("name", ["REGISTER", "CYCLE", "REENROLL", "DEREGISTER"])
def test_both_of_two_racing_copies_succeed(server, name):
    race, [request] = prepare(server, name)

    for schedule, (first, second, _) in race.all_endings([request, request]):
        assert (first[0], second[0]) == (OK, OK), schedule


@pytest.mark.parametrize(
    ("name", "meanwhile"),
    [
        ("STAMP", "CYCLE"),
        ("STAMP", "REENROLL"),
        ("CYCLE", "REENROLL"),
        ("DEREGISTER", "CYCLE"),
        ("REGISTER", "dismissal"),
        ("REENROLL", "dismissal"),
        ("administrator's DEREGISTER", "dismissal"),
    ],
)
def test_a_request_whose_signer_was_replaced_meanwhile_does_not_commit(server, name, meanwhile):
    race, [request, other] = prepare(server, name, meanwhile)
    message = Message(race, request)
    while not isinstance(message.work, Commit):
        message.step()

    other() if callable(other) else server.must(other)
    while not message.done:
        message.step()

    assert message.outcome() == (NOT_AUTHENTIC,)


def test_a_store_that_never_commits_gets_no_answer_signed(server, device):
    def refuse_commits(work, store):
        assert not isinstance(work, SignAnswer)
        return False if isinstance(work, Commit) else work.do(store)

    with pytest.raises(Contended):
        server.answer(LEVEL_1, bytes(server.stamp_request(device)), refuse_commits)
