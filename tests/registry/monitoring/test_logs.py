import json
import logging
import secrets

import pytest
from django.db import IntegrityError

from registry.events.origins import new_origin
from registry.monitoring.logs import JsonFormatter
from registry.monitoring.requests import observe

pytestmark = pytest.mark.once


def formatted(message, error=None):
    failure = error and (type(error), error, None)
    return JsonFormatter().format(
        logging.LogRecord("a", logging.ERROR, "", 0, message, (), failure)
    )


@pytest.mark.parametrize(
    ("pattern", "size"),
    [
        ("Cannot connect to redis://:{}@broker:6379/0", 6),
        ("GET /admin/welcome/?token={} failed", 6),
        ("Bearer {}", 74),
        ("quath-master-1:{}", 32),
    ],
)
def test_secrets_are_hidden_in_messages_and_exceptions(pattern, size):
    secret = secrets.token_urlsafe(size)
    line = formatted(pattern.format(secret), ValueError(pattern.format(secret)))
    assert secret not in line and line.count("[hidden]") == 2


def test_a_database_error_does_not_quote_its_row():
    line = formatted("failed", IntegrityError("duplicate key\nDETAIL: Key (serial)=(SN-1)"))
    assert "duplicate key" in line and "SN-1" not in line


def test_a_message_cannot_forge_a_second_line():
    text = 'one\n{"level": "error"}\r\u2028\x1b[2J'
    (line,) = formatted(text).splitlines()
    assert json.loads(line)["message"] == text


@pytest.mark.parametrize(
    ("route", "status", "levels"),
    [
        ("introspect", 200, []),
        ("gate", 200, []),
        ("gate", 401, ["INFO"]),
        ("messages", 200, []),
        ("messages", 409, ["INFO"]),
        ("console", 200, ["INFO"]),
        ("introspect", 503, ["ERROR"]),
    ],
)
def test_only_successful_checks_and_messages_go_unlogged(caplog, route, status, levels):
    with caplog.at_level(logging.INFO):
        observe(route, "POST", status, 0.001, new_origin())
    assert [record.levelname for record in caplog.records] == levels
