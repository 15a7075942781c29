"""How long the console's pages take with a large fleet, and how many queries each makes.

    python -m benchmarks.console [--devices 100000] [--database-url postgres://...]

Each page goes through all of Django's middleware and is rendered, in this process.
"""

import argparse
import json
import random
import secrets
import statistics
import sys
import time
from datetime import timedelta
from typing import Any

from django.db import connection

from benchmarks.fleet import Row, device_id, scratch_installation, seed
from protocol.server.records import DAY

TARGET_MS = 300
#: More than any page makes with one device, and far fewer than the rows on a page.
TARGET_QUERIES = 20
LIST, KEYS, TOKENS = (f"/admin/registry/{model}/" for model in ("client", "key", "token"))


def _troubles(number: int) -> Row:
    """One device in ten is in some state other than working."""
    now = time.time()
    kinds: dict[int, Row] = {
        0: {"state": "suspended"},
        1: {"state": "deregistered"},
        2: {"claimed": False, "last_contact_at": None, "key_installed_at": now - DAY},
        3: {"key_installed_at": now - 500 * DAY, "last_contact_at": now - 420 * DAY},
        4: {"key_installed_at": now - 100 * DAY, "last_contact_at": now - 20 * DAY},
        5: {"clone_suspected_at": now},
    }
    proof = "last_signed_at" if number % 2 else "last_bearer_at"
    return kinds.get(number % 60, {}) | {proof: now}


def _described(number: int) -> Row:
    return {"asset_tag": f"CE-{number:06}", "manufacturer": f"Maker {number % 30} Medical"}


def attributes_of(number: int) -> dict[str, str]:
    """The other columns of a typical inventory."""
    return {
        "Department": f"Clinical service {number % 25}",
        "Risk class": ("High", "Medium", "Low")[number % 3],
        "Status": "In use",
        "Purchased": f"20{10 + number % 15}-0{1 + number % 9}-1{number % 10}",
        "Purchase order": f"PO{number * 7:07}",
        "Next service": f"2027-0{1 + number % 9}-2{number % 8}",
        "Firmware": f"{number % 7}.{number % 13}.{number % 5}",
        "MAC address": number.to_bytes(6).hex(":"),
        "Supplier": f"Equipment Supplies {number % 12} Ltd",
        "Notes": "Battery replaced at the last planned service",
    }


def _add_traffic() -> None:
    """A month of hourly counts, which the dashboard's charts add up."""
    from django.utils import timezone

    from registry.models import Tally

    hour = timezone.now().replace(minute=0, second=0, microsecond=0)
    Tally.objects.bulk_create(
        Tally(
            kind=Tally.Kind.EXCHANGE,
            start=hour - timedelta(hours=back),
            detail=request,
            outcome=outcome,
            count=random.randrange(100_000),
        )
        for back in range(30 * 24)
        for request in ("stamp", "cycle")
        for outcome in ("success", "cycle_required", "suspended", "key_lapsed")
    )


def _add_checks(devices: int) -> None:
    """A day of hourly counts, for every device."""
    from django.utils import timezone

    from registry.models import Tally

    hour = timezone.now().replace(minute=0, second=0, microsecond=0)
    Tally.objects.bulk_create(
        Tally(
            kind=Tally.Kind.CHECK,
            start=hour,
            subject=str(device_id(number)),
            outcome="signed:active" if number % 2 else "active",
            count=60,
            recorded=60,
        )
        for number in range(devices)
    )
    copy = """INSERT INTO registry_tally (kind, start, subject, detail, outcome, count, recorded)
        SELECT kind, %s, subject, detail, outcome, count, recorded FROM registry_tally
        WHERE kind = 'check' AND start = %s ORDER BY subject"""
    adapt = connection.ops.adapt_datetimefield_value
    with connection.cursor() as cursor:
        for back in range(1, 24):
            cursor.execute(copy, [adapt(hour - timedelta(hours=back)), adapt(hour)])
        cursor.execute("ANALYZE registry_tally")


def _signed_in() -> Any:
    from django.test import Client

    from registry.events.actors import operator_actor
    from registry.operations import invitations

    operator, client = operator_actor(), Client(headers={"Host": "127.0.0.1"})
    token = invitations.invite(operator, "owner", "owner").partition("?token=")[2]
    client.force_login(invitations.accept(operator.origin, token, secrets.token_hex(16))[0])
    return client


def _pages(devices: int) -> dict[str, tuple[str, str]]:
    """Each page's address, and words that show it found what it should."""
    from registry.models import Client

    device = Client.objects.select_related("key").get(id=device_id(devices * 2 // 3))
    found = f"/{device.id}/"
    return {
        "dashboard": ("/admin/", "Let them back in"),
        "list": (LIST, f"{devices:,} devices"),
        "list, last page": (f"{LIST}?p={-(-devices // 50)}", f"of {devices:,}"),
        "list by expiry": (f"{LIST}?o=6", "Lapsed</span>"),
        "list by last contact": (f"{LIST}?o=5", "Unclaimed</span>"),
        "list of lapsed": (f"{LIST}?show=lapsed", "Lapsed</span>"),
        "list of silent": (f"{LIST}?show=silent", "Silent</span>"),
        "search for a common word": (f"{LIST}?q=pump", "Infusion pump"),
        "search by name": (f"{LIST}?q={device.name}", found),
        "search by serial": (f"{LIST}?q={device.serial}", found),
        "search by asset tag": (f"{LIST}?q={device.asset_tag}", found),
        "search by attribute": (f"{LIST}?q={device.attributes['Purchase order']}", found),
        "search by common attributes": (f"{LIST}?q=battery+replaced+pump", "Infusion pump"),
        "search by eight letters": (f"{LIST}?q=a+e+i+n+s+t+r+l", "Infusion pump"),
        "search among the active": (f"{LIST}?q=pump&show=active", "Infusion pump"),
        "search sorted by expiry": (f"{LIST}?q=pump&o=6", "Infusion pump"),
        "search by ID": (f"{LIST}?q={device.id}", found),
        "search by fingerprint": (f"{LIST}?q={device.key.fingerprint}", found),
        "search that finds nothing": (f"{LIST}?q=defibrillator", "No device matches"),
        "groups": ("/admin/registry/group/", "Key lifetime"),
        "group": (f"/admin/registry/group/{device.group_id}/", "of checks were signed"),
        "list of those that send bearers": (f"{LIST}?bearers=yes", "devices match"),
        "keys": (KEYS, "Fingerprint"),
        "keys, last page": (f"{KEYS}?p={devices}", "The server"),
        "keys by device": (f"{KEYS}?q={device.serial}", found),
        "tokens": (TOKENS, "Live</span>"),
        "live tokens": (f"{TOKENS}?live=yes", "Live</span>"),
        "tokens by device": (f"{TOKENS}?q={device.serial}", found),
        "device": (f"/admin/devices{found}", device.key.fingerprint),
    }


def _measure(client: Any, url: str, words: str, runs: int) -> dict[str, Any]:
    from django.test.utils import CaptureQueriesContext

    with CaptureQueriesContext(connection) as captured:
        response = client.get(url)
    # Every few seconds one request also notes the session's activity.
    upkeep = ("BEGIN", "COMMIT", 'UPDATE "django_session"')
    queries = sum(not query["sql"].startswith(upkeep) for query in captured)
    if response.status_code != 200 or words not in response.text:
        sys.exit(f"{url} answered {response.status_code}, without {words!r}")
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        client.get(url)
        times.append(1000 * (time.perf_counter() - start))
    median = statistics.median(times)
    return {
        "median_ms": round(median),
        "slowest_ms": round(max(times)),
        "target_ms": TARGET_MS,
        "queries": queries,
        "target_queries": TARGET_QUERIES,
        "met": median < TARGET_MS and queries <= TARGET_QUERIES,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--database-url", help="a PostgreSQL server; SQLite if left out")
    options = parser.parse_args()
    with scratch_installation(options.database_url):
        seed(
            options.devices,
            tokens=options.devices,
            columns=lambda number: _troubles(number) | _described(number),
            attributes=attributes_of,
        )
        _add_traffic()
        _add_checks(options.devices)
        client = _signed_in()
        pages = {
            name: _measure(client, url, words, options.runs)
            for name, (url, words) in _pages(options.devices).items()
        }
        result = {"database": connection.vendor, "devices": options.devices, "pages": pages}
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
