import sqlite3
from uuid import uuid4

import pytest
from django.db import connection

from registry.models import Client, Token


@pytest.fixture(params=[999, 32_766])
def most(request, installed):
    """Debian's build takes 250,000, which hides what others refuse."""
    if connection.vendor != "sqlite":
        yield request.param
        return
    usual = connection.connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, request.param)
    yield request.param
    connection.connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, usual)


def test_a_list_may_be_longer_than_sqlite_takes_parameters(most, raw_device, register):
    name = 'Pompe "é" \\ %s \U0001f489'
    named = register(name, serial="007").client_id
    register(serial="7")
    raw_device.token()
    numbers, devices = range(100, most + 100), Client.objects.values_list("id", flat=True)
    ids = [uuid4() for _ in numbers]

    assert list(devices.filter(name__in=[*map(str, numbers), name])) == [named]
    assert list(devices.filter(serial__in=[*map(str, numbers), "007"])) == [named]
    assert Client.objects.filter(id__in=[*ids, named]).update(location="Ward 3") == 1
    assert devices.exclude(id__in=[*ids, named]).count() == 2
    assert Token.objects.filter(client__in=[*ids, raw_device.id]).count() == 1
    assert Token.objects.filter(protocol_time__in=numbers).count() == 0
    assert Token.objects.filter(protocol_time__in=[*numbers, 0]).count() == 1
