"""The audit trail's public routes. They tell how many events there are, and nothing about any."""

from collections.abc import Callable
from typing import Any

from django.http import HttpResponse
from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework.request import Request

from registry.api.replies import NO_STORE, Reply, problem
from registry.api.views import DeviceView
from registry.audit.head import Head, read_head
from registry.audit.tree import Tampered


def _operation(name: str, summary: str) -> dict[str, Any]:
    text = {"description": summary, "content": {"text/plain": {"schema": {"type": "string"}}}}
    responses = {"200": text, "503": {"description": "The database is down or damaged."}}
    return {"operationId": name, "summary": summary, "responses": responses}


def _text(of: Callable[[Head], bytes]) -> HttpResponse:
    try:
        body = of(read_head())
    except Tampered:
        return problem(503, "The audit trail's checkpoint is damaged.").as_response()
    return Reply(200, [("Content-Type", "text/plain; charset=utf-8"), NO_STORE], body).as_response()


class CheckpointView(DeviceView):
    http_method_names = ["get"]

    @extend_schema(operation=_operation("auditCheckpoint", "The newest C2SP checkpoint"))
    def get(self, request: Request) -> HttpResponse:
        return _text(lambda head: head.note)


class KeyView(DeviceView):
    http_method_names = ["get"]

    @extend_schema(operation=_operation("auditKey", "The C2SP vkey that signs checkpoints"))
    def get(self, request: Request) -> HttpResponse:
        return _text(lambda head: head.vkey)


urlpatterns = [
    path("api/v1/audit/checkpoint", CheckpointView.as_view(), name="audit-checkpoint"),
    path("api/v1/audit/vkey", KeyView.as_view(), name="audit-vkey"),
]
