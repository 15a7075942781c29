"""Making an audit trail, and damaging it as its database's administrator could."""

from contextlib import contextmanager

from django.db import connection

from protocol.auditor.cli import main
from registry.audit import triggers
from registry.audit.exports import export_log
from registry.audit.folders import require_free, write_files
from registry.events.actions import Action
from registry.events.actors import system_actor
from registry.events.writing import Subject, entry
from registry.keys.log_keys import log_key
from registry.models import Event


def add_events(count, device="pump", action=Action.CLIENT_EDIT, time=None, actor=None, **fields):
    """Returns their IDs."""
    subject = Subject("client", device, fields.pop("name", device))
    events = [
        entry(action, actor or system_actor("test"), subject, **fields).event(time)
        for _ in range(count)
    ]
    if connection.features.can_return_rows_from_bulk_insert:
        Event.objects.bulk_create(events)
    else:
        for event in events:
            event.save(force_insert=True)
    return [event.pk for event in events]


def sql(statement, *parameters):
    with connection.cursor() as cursor:
        cursor.execute(statement, parameters)


@contextmanager
def without_triggers():
    triggers.remove()
    yield
    triggers.install()


def export(actor, folder, wanted=None, since=None):
    require_free(folder)
    write_files(folder, export_log(actor, wanted, since).files())
    return folder


def verify(folder, *options):
    """The exit status of `quath-audit verify`, with the key that an auditor would hold."""
    key = folder.parent / "trusted.vkey"
    if not key.exists():
        key.write_text(str(log_key().signer.verifier))
    return main(["verify", str(folder), "--key", str(key), *map(str, options)])


def lines_of(path):
    return path.read_bytes().splitlines(keepends=True)
