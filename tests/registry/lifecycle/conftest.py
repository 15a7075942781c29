import io
import json
import time

import pytest
import time_machine
from django.core.management import call_command

from registry.operations import channels
from tests.support.peers import webhook_receiver


@pytest.fixture
def clock():
    """Stands still, until `clock.shift(seconds)`."""
    with time_machine.travel(float(int(time.time())), tick=False) as traveller:
        yield traveller


@pytest.fixture
def quath(installed):
    """Runs a command in this process, and returns the JSON of its last line."""

    def quath(*arguments):
        output = io.StringIO()
        call_command(*map(str, arguments), stdout=output)
        return json.loads(output.getvalue().splitlines()[-1])

    return quath


@pytest.fixture
def receiver():
    with webhook_receiver() as receiver:
        yield receiver


@pytest.fixture
def webhook(operator, receiver):
    channel, secret = channels.add_webhook(operator, "Service desk", receiver.url)
    channel.secret = secret
    return channel


@pytest.fixture
def posted(webhook):
    """The type and device name of everything that has been queued."""

    def posted():
        bodies = [json.loads(notice.body) for notice in webhook.notices.order_by("id")]
        return [(body["type"], one["name"]) for body in bodies for one in body["data"]["devices"]]

    return posted


@pytest.fixture(autouse=True)
def prepared_already(monkeypatch):
    """Commands skip reading the migrations, which is most of what they would cost here."""
    monkeypatch.setattr("registry.management.base.QuathCommand.prepare", lambda self: None)
