"""The audit trail at size: sealing, the reviewer's pages, and export and verification."""

import argparse
import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import timedelta
from itertools import count, islice
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from uuid import UUID

from django.db import connection, transaction
from django.test import Client as Browser
from django.urls import reverse
from django.utils import timezone
from tqdm import tqdm

from benchmarks.fleet import device_id, scratch_installation, seed

PAGE_MS, SEALED_A_SECOND, PEAK_MB = 300, 10_000, 200
YEAR = timedelta(days=365)
_PASSWORD = "a scratch installation's password"  # noqa: S105
# A child's peak starts at its parent's size, so a small process stands between.
_PEAK_OF = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--devices", type=int, default=10_000)
    parser.add_argument("--database-url", help="a PostgreSQL server; without one, SQLite")
    options = parser.parse_args()
    with scratch_installation(options.database_url) as environment:
        seed(options.devices)
        browser, owner = _people()
        _seed_events(options.events, options.devices, owner)
        figures = {"sealing": _sealing(), **_pages(browser, owner.id), **_commands(environment)}
        print(json.dumps({"database": connection.vendor, "events": options.events} | figures))
    return 0 if all(figure["met"] for figure in figures.values()) else 1


def _people() -> tuple[Browser, Any]:
    from registry.events.actors import administrator_actor, operator_actor
    from registry.operations import invitations

    operator, people = operator_actor(), []
    for role in ("owner", "auditor"):
        token = invitations.invite(operator, role, role).partition("?token=")[2]
        people.append(invitations.accept(operator.origin, token, _PASSWORD)[0])
    browser = Browser(headers={"host": "127.0.0.1"})
    browser.force_login(people[1])
    return browser, administrator_actor(people[0], operator.origin)


def _seed_events(total: int, devices: int, owner: Any) -> None:
    from registry.models import Event

    entries, start = _entries(devices, owner), timezone.now() - YEAR
    for first in tqdm(range(0, total, 5000), "Seeding", unit=" batches"):
        batch = enumerate(islice(entries, min(5000, total - first)), first)
        events = [item.event(start + YEAR * (number / total)) for number, item in batch]
        with transaction.atomic():
            Event.objects.bulk_create(events, batch_size=1000)


def _entries(devices: int, owner: Any) -> Iterator[Any]:
    """Of 1,000: 5 registrations with real evidence, 15 edits, 30 cycles, 20 refusals, 300 counts
    of checks, and the rest tokens."""
    from protocol.encoding import to_base64url
    from protocol.keys import PrivateKey
    from protocol.messages import Register
    from protocol.suites import DEFAULT_ADMINISTRATOR_SUITE, DEFAULT_DEVICE_SUITE
    from registry.events.actions import Action
    from registry.events.actors import Actor, Kind, system_actor
    from registry.events.origins import new_origin
    from registry.events.writing import Subject, entry
    from registry.store.outcomes import request_details

    signer, suite = PrivateKey.generate(DEFAULT_ADMINISTRATOR_SUITE), DEFAULT_DEVICE_SUITE
    for step in count():
        number, kind = random.randrange(devices), step % 1000
        subject = Subject(Kind.CLIENT, str(device_id(number)), f"Device {number}")
        device = Actor(Kind.CLIENT, subject.id, subject.name, new_origin(f"10.0.0.{number % 250}"))
        stamp = {"suite": suite.name, "protocol_time": str(step), "permission": "telemetry"}
        if kind < 5:
            key = PrivateKey.generate(suite)
            request = Register.signed(device_id(number), key, UUID(owner.id), signer)
            evidence = {
                "message": to_base64url(bytes(request)),
                "administrator_suite": signer.suite.name,
                "administrator_key": to_base64url(signer.public_key.raw),
            }
            details = request_details(request) | {"evidence": evidence}
            yield entry(Action.CLIENT_REGISTER, owner, subject, details)
        elif kind < 20:
            change = {"before": {"location": "Ward 1"}, "after": {"location": "Ward 2"}}
            yield entry(Action.CLIENT_EDIT, owner, subject, change, reason="moved")
        elif kind < 50:
            fingerprint = {"fingerprint": random.randbytes(32).hex()}
            yield entry(Action.CLIENT_CYCLE, device, subject, fingerprint)
        elif kind < 70:
            refusal = random.choice(["wrong_time", "cycle_required"])
            yield entry(Action.CLIENT_STAMP, device, subject, stamp, outcome=refusal)
        elif kind < 370:
            counts = [{"service": "gate", "service_id": "gate", "outcome": "active", "count": 60}]
            details = {"counts": counts, "hour": "2027-03-31T12:00:00+00:00"}
            yield entry(Action.TOKEN_COUNT, system_actor("counting"), subject, details)
        else:
            granted = {"scopes": ["readings:write"], "expires_at": 1_800_000_000}
            yield entry(Action.CLIENT_STAMP, device, subject, stamp | granted)


def _sealing() -> dict[str, object]:
    from registry.audit.sealer import seal

    _analyze()
    started = time.perf_counter()
    rate = round(seal().checkpoint.size / (time.perf_counter() - started))
    _analyze()
    return {"events_a_second": rate, "target": SEALED_A_SECOND, "met": rate >= SEALED_A_SECOND}


def _analyze() -> None:
    """As autovacuum would have by now."""
    if connection.vendor == "postgresql":
        connection.cursor().execute("VACUUM ANALYZE")


def _pages(browser: Browser, owner_id: str) -> dict[str, dict[str, object]]:
    trail, device = reverse("console:audit"), device_id(7)
    old = (timezone.now() - YEAR * 0.9).date()
    addresses = {
        "list": trail,
        "an old page": f"{trail}?older={old}_1",
        "period": f"{trail}?start={old - timedelta(days=30)}&end={old}",
        "device by ID": f"{trail}?device={device}",
        "device by serial": f"{trail}?device=00000007",
        "timeline": reverse("console:audit_timeline", args=[device]),
        "administrator": f"{trail}?administrator={owner_id}",
        "common action": f"{trail}?action=client.stamp",
        "rare action": f"{trail}?action=client.reprieve",
        "all but routine": f"{trail}?action=changes",
        "refusals": f"{trail}?outcome=unsuccessful",
        "rare outcome": f"{trail}?outcome=key_reused",
        "action and outcome": f"{trail}?action=client.cycle&outcome=wrong_time",
        "administrator and action": f"{trail}?administrator={owner_id}&action=client.stamp",
        "every filter": f"{trail}?device={device}&administrator={owner_id}&action=client.edit"
        f"&outcome=success&q=moved&start={old}",
        "common search": f"{trail}?q=moved",
        "search with no match": f"{trail}?q=nowhere",
        "report for 30 days": reverse("console:audit_report"),
    }
    figures = {}
    for name, address in addresses.items():
        times = [_milliseconds(browser, address) for _ in range(5)]
        median = round(statistics.median(times))
        figure = {"ms": median, "slowest_ms": round(max(times)), "target_ms": PAGE_MS}
        figures[f"page: {name}"] = figure | {"met": median < PAGE_MS} | _rest(browser, address)
    return figures


def _milliseconds(browser: Browser, address: str) -> float:
    started = time.perf_counter()
    response = browser.get(address)
    elapsed = 1000 * (time.perf_counter() - started)
    if response.status_code != 200 or b"field-error" in response.content:
        raise RuntimeError(f"{address} failed")
    return elapsed


def _rest(browser: Browser, address: str) -> dict[str, object]:
    """What a search costs in all, if its first answer is neither a full page nor the last."""
    started, cursor, rows = time.perf_counter(), "", 0
    for answers in count(1):  # noqa: B007
        context = browser.get(address + cursor).context_data or {}
        rows += len(context.get("rows", ()))
        if not context.get("unfinished") or rows >= context["page_size"]:
            break
        cursor = "&" + urlencode({"older": context["older"]})
    seconds = round(time.perf_counter() - started, 1)
    return {"answers_to_finish": answers, "seconds_to_finish": seconds} if answers > 1 else {}


def _commands(environment: dict[str, str]) -> dict[str, dict[str, object]]:
    home = Path(environment["QUATH_HOME"])
    quath, verify = ["quath_site"], ["protocol.auditor.cli", "verify"]
    key = ["--key", home / "all" / "vkey"]
    quarter = f"--from={(timezone.now() - YEAR / 4).date()}"
    commands: dict[str, list[Any]] = {
        "export": [*quath, "audit_export", home / "all"],
        "verify": [*verify, home / "all", *key],
        "export one device": [*quath, "audit_export", home / "one", "--device", device_id(7)],
        "verify one device": [*verify, home / "one", *key, "--since", home / "all" / "checkpoint"],
        "export a quarter as CSV": [*quath, "audit_export", home / "csv", "--format=csv", quarter],
        "full check": [*quath, "audit_check"],
    }
    figures: dict[str, dict[str, object]] = {}
    for name, arguments in commands.items():
        started = time.perf_counter()
        command = [sys.executable, "-c", _PEAK_OF, sys.executable, "-m", *map(str, arguments)]
        kilobytes = int(subprocess.check_output(command, env=environment))
        figures[name] = {
            "seconds": round(time.perf_counter() - started, 1),
            "peak_mb": round(kilobytes / 1024),
            "target_mb": PEAK_MB,
            "met": kilobytes / 1024 < PEAK_MB,
        }
    return figures


if __name__ == "__main__":
    sys.exit(main())
