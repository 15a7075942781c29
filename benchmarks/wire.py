"""Bytes on the wire: measured, by the paper's formulas, and for a real ML-DSA-signed JWT."""

import time
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

from jwcrypto import jwk, jwt
from matplotlib import rc_context
from matplotlib.figure import Figure

from protocol.client import change_machine, stamp_machine
from protocol.keys import PrivateKey
from protocol.messages import Cycle, Register
from protocol.server.exchange import answer_message
from protocol.server.memory import MemoryStore
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import sign_request
from protocol.suites import DEFAULT_SUITES, Suite

CYCLES_AN_HOUR = 1 / (90 * 24)
# A device renews a one-hour token at two thirds of its life.
RENEWALS_AN_HOUR = 1.5


def measure() -> list[dict[str, Any]]:
    return [_measure(suite) for suite in DEFAULT_SUITES]


def _measure(suite: Suite) -> dict[str, Any]:
    store, sizes = MemoryStore([suite]), []
    server_key = store.server_keys[suite].public_key
    device, administrator = uuid4(), uuid4()
    signer, first, second = (PrivateKey.generate(suite) for _ in range(3))
    store.add_administrator(administrator, signer.public_key)

    def serve(request: bytes) -> bytes:
        answer = answer_message(store, suite, request, time.time()).data
        sizes.append(len(request) + len(answer))
        return answer

    change_machine(Register.signed(device, first, administrator, signer), server_key).run(serve)
    change_machine(Cycle.signed(device, second, first), server_key).run(serve)
    token = stamp_machine(device, second, 0, server_key).run(serve)
    kem_sizes = suite.encapsulation_key_size + suite.ciphertext_size
    jwt_text = _signed_jwt(suite, device)
    # With a content type to cover, and an age of four digits.
    request = "POST", "https://readings.example.org/readings", content_digest(), "application/json"
    return {
        "suite": suite.name,
        "cycle": sizes[1],
        "cycle_formula": 18 + suite.public_key_size + 3 * suite.signature_size + suite.hash_size,
        "stamp": sizes[2],
        "stamp_formula": 76 + kem_sizes + suite.hash_size + 2 * suite.signature_size,
        "token": len(bytes(token)),
        "token_text": len(token.to_text()),
        "jwt_text": len(jwt_text),
        "jwt_formula": 42 + suite.signature_size,
        "bearer_adds": _header_bytes({"Authorization": f"Bearer {token.to_text()}"}),
        "signature_adds": _header_bytes(sign_request(token, 3599, *request).headers),
        "jwt_adds": _header_bytes({"Authorization": f"Bearer {jwt_text}"}),
    }


def _header_bytes(headers: dict[str, str]) -> int:
    """What they add to a request in HTTP/1.1."""
    return sum(len(f"{name}: {value}\r\n") for name, value in headers.items())


def _signed_jwt(suite: Suite, device: UUID) -> str:
    """With only the claims that a Quath token also stands for."""
    key = jwk.JWK.generate(kty="AKP", alg=suite.signature)
    claims = {"sub": str(device), "scope": "or-telemetry", "exp": int(time.time()) + 3600}
    token = jwt.JWT(header={"alg": suite.signature}, claims=claims, algs=[suite.signature])
    token.make_signed_token(key)
    text: str = token.serialize()
    jwt.JWT(jwt=text, key=key, algs=[suite.signature])
    return text


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    """Bytes an hour against requests an hour. A JWT is charged nothing to get but its own size."""
    uses = [10 ** (step / 10) for step in range(41)]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for number, row in enumerate(rows):
        upkeep = CYCLES_AN_HOUR * row["cycle"] + RENEWALS_AN_HOUR * row["stamp"]
        ours = [upkeep + count * row["token_text"] for count in uses]
        theirs = [(RENEWALS_AN_HOUR + count) * row["jwt_text"] for count in uses]
        axes.loglog(uses, ours, f"C{number}-", label=f"Quath, {row['suite']}")
        axes.loglog(uses, theirs, f"C{number}--", label=f"JWT, {row['suite']}")
    axes.set(xlabel="Requests an hour", ylabel="Bytes an hour for authentication")
    axes.grid(alpha=0.3)
    axes.legend()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "quath"}):
        figure.savefig(path, metadata={"Date": None})
