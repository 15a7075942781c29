"""DRF's parts for routes whose bodies are bytes, and whose errors are RFC 9457 problems."""

from collections.abc import Mapping
from typing import IO, Any

from django.http import HttpResponse
from rest_framework.exceptions import APIException
from rest_framework.negotiation import BaseContentNegotiation
from rest_framework.parsers import BaseParser
from rest_framework.renderers import BaseRenderer
from rest_framework.views import APIView

from protocol.errors import Malformed, NotAuthentic
from registry.api.replies import NO_STORE, Reply, problem, too_many
from registry.events.origins import origin_of
from registry.events.tallies import tallies

REJECTIONS_BEFORE_429 = 300

_NOT_AUTHENTIC = problem(
    401, "The signer is unknown or a signature is wrong.", ("WWW-Authenticate", "Quath")
)


class BytesParser(BaseParser):
    media_type = "application/octet-stream"

    def parse(self, stream: IO[Any], media_type: Any = None, parser_context: Any = None) -> Any:
        return stream.read()


class BytesRenderer(BaseRenderer):
    media_type = "application/octet-stream"
    charset: str | None = None

    def render(
        self, data: bytes, accepted_media_type: Any = None, renderer_context: Any = None
    ) -> bytes:
        return data


class TextRenderer(BytesRenderer):
    media_type = "text/plain"
    charset = "utf-8"


class OneForm(BaseContentNegotiation):
    """Each route has one form, whatever types a small HTTP stack may name."""

    def select_parser(self, request: Any, parsers: Any) -> Any:
        return parsers[0]

    def select_renderer(self, request: Any, renderers: Any, format_suffix: Any = None) -> Any:
        return renderers[0], renderers[0].media_type


class PublicView(APIView):
    """Nobody signs in to these: a message proves its own signer."""

    content_negotiation_class = OneForm
    parser_classes = [BytesParser]

    @property
    def default_response_headers(self) -> dict[str, str]:
        return dict([NO_STORE, ("Allow", ", ".join(self.http_method_names).upper())])

    def perform_authentication(self, request: Any) -> None:
        """There is no user to look for."""

    def get_exception_handler(self) -> Any:
        return as_problem


def as_problem(error: Exception, context: Mapping[str, Any]) -> HttpResponse | None:
    if isinstance(error, APIException):
        return problem(error.status_code, str(error.detail)).as_response()
    source = origin_of(context["request"].META).source
    if isinstance(error, Malformed):
        return reject(source, "messages", "malformed", problem(400, f"Malformed message: {error}."))
    if isinstance(error, NotAuthentic):
        return reject(source, "messages", "not_authentic", _NOT_AUTHENTIC)
    return None


def reject(source: str, route: str, outcome: str, reply: Reply) -> HttpResponse:
    """Only a request that has failed can get 429: a hospital may share the attacker's address."""
    tallies.count_rejection(source, route, outcome)
    if tallies.rejections_this_minute(source) > REJECTIONS_BEFORE_429:
        reply = too_many("Too many requests from this address have failed.")
    return reply.as_response()
