"""The audit trail's public routes. They tell how many events there are, and nothing about any."""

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


class HeadView(DeviceView):
    http_method_names = ["get"]

    def text(self, head: Head) -> bytes:
        raise NotImplementedError

    def get(self, request: Request) -> HttpResponse:
        try:
            body = self.text(read_head())
        except Tampered:
            return problem(503, "The audit trail's checkpoint is damaged.").as_response()
        headers = [("Content-Type", "text/plain; charset=utf-8"), NO_STORE]
        return Reply(200, headers, body).as_response()


@extend_schema(operation=_operation("auditCheckpoint", "The audit trail's newest C2SP checkpoint"))
class CheckpointView(HeadView):
    def text(self, head: Head) -> bytes:
        return head.note


@extend_schema(operation=_operation("auditKey", "The key that signs checkpoints, as a C2SP vkey"))
class KeyView(HeadView):
    def text(self, head: Head) -> bytes:
        return f"{head.key.signer.verifier}\n".encode()


urlpatterns = [
    path("api/v1/audit/checkpoint", CheckpointView.as_view(), name="audit-checkpoint"),
    path("api/v1/audit/vkey", KeyView.as_view(), name="audit-vkey"),
]
