"""Whether this node can serve, and what else an operator should know."""

from django.conf import settings
from django.db import connection

from registry.keys import server_keys
from registry.lifecycle import heartbeats
from registry.models.restores import Hold
from registry.models.seal import Seal
from registry.operations import installation
from registry.restoring import holds


def require_database() -> None:
    """A real table, so that an empty or unreadable database fails too."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT 1 FROM registry_serverkey LIMIT 1")


def readiness() -> dict[str, object]:
    """Raises unless the node can serve. What only needs attention is a warning."""
    # The master key must open what is in the database now, and there must be a key to sign with.
    installation.session_secret()
    server_keys.current_key(settings.QUATH_SUITES[0])
    pulses = heartbeats.status()
    warnings = [
        f"The background job '{name}' has stopped. Check the worker, the beat and the broker."
        for name, pulse in pulses.items()
        if pulse.stopped
    ]
    # This page is public, so it gives no details and asks nothing costly.
    if Seal.objects.exclude(alarm="").exists():
        warnings.append("The audit trail has raised an alarm. See the console.")
    if Hold.objects.exists() and holds.awaiting_release().exists():
        warnings.append("Devices are on hold after a restore. Run `quath restore_report`.")
    return {
        "status": "warning" if warnings else "ok",
        **{name: pulse._asdict() for name, pulse in pulses.items()},
        "warnings": warnings,
    }
