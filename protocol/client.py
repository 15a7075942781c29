"""The device's and the administrator's side of each exchange.

Each machine transmits one request and receives the answer's bytes. It fails with `Refused` only
for a refusal that the server signed for that request. Any other failure proves nothing about what
the server did: `NotAuthentic` may mean that the server's key has been rotated.
"""

import hashlib
import hmac
import secrets
from collections.abc import Generator
from uuid import UUID

from protocol import kem
from protocol.errors import MachineMisuse, Malformed, UnrelatedAnswer
from protocol.keys import PrivateKey, PublicKey, Role
from protocol.machine import Machine
from protocol.messages import Cycle, Deregister, Kind, Reenroll, Register, Request, Stamp
from protocol.permissions import NO_PERMISSIONS
from protocol.refusals import Refusal, Refused
from protocol.tokens import PAYLOAD_SIZE, PROTOCOL_VERSION, Token

Change = Register | Cycle | Reenroll | Deregister

#: No counter gets this far, so a STAMP that carries it is a probe: it only asks for the time.
PROBE_TIME = 2**52
#: So many bytes at the start of a preview's payload may name the machine that made it.
MARK_SIZE = 8
#: A device keeps so many confirmed CYCLEs, for a server that has lost them.
REMEMBERED_CYCLES = 8


def payload_after(refused: Token) -> bytes:
    """For the STAMP that follows WRONG_TIME. It shows the server that the first was no replay."""
    rest = hashlib.sha3_256(refused.payload).digest()
    return (refused.payload[:MARK_SIZE] + rest)[:PAYLOAD_SIZE]


def change_machine(request: Change, server_key: PublicKey) -> Machine[bytes, Change]:
    """REGISTER, CYCLE, REENROLL or DEREGISTER. The result is the request, now confirmed.

    The caller signs the request, since a CYCLE must be on disk before it is sent.
    """

    def steps() -> Generator[bytes, bytes, Change]:
        body = yield from _exchange(request, server_key)
        _expect(body, request.success_body)
        return request

    return Machine(steps())


def stamp_machine(
    client_id: UUID,
    key: PrivateKey,
    protocol_time: int,
    server_key: PublicKey,
    permissions: bytes = NO_PERMISSIONS,
) -> Machine[bytes, Token]:
    """STAMP, with a fresh preview and KEM key. The result is the final token."""
    payload = secrets.token_bytes(PAYLOAD_SIZE)
    preview = Token(PROTOCOL_VERSION, key.suite.id, client_id, permissions, protocol_time, payload)
    encapsulation_key, decapsulation_key = kem.generate(key.suite)
    request = Stamp.signed(preview, encapsulation_key, key)
    return Machine(stamp_steps(request, decapsulation_key, server_key))


def stamp_steps(
    request: Stamp, decapsulation_key: bytes, server_key: PublicKey
) -> Generator[bytes, bytes, Token]:
    suite = request.suite
    body = yield from _exchange(request, server_key)
    ciphertext = body[1 + suite.hash_size :]
    if len(ciphertext) != suite.ciphertext_size:
        raise UnrelatedAnswer("the answer is not to a STAMP")
    final = request.preview.finalize(kem.decapsulate(suite, decapsulation_key, ciphertext))
    _expect(body, request.success_body(final, ciphertext))
    return final


def _exchange(request: Request, server_key: PublicKey) -> Generator[bytes, bytes, bytes]:
    """Send a request, and return the body of a signed answer that is no refusal."""
    suite = request.suite
    if server_key.suite is not suite:
        raise MachineMisuse(f"a request of {suite.name} needs the server key of that suite")
    sent = bytes(request)
    answer = yield sent
    body, signature = answer[: -suite.signature_size], answer[-suite.signature_size :]
    if not body:
        raise Malformed("the answer is cut short")
    server_key.verify(signature, body, suite, Role.RESPONSE)
    if body[0] == Kind.REFUSAL:
        refusal = Refusal.parse(suite, body)
        _expect(refusal.request_hash, suite.hash(sent))
        raise Refused(refusal)
    return body


def _expect(found: bytes, wanted: bytes) -> None:
    if not hmac.compare_digest(found, wanted):
        raise UnrelatedAnswer("the answer belongs to another request")
