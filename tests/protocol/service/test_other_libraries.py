"""The RFC 9421 libraries named http-message-signatures, on PyPI and on npm."""

import base64
import hashlib
from pathlib import Path
from uuid import uuid4

import http_message_signatures as library
import pytest
import requests

from protocol.encoding import to_base64url
from protocol.signatures.keys import answer_key, key_id, request_key
from tests.support.node import run_node

pytestmark = [pytest.mark.once, pytest.mark.parametrize("service", ["wsgi"], indirect=True)]
SCRIPT = Path(__file__).with_name("sign.js")
FIVE = ["@query", "@path", "@authority", "@method", "content-digest"]
REQUESTS = [
    ("GET", "https://readings.test/", b"", {}),
    ("POST", "https://readings.test/a%2Fb/%C3%A9%20?x=%26+", b"{}", {"content-type": "a/b; c=d"}),
]


def test_the_python_library_signs_requests_and_verifies_answers(service, token):
    service.start()
    own_id = to_base64url(key_id(token))
    for method, url, body, headers in REQUESTS:
        nonce = f"0.{uuid4().hex}"
        keys = library.MappingKeyResolver(
            private_keys={own_id: request_key(token)},
            public_keys={"answer": answer_key(request_key(token), nonce)},
        )
        options = {"signature_algorithm": library.algorithms.HMAC_SHA256, "key_resolver": keys}
        request = requests.Request(method, url, headers, data=body).prepare()
        library.HTTPMessageSigner(**options).sign(
            request,
            key_id=own_id,
            label="quath",
            nonce=nonce,
            tag="mutual",
            covered_component_ids=[*FIVE, *headers],
            body=body,
        )
        sent = service.send(method, request.url, dict(request.headers), body)
        assert sent.status_code == 200
        answer = requests.Response()
        answer.status_code, answer.url, answer.request = 200, url, request
        answer.headers.update(sent.headers)
        verifier = library.HTTPMessageVerifier(**options)
        assert verifier.verify(answer, body=sent.content)[0].body == sent.content
        answer.status_code = 201
        with pytest.raises(library.InvalidSignature):
            verifier.verify(answer, body=sent.content)


def test_the_node_library_signs_requests_and_verifies_answers(service, token):
    def order(method, url, body, headers):
        digest = f"sha-512=:{base64.b64encode(hashlib.sha512(body).digest()).decode()}:"
        return {
            "key": request_key(token).hex(),
            "keyid": to_base64url(key_id(token)),
            "nonce": f"0.{uuid4().hex}",
            "fields": [*FIVE, *headers],
            "message": {
                "method": method,
                "url": url,
                "headers": headers | {"content-digest": digest},
            },
        }

    service.start()
    orders, answers = [order(*request) for request in REQUESTS], []
    signed = run_node(SCRIPT, {"requests": orders})
    for (method, url, body, _), headers, one in zip(REQUESTS, signed, orders, strict=True):
        answer = service.send(method, url, headers, body)
        assert answer.status_code == 200
        key = answer_key(request_key(token), one["nonce"]).hex()
        answers += [
            {"key": key, "message": {"status": status, "headers": dict(answer.headers)}}
            for status in (200, 201)
        ]
    assert run_node(SCRIPT, {"answers": answers}) == [True, False] * 2
