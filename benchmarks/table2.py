"""The paper's Table 2, on the in-memory store, beside the bare primitives that each step needs.

A step and its primitives take turns, so that a busy moment slows both alike. The primitives call
the libraries directly, on inputs of the real sizes.
"""

import hashlib
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar
from uuid import uuid4

from cryptography.hazmat.primitives.asymmetric import mldsa
from pqcrypto import kem as pq_kem

from protocol.client import change_machine, stamp_machine
from protocol.keys import PrivateKey
from protocol.machine import Machine
from protocol.messages import Cycle, Register
from protocol.server.check import check_token
from protocol.server.exchange import answer_message
from protocol.server.memory import MemoryStore
from protocol.suites import DEFAULT_SUITES, Suite
from protocol.tokens import TOKEN_SIZE

T = TypeVar("T")
TARGET = 1.25
_CONTEXT = b"quath/1 ml-dsa-44 request"


class Primitives:
    """What no implementation of each step can do without."""

    def __init__(self, suite: Suite) -> None:
        scheme = suite.signature.replace("-", "")
        self._private: Any = getattr(mldsa, f"{scheme}PrivateKey")
        self._public: Any = getattr(mldsa, f"{scheme}PublicKey")
        self._kem: Any = getattr(pq_kem, suite.kem.lower().replace("-", "_"))
        self._hash = getattr(hashlib, suite.hash_name.lower().replace("-", "_"))
        self._key = self._private.generate()
        self._raw = self._key.public_key().public_bytes_raw()
        self._token = os.urandom(TOKEN_SIZE)
        self._encapsulation_key = self._kem.keygen()[0]
        self._ciphertext = self._kem.encaps(self._encapsulation_key)[0]
        self._messages = {
            "key": self._raw,
            "proof": os.urandom(suite.signature_size),
            "digest": os.urandom(1 + suite.hash_size),
            "stamp": self._token + self._encapsulation_key,
            "stamped": os.urandom(1 + suite.hash_size + suite.ciphertext_size),
        }
        self._signatures = {name: self._sign(name) for name in self._messages}

    def client_change(self) -> None:
        key = self._private.generate()
        key.sign(key.public_key().public_bytes_raw(), _CONTEXT)
        self._sign("proof")
        self._verify("digest")

    def server_change(self) -> None:
        self._verify("key")
        self._verify("proof")
        self._sign("digest")

    def client_stamp(self) -> None:
        decapsulation_key = self._kem.keygen()[1]
        self._sign("stamp")
        self._verify("stamped")
        self._kem.decaps(decapsulation_key, self._ciphertext)
        self._hash(self._token * 2).digest()

    def server_stamp(self) -> None:
        self._verify("stamp")
        self._kem.encaps(self._encapsulation_key)
        for data in (self._token, self._token, self._token * 2):
            self._hash(data).digest()
        self._sign("stamped")

    def server_verify(self) -> None:
        self._hash(self._token).digest()

    def _sign(self, name: str) -> bytes:
        return bytes(self._key.sign(self._messages[name], _CONTEXT))

    def _verify(self, name: str) -> None:
        key = self._public.from_public_bytes(self._raw)
        key.verify(self._signatures[name], self._messages[name], _CONTEXT)


class Rounds:
    """One new device a round: register, cycle, stamp, verify. All keys are of one suite."""

    def __init__(self, suite: Suite) -> None:
        self._suite, self._store, self._bare = suite, MemoryStore([suite]), Primitives(suite)
        self._administrator = uuid4(), PrivateKey.generate(suite)
        self._store.add_administrator(self._administrator[0], self._administrator[1].public_key)
        self.steps: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.primitives: dict[tuple[str, str], list[float]] = defaultdict(list)

    def run_one(self) -> None:
        suite, bare, device = self._suite, self._bare, uuid4()
        server_key = self._store.server_keys[suite].public_key
        keys: list[PrivateKey] = []

        def register() -> Machine[bytes, Any]:
            keys.append(PrivateKey.generate(suite))
            request = Register.signed(device, keys[0], *self._administrator)
            return change_machine(request, server_key)

        def cycle() -> Machine[bytes, Any]:
            keys.append(PrivateKey.generate(suite))
            return change_machine(Cycle.signed(device, keys[1], keys[0]), server_key)

        def stamp() -> Machine[bytes, Any]:
            return stamp_machine(device, keys[1], 0, server_key)

        self._exchange("register", register, bare.client_change, bare.server_change)
        self._exchange("cycle", cycle, bare.client_change, bare.server_change)
        text = self._exchange("stamp", stamp, bare.client_stamp, bare.server_stamp).to_text()
        seconds, verdict = _timed(lambda: check_token(self._store, text, time.time()))
        if not verdict.active:
            raise RuntimeError("a fresh token was not active")
        self._note("server", "verify", seconds, bare.server_verify)

    def _exchange(
        self,
        name: str,
        start: Callable[[], Machine[bytes, Any]],
        bare_client: Callable[[], None],
        bare_server: Callable[[], None],
    ) -> Any:
        serving = 0.0

        def serve(request: bytes) -> bytes:
            nonlocal serving
            serving, answer = _timed(
                lambda: answer_message(self._store, self._suite, request, time.time())
            )
            return answer.data

        seconds, result = _timed(lambda: start().run(serve))
        self._note("client", name, seconds - serving, bare_client)
        self._note("server", name, serving, bare_server)
        return result

    def _note(self, side: str, name: str, seconds: float, bare: Callable[[], None]) -> None:
        self.steps[side, name].append(seconds * 1000)
        self.primitives[side, name].append(_timed(bare)[0] * 1000)


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def measure(runs: int) -> list[dict[str, Any]]:
    rows = []
    for suite in DEFAULT_SUITES:
        rounds = Rounds(suite)
        for _ in range(runs):
            rounds.run_one()
        for (side, step), times in sorted(rounds.steps.items()):
            mean, bare = statistics.mean(times), statistics.mean(rounds.primitives[side, step])
            rows.append(
                {
                    "suite": suite.name,
                    "side": side,
                    "step": step,
                    "mean_ms": round(mean, 4),
                    "deviation_ms": round(statistics.stdev(times), 4),
                    "primitives_ms": round(bare, 4),
                    "ratio": round(mean / bare, 2),
                    "within_target": mean / bare <= TARGET,
                }
            )
    return rows
