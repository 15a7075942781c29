"""A signed call, as a hook of the requests library."""

import io
from typing import Any

from protocol.device.bodies import CHUNK_SIZE, body_of
from protocol.device.signing import SIGNATURE_HEADERS, Call
from protocol.signatures.digests import content_digest


def attach(call: Call, request: Any) -> None:
    _sign(call, request)
    others = [hook for hook in request.hooks["response"] if not isinstance(hook, _Hook)]
    # First, so that no other hook sees an answer that is not genuine.
    request.hooks = request.hooks | {"response": [_Hook(call), *others]}


class _Hook:
    """requests calls it for each answer, a redirect's included."""

    def __init__(self, call: Call) -> None:
        self._call = call

    def __call__(self, response: Any, **options: Any) -> Any:
        call, request = self._call, response.request
        response.request = request.copy()
        # requests follows a redirect with a copy of this one.
        for name in SIGNATURE_HEADERS:
            request.headers.pop(name, None)
        try:
            while call.must_repeat([request.url], response.status_code, response.headers):
                response.close()
                _sign(call, again := request.copy())
                history = [*response.history, response]
                response = response.connection.send(again, **options)
                response.history = history
            if call.mutual:
                _check(call, response)
        except BaseException:
            response.close()
            raise
        return response


def _sign(call: Call, request: Any) -> None:
    from urllib3.util import parse_url

    # As urllib3 will spell it.
    request.url = parse_url(request.url).url
    digest = content_digest()
    if request.body is not None:
        body = body_of(request.body)
        if not isinstance(request.body, bytes):
            # This one needs no rewinding.
            request.body, request._body_position = body, None
        request.headers.pop("Transfer-Encoding", None)
        request.headers["Content-Length"], digest = str(len(body)), body.digest
    if isinstance(content_type := request.headers.get("Content-Type"), bytes):
        request.headers["Content-Type"] = content_type.decode("latin-1")
    request.headers.update(call.sign(request.method, request.url, digest, request.headers))


def _check(call: Call, response: Any) -> None:
    from urllib3 import HTTPResponse

    check, raw = call.check(response.status_code, response.headers), response.raw
    # The digest is of the bytes as they came, so urllib3 must not decompress them.
    getattr(raw, "headers", {}).pop("Content-Encoding", None)
    for chunk in response.iter_content(CHUNK_SIZE):
        check.add(chunk)
    response._content = body = check.body()
    if response.headers.pop("Content-Encoding", None):
        response.headers["Content-Length"] = str(len(body))
    response.close()
    response.raw = HTTPResponse(
        io.BytesIO(body),
        status=response.status_code,
        preload_content=False,
        original_response=getattr(raw, "_original_response", None),
    )
