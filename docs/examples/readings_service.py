"""A service that takes a device's readings. The middleware says which device is calling.

It takes signed requests, and signs its answers when asked. Run it from the repository's root, with
the ID and secret that `quath add_service NAME --host 127.0.0.1:9000` printed:

    QUATH_URL=... QUATH_CLIENT_ID=... QUATH_CLIENT_SECRET=... \
        python -m docs.examples.readings_service [PORT]
"""

import json
import os
import sys
from collections import defaultdict, deque
from collections.abc import Iterable
from uuid import UUID
from wsgiref.simple_server import make_server
from wsgiref.types import StartResponse, WSGIEnvironment

from protocol.service.introspection import Introspector
from protocol.service.middleware import WsgiMiddleware

MAX_READING_SIZE = 4096
READINGS: defaultdict[UUID, deque[object]] = defaultdict(lambda: deque(maxlen=100))


def readings(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    """POST /readings keeps a JSON object. GET /readings lists the caller's own."""

    def answer(status: str, document: object) -> list[bytes]:
        start_response(status, [("Content-Type", "application/json")])
        return [json.dumps(document).encode()]

    device_id = environ["quath.identity"].device_id
    if environ["PATH_INFO"] != "/readings":
        return answer("404 Not Found", {"error": "the only path is /readings"})
    if environ["REQUEST_METHOD"] == "GET":
        return answer("200 OK", list(READINGS[device_id]))
    if environ["REQUEST_METHOD"] != "POST":
        return answer("405 Method Not Allowed", {"error": "use GET or POST"})
    try:
        size = int(environ.get("CONTENT_LENGTH", ""))
        fits = 0 < size <= MAX_READING_SIZE
        reading = json.loads(environ["wsgi.input"].read(size)) if fits else None
    except (ValueError, RecursionError):
        reading = None
    if not isinstance(reading, dict):
        error = f"a reading is a JSON object of up to {MAX_READING_SIZE} bytes"
        return answer("400 Bad Request", {"error": error})
    READINGS[device_id].append(reading)
    return answer("201 Created", {"device": str(device_id), "reading": reading})


def scopes_for(method: str, path: str) -> list[str]:
    return ["readings:read" if method == "GET" else "readings:write"]


def main() -> None:
    introspector = Introspector(
        os.environ["QUATH_URL"], os.environ["QUATH_CLIENT_ID"], os.environ["QUATH_CLIENT_SECRET"]
    )
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 9000
    with make_server("127.0.0.1", port, readings) as server:
        authority = f"127.0.0.1:{server.server_port}"
        # Add require_signed=True once no device sends a bearer token.
        server.set_app(
            WsgiMiddleware(readings, introspector, authority=authority, scopes=scopes_for)
        )
        print(f"http://{authority}/readings", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
