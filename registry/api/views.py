"""The routes that devices use."""

import re
import time
from typing import Any

from django.conf import settings
from django.http import HttpResponse
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request
from rest_framework.views import APIView

from protocol.chains import chain_document
from protocol.errors import Malformed, NotAuthentic
from protocol.messages import MAX_MESSAGE_SIZE
from protocol.suites import SUITES, Suite
from registry.api import schema
from registry.api.bodies import read_body
from registry.api.replies import NO_STORE, Reply, json_reply, not_allowed, problem, too_large
from registry.events.origins import origin_of
from registry.events.tallies import tallies
from registry.keys import server_keys
from registry.operations import messages
from registry.store.sharing import Sharing, run_alone

REJECTIONS_BEFORE_429 = 300

_NO_SUITE = problem(404, "That suite is unknown, or is not enabled on this server.")
_NOT_AUTHENTIC = problem(
    401, "The signer is unknown or a signature is wrong.", ("WWW-Authenticate", "Quath")
)
_PIN = re.compile(r"[0-9a-fA-F]{64}")


class PendingResponse(HttpResponse):
    """Like a template's, it is worked out after the view returns: then STAMPs can share queries."""

    def __init__(self, replying: Sharing[Reply]) -> None:
        super().__init__()
        self.replying = replying

    def render(self) -> HttpResponse:
        """For Django's own handler."""
        return run_alone(self.replying).as_response()


class DeviceView(APIView):
    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """Nothing to negotiate or authenticate: a route has one form, and a message its signer."""

    def http_method_not_allowed(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        return not_allowed(", ".join(self.allowed_methods)).as_response()


class MessagesView(DeviceView):
    http_method_names = ["post"]

    @extend_schema(operation=schema.MESSAGES)
    def post(self, request: Request, suite: str) -> HttpResponse:
        return PendingResponse(_reply_to_message(request.META, _enabled(suite)))


class ServerKeysView(DeviceView):
    http_method_names = ["get"]

    @extend_schema(operation=schema.SERVER_KEYS)
    def get(self, request: Request, suite: str) -> HttpResponse:
        return _reply_with_chain(_enabled(suite), request.query_params.getlist("pin")).as_response()


def _enabled(name: str) -> Suite | None:
    suite = SUITES.get(name)
    return suite if suite in settings.QUATH_SUITES else None


def _reply_to_message(environ: dict[str, Any], suite: Suite | None) -> Sharing[Reply]:
    if suite is None:
        return _NO_SUITE
    origin = origin_of(environ)
    if (data := read_body(environ, MAX_MESSAGE_SIZE)) is None:
        tallies.count_rejection(origin.source, "messages", "too_large")
        return too_large(MAX_MESSAGE_SIZE)
    try:
        answer = yield from messages.answering(suite, data, origin)
    except Malformed as error:
        return _reject(origin.source, "malformed", problem(400, f"Malformed message: {error}."))
    except NotAuthentic:
        return _reject(origin.source, "not_authentic", _NOT_AUTHENTIC)

    headers = [("Content-Type", "application/octet-stream"), NO_STORE]
    if answer.refusal:
        return Reply(409, [*headers, ("Quath-Refusal", answer.refusal.name)], answer.data)
    if answer.expires_in is not None:
        headers.append(("Quath-Expires-In", str(answer.expires_in)))
    return Reply(200, headers, answer.data)


def _reject(source: str, outcome: str, reply: Reply) -> Reply:
    """Only a request that has failed can get 429: a hospital may share the attacker's address."""
    tallies.count_rejection(source, "messages", outcome)
    if tallies.rejections_this_minute(source) <= REJECTIONS_BEFORE_429:
        return reply
    wait = ("Retry-After", str(60 - int(time.time()) % 60))
    return problem(429, "Too many requests from this address have failed.", wait)


def _reply_with_chain(suite: Suite | None, pins: list[str]) -> Reply:
    if suite is None:
        return _NO_SUITE
    if len(pins) > 1 or not all(map(_PIN.fullmatch, pins)):
        return problem(400, "The pin is one fingerprint, as 64 hexadecimal digits.")
    chain = server_keys.chain(suite, bytes.fromhex(pins[0]) if pins else None)
    if chain is None:
        return problem(404, "This server has never had a key with that fingerprint.")
    return json_reply(200, chain_document(chain))
