"""The whole protocol in one process, with no Django, database or network.

Run it from the repository's root: python -m docs.examples.embed
"""

import time
from typing import TypeVar
from uuid import uuid4

from protocol.client import change_machine, stamp_machine
from protocol.keys import PrivateKey
from protocol.machine import Machine
from protocol.messages import Cycle, Register
from protocol.permissions import permissions_for
from protocol.server.check import check_token
from protocol.server.exchange import server_machine
from protocol.server.memory import MemoryStore
from protocol.suites import SUITES

T = TypeVar("T")
SUITE = SUITES["ml-dsa-44"]


def serve(store: MemoryStore, request: bytes) -> bytes:
    """The server's loop. An asynchronous server would await each piece of work here."""
    machine = server_machine(SUITE, time.time())
    machine.recv(request)
    while (answer := machine.poll_result()) is None:
        if work := machine.poll_transmit():
            machine.recv(work.do(store))
    print(f"{answer.request.kind.name:<8} {len(request) + len(answer.data):>6,} bytes")
    return answer.data


def main() -> None:
    store = MemoryStore([SUITE])
    store.codes["or-telemetry"] = ("readings:write",)
    server_key = store.server_keys[SUITE].public_key
    administrator_id, administrator_key = uuid4(), PrivateKey.generate(SUITES["ml-dsa-87"])
    store.add_administrator(administrator_id, administrator_key.public_key)

    def exchange(machine: Machine[bytes, T]) -> T:
        return machine.run(lambda request: serve(store, request))

    device_id, delivered_key = uuid4(), PrivateKey.generate(SUITE)
    register = Register.signed(device_id, delivered_key, administrator_id, administrator_key)
    exchange(change_machine(register, server_key))

    own_key = PrivateKey.generate(SUITE)
    exchange(change_machine(Cycle.signed(device_id, own_key, delivered_key), server_key))

    permissions = permissions_for("or-telemetry")
    token = exchange(stamp_machine(device_id, own_key, 0, server_key, permissions))

    verdict = check_token(store, token.to_text(), time.time())
    print(f"The token is {verdict.status}, with scope {' '.join(verdict.scopes)}")


if __name__ == "__main__":
    main()
