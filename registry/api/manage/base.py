"""What every route shares: who is let in, what is refused unread, and how a refusal reads."""

from collections.abc import Mapping
from typing import IO, Any, cast

from django.core.exceptions import ObjectDoesNotExist
from django.http import Http404, HttpResponse
from rest_framework import exceptions, serializers
from rest_framework.authentication import BaseAuthentication
from rest_framework.parsers import JSONParser
from rest_framework.permissions import SAFE_METHODS, BasePermission
from rest_framework.renderers import JSONRenderer
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.utils import json
from rest_framework.viewsets import GenericViewSet

from protocol.authorization import bearer_token
from registry.api.framing import OneForm, reject
from registry.api.manage.paging import Cursors
from registry.api.manage.schema import CHANGED_HEADER, ManageSchema
from registry.api.replies import NO_STORE, problem
from registry.errors import NotAllowed, OperationError
from registry.events.actors import Actor, api_key_actor
from registry.events.origins import origin_of
from registry.events.tallies import tallies
from registry.models import ApiKey
from registry.operations import api_keys
from registry.roles import Capability
from registry.text import MAX_REASON

ROUTE = "manage"
_MAX_ERRORS = 20
_CHALLENGE = ("WWW-Authenticate", 'Bearer realm="Quath management"')


class KeyAuthentication(BaseAuthentication):
    def authenticate(self, request: Request) -> tuple[None, ApiKey]:
        key = api_keys.find(bearer_token(request.META.get("HTTP_AUTHORIZATION", "")) or "")
        if key is None:
            detail = "Send an API key, as Authorization: Bearer KEY."
            raise exceptions.AuthenticationFailed(detail, "unknown_key")
        if key.state != "active":
            raise exceptions.AuthenticationFailed(f"This key is {key.state}.", f"{key.state}_key")
        api_keys.note_use(key)
        return None, key


class HasRole(BasePermission):
    """Each operation asks again. This also guards reading, and refuses before a body is read."""

    def has_permission(self, request: Request, view: Any) -> bool:
        if not cast(ApiKey, request.auth).can(needed := view.needs()):
            raise NotAllowed(f"You may not {needed}.")
        return True


class Parser(JSONParser):
    def parse(self, stream: IO[Any], media_type: Any = None, parser_context: Any = None) -> Any:
        try:
            # From bytes, it also reads what PowerShell writes: a byte order mark, or UTF-16.
            return json.loads(stream.read())
        except ValueError as fault:
            raise exceptions.ParseError(f"The body must be a JSON object. {fault}.") from None
        except RecursionError:
            raise exceptions.ParseError("The JSON is nested too deeply.") from None


class Renderer(JSONRenderer):
    # A lone surrogate in an old event could not be encoded.
    ensure_ascii = True


class Text(serializers.CharField):
    """A number is refused: a serial that has been through one has lost its zeros."""

    default_error_messages = {"invalid": "This must be a string."}

    def to_internal_value(self, data: Any) -> str:
        return super().to_internal_value(data if isinstance(data, str) else cast(str, None))


class Input(serializers.Serializer):
    """A misspelt field is refused. DRF would drop it, and report success."""

    reason = Text(
        default="", allow_blank=True, max_length=MAX_REASON, help_text="For the audit trail."
    )

    def to_internal_value(self, data: Any) -> Any:
        if isinstance(data, Mapping) and (unknown := [n for n in data if n not in self.fields]):
            hint = f"This cannot be set here. Use {', '.join(self.fields)}."
            raise exceptions.ValidationError({name[:60]: hint for name in unknown})
        return super().to_internal_value(data)


class ManageView(GenericViewSet):
    schema = ManageSchema()
    http_method_names = ["get", "post", "patch", "delete"]
    authentication_classes = [KeyAuthentication]
    permission_classes = [HasRole]
    content_negotiation_class = OneForm
    parser_classes = [Parser]
    renderer_classes = [Renderer]
    pagination_class = Cursors
    lookup_url_kwarg = "id"
    lookup_value_regex = "[0-9]{1,18}"

    viewed_with = Capability.VIEW_FLEET
    managed_with = Capability.MANAGE_POLICY

    def needs(self) -> Capability:
        return self.viewed_with if self.request.method in SAFE_METHODS else self.managed_with

    @property
    def actor(self) -> Actor:
        return api_key_actor(cast(ApiKey, self.request.auth), origin_of(self.request.META))

    @property
    def default_response_headers(self) -> dict[str, str]:
        return dict([NO_STORE, ("Allow", ", ".join(self.allowed_methods))])

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """A script with a typo, or an unset variable, must not be given the whole fleet."""
        super().initial(request, *args, **kwargs)
        sources: list[Any] = [self.paginator] if self.action in ("list", "tokens") else []
        sources += [backend() for backend in self.filter_backends if self.action == "list"]
        known = [one["name"] for of in sources for one in of.get_schema_operation_parameters(self)]
        for name, values in request.query_params.lists():
            if name not in known:
                hint = f"Use {', '.join(known)}." if known else "This route takes none."
                raise OperationError(f"There is no such parameter. {hint}", name[:60] or "?")
            if len(values) > 1 or not values[0].strip():
                raise OperationError("Give it once, and with a value.", name)
        if request.method == "GET" and request.stream:
            raise exceptions.ParseError("A GET takes no body. Filters go in the query.")

    def given(self, kind: type[Input]) -> dict[str, Any]:
        serializer = kind(data=self.request.data)
        serializer.is_valid(raise_exception=True)
        return dict(serializer.validated_data)

    def shown(self, thing: Any, changed: bool, status: int = 200) -> Response:
        """As it now is. A repeat gets the same body, and only the header tells it apart."""
        headers = {CHANGED_HEADER: "yes" if changed else "no"}
        return Response(self.get_serializer(thing).data, status, headers=headers)

    def get_exception_handler(self) -> Any:
        return _as_problem


def _as_problem(error: Exception, context: Mapping[str, Any]) -> HttpResponse | None:
    source = origin_of(context["request"].META).source
    match error:
        case exceptions.AuthenticationFailed():
            reply = problem(401, str(error.detail), _CHALLENGE)
            return reject(source, ROUTE, str(error.get_codes()), reply)
        case NotAllowed():
            tallies.count_rejection(source, ROUTE, "not_allowed")
            return problem(403, str(error)).as_response()
        case OperationError(field=str(name)):
            return _invalid({name: str(error)})
        case OperationError():
            return problem(409, str(error)).as_response()
        case exceptions.ValidationError(detail=dict(faults)):
            return _invalid(faults)
        case exceptions.APIException():
            return problem(error.status_code, _in_words(error.detail)).as_response()
        case Http404() | ObjectDoesNotExist():
            return problem(404, "Nothing has that ID.").as_response()
    return None


def _invalid(faults: Mapping[Any, Any]) -> HttpResponse:
    errors = {name: _in_words(faults[name]) for name in list(faults)[:_MAX_ERRORS]}
    if whole := errors.pop("non_field_errors", None):
        return problem(400, f"The body must be a JSON object. {whole}").as_response()
    detail = " ".join(f"{name}: {text}" for name, text in errors.items())
    return problem(400, detail, errors=errors).as_response()


def _in_words(detail: Any) -> str:
    parts = list(detail.values()) if isinstance(detail, dict) else detail
    return " ".join(dict.fromkeys(map(_in_words, parts))) if isinstance(parts, list) else str(parts)
