"""Database triggers that refuse to change or remove events, except those being archived.

They are put in place at each start rather than by a migration, because SQLite drops a table's
triggers whenever a migration rebuilds it, and so that a dropped trigger comes back.
"""

from django.db import connection, transaction

_REFUSAL = "Audit events cannot be changed or removed"
_ARCHIVED = """EXISTS (
    SELECT 1 FROM registry_leaf, registry_seal
    WHERE event_id = OLD.id AND position < archiving_below
)"""
_ABORT = f"BEGIN SELECT RAISE(ABORT, '{_REFUSAL}'); END"
_CALL = "EXECUTE FUNCTION quath_keep_events()"
_FUNCTION = f"""
    CREATE OR REPLACE FUNCTION quath_keep_events() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        IF TG_OP = 'DELETE' THEN
            IF {_ARCHIVED} THEN RETURN OLD; END IF;
        END IF;
        RAISE EXCEPTION '{_REFUSAL}' USING ERRCODE = 'integrity_constraint_violation';
    END $$
"""
_TRIGGERS = {
    "postgresql": {
        "event_no_update": f"BEFORE UPDATE ON registry_event FOR EACH ROW {_CALL}",
        "event_no_delete": f"BEFORE DELETE ON registry_event FOR EACH ROW {_CALL}",
        "event_no_truncate": f"BEFORE TRUNCATE ON registry_event {_CALL}",
    },
    "sqlite": {
        "event_no_update": f"BEFORE UPDATE ON registry_event {_ABORT}",
        "event_no_delete": f"BEFORE DELETE ON registry_event WHEN NOT {_ARCHIVED} {_ABORT}",
        # INSERT OR REPLACE removes the old row without running a delete trigger.
        "event_no_replace": "BEFORE INSERT ON registry_event WHEN NEW.id > 0 AND EXISTS "  # noqa: S608
        f"(SELECT 1 FROM registry_event WHERE id = NEW.id) {_ABORT}",
    },
}
_IN_FORCE = {
    "postgresql": "SELECT tgname FROM pg_trigger "
    "WHERE tgrelid = 'registry_event'::regclass AND tgenabled <> 'D'",
    "sqlite": "SELECT name FROM sqlite_master WHERE type = 'trigger'",
}


def install() -> None:
    with connection.cursor() as cursor:
        cursor.execute(_IN_FORCE[connection.vendor])
        if _TRIGGERS[connection.vendor].keys() <= {name for (name,) in cursor.fetchall()}:
            return
        with transaction.atomic():
            remove()
            if connection.vendor == "postgresql":
                cursor.execute(_FUNCTION)
            for name, definition in _TRIGGERS[connection.vendor].items():
                cursor.execute(f"CREATE TRIGGER {name} {definition}")


def remove() -> None:
    """For a migration that must rebuild one of the tables that the triggers name."""
    table = " ON registry_event" if connection.vendor == "postgresql" else ""
    with connection.cursor() as cursor:
        for name in _TRIGGERS[connection.vendor]:
            cursor.execute(f"DROP TRIGGER IF EXISTS {name}{table}")
