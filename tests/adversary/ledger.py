"""An account of what must be true, kept apart from the server's own, and checked against it."""

from dataclasses import dataclass
from uuid import UUID

from protocol.errors import NotAuthentic
from protocol.messages import Cycle, Deregister, KeyRequest, Reenroll, Register, Stamp
from protocol.server.check import token_hash
from protocol.server.records import State
from tests.rules.secrets_search import found_in

TOKEN_LIFETIME = 3600


class Violation(AssertionError):
    pass


def require(holds, name):
    if not holds:
        raise Violation(name)


def is_signed_by(request, key):
    try:
        if isinstance(request, KeyRequest):
            request.verify_proof()
            request.verify_approval(key)
        else:
            request.verify(key)
    except NotAuthentic:
        return False
    return True


@dataclass
class Issued:
    client_id: UUID
    expires_at: float
    revoked: bool = False
    #: Known only once the device has it.
    token: object = None


class Ledger:
    def __init__(self, server):
        self.server = server
        self.current_keys = {}
        self.installed_keys = set()
        self.suspended = set()
        self.ordered = set()
        self.deregistered = set()
        self.reenrolments = {}
        self.issued = {}
        self._stamped = set()

    def saw_commit(self, commit):
        request, after = commit.request, commit.after
        current = self.current_keys.get(after.id)
        by_administrator = is_signed_by(request, self.server.administrator.key.public_key)
        if isinstance(request, Register | Reenroll):
            require(by_administrator, "only an administrator registers")
            require((current is None) == isinstance(request, Register), "an ID has one device")
        elif after.key != current or not isinstance(request, Cycle):
            allowed = isinstance(request, Deregister) and by_administrator
            require(allowed or is_signed_by(request, current), "only the current key signs")

        if after.key != current:
            self._saw_new_key(request)
        if after.state is State.DEREGISTERED:
            self.deregistered.add(after.id)
            self.revoke_all(after.id)
        if commit.token:
            self._saw_token(request, commit.token.token_hash)

    def _saw_new_key(self, request):
        client_id, key = request.client_id, request.public_key
        require(key not in self.installed_keys, "no key returns")
        require(client_id not in self.deregistered, "nothing revives a deregistered device")
        self.installed_keys.add(key)
        self.current_keys[client_id] = key
        self.ordered.discard(client_id)
        if isinstance(request, Reenroll):
            count = self.reenrolments.get(client_id, 0)
            require(request.count == count, "a delayed REENROLL cannot undo a later one")
            self.reenrolments[client_id] = count + 1
            self.revoke_all(client_id)

    def _saw_token(self, request: Stamp, digest):
        client_id = request.client_id
        barred = self.suspended | self.deregistered | self.ordered
        require(client_id not in barred, "only a device in good standing gets a token")
        pair = (self.current_keys[client_id], request.preview.protocol_time)
        require(pair not in self._stamped, "one token per key and time")
        self._stamped.add(pair)
        self.issued[digest] = Issued(client_id, self.server.now + TOKEN_LIFETIME)

    def device_got(self, client_id, token):
        issued = self.issued.get(token_hash(token))
        agreed = issued and issued.client_id == client_id and issued.token is None
        require(agreed, "both sides agree on each token, one to one")
        issued.token = token

    def revoke_all(self, client_id):
        for issued in self.issued.values():
            issued.revoked |= issued.client_id == client_id

    def is_retired(self, key):
        return key in self.installed_keys and key not in self.current_keys.values()

    def held(self):
        return [issued for issued in self.issued.values() if issued.token]

    def check_tokens(self):
        for issued in self.held():
            verdict = self.server.check(issued.token)
            if issued.revoked or self.server.now >= issued.expires_at:
                require(not verdict.active, "no token passes after expiry or revocation")
            else:
                require(verdict.active and verdict.client_id == issued.client_id, "a token passes")

    def check_secrecy(self, traffic, private_keys):
        visible = traffic + self.server.contents()
        secrets = [issued.token.payload for issued in self.held()]
        for secret in secrets + [key.secret for key in private_keys]:
            require(not found_in(visible, secret), "no secret is on the wire or in the store")
