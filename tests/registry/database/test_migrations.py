"""Migrations that fill rows, on more rows than the released files hold."""

from importlib import import_module
from types import SimpleNamespace

from django.apps import apps
from django.db import connection

from registry.models.clients import Attributes

EDITOR = SimpleNamespace(connection=connection)


def rows():
    return list(Attributes.objects.order_by("pk").values())


def test_the_searched_words_gain_the_devices_own(register):
    register("Röntgen", serial="A1", location="Straße", attributes={"Risk": "High", "Z": "1"})
    as_written = rows()
    Attributes.objects.update(words="high\n1")
    import_module("registry.migrations.0015_searched_words").add_own_texts(apps, EDITOR)
    assert rows() == as_written


def test_every_device_gets_the_row_that_a_registration_writes(register, monkeypatch):
    migration = import_module("registry.migrations.0016_searched_row_for_every_device")
    monkeypatch.setattr(migration, "BATCH", 2)
    for number in range(5):
        register(f"Röntgen {number}", serial=f"A{number}", location="Straße", model="Işık İ")
    register("Pump", attributes={"Risk": "Işık İ"})
    as_written = rows()
    Attributes.objects.filter(content="{}").delete()
    Attributes.objects.update(name="", words="Pump\n\n\n\n\n\nIşık İ".casefold())
    migration.fill(apps, EDITOR)
    assert rows() == as_written and len(as_written) == 6
