"""System checks, each with an ID and the way to mend it. They run at each start."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qs, urlsplit

from django.conf import settings
from django.core import checks
from django.db import connection
from django.db.models import Count
from django.utils.module_loading import import_string

from protocol.host.addresses import is_loopback
from protocol.server.records import State
from protocol.suites import SUITES_BY_ID
from registry.audit.head import node_lock, read_head, require_no_rollback
from registry.audit.tree import Tampered
from registry.database.postgresql import requirements
from registry.errors import MasterKeyError
from registry.events.actions import Action
from registry.keys import vault
from registry.models import Client, Event
from registry.models.events import NOT_A_STAMP

TAG = "quath"
Findings = Iterator[checks.CheckMessage]


def _check(*, needs_installation: bool = False) -> Callable[[Callable[[], Findings]], None]:
    """Those that need an installation run at start, and in `check --database default`."""

    def register(find: Callable[[], Findings]) -> None:
        def run(databases: Any = None, **_: Any) -> list[checks.CheckMessage]:
            if needs_installation and not (databases and _has_tables()):
                return []
            return list(find())

        checks.register(run, TAG)

    return register


def _has_tables() -> bool:
    return Client._meta.db_table in connection.introspection.table_names()


@_check()
def _resolvers() -> Findings:
    for mode, path in settings.QUATH_PERMISSION_RESOLVERS.items():
        try:
            fault = "" if callable(import_string(path)) else "it is not a function"
        except Exception as error:
            fault = " ".join(f"{type(error).__name__}: {error}".split())
        if fault:
            yield checks.Error(
                f"The resolver {path} for permission mode {mode} cannot be used ({fault}).",
                hint="Put its module on PYTHONPATH, or correct QUATH_PERMISSION_RESOLVERS.",
                id="quath.E001",
            )


@_check()
def _address() -> Findings:
    url = urlsplit(settings.QUATH_URL)
    is_public = not is_loopback(url.hostname)
    if not is_public and not is_loopback(settings.QUATH_BIND.rpartition(":")[0]):
        yield checks.Warning(
            f"Quath listens on {settings.QUATH_BIND}, but links and credentials will say "
            f"{settings.QUATH_URL}, which other machines cannot use.",
            hint="Set QUATH_URL to the address that devices and browsers reach.",
            id="quath.W001",
        )
    if is_public and url.scheme == "http":
        yield checks.Warning(
            f"{settings.QUATH_URL} is plain HTTP, so passwords and tokens can be read on the way.",
            hint="Put a TLS proxy in front, and set QUATH_URL to its https address.",
            id="quath.W002",
        )


@_check(needs_installation=True)
def _proxy() -> Findings:
    if settings.QUATH_URL.startswith("https:") and not settings.QUATH_TRUSTED_PROXIES:
        yield checks.Warning(
            "QUATH_URL is https, but no proxy is trusted, so the console will not open.",
            hint="Put the TLS proxy's address in QUATH_TRUSTED_PROXIES.",
            id="quath.W003",
        )


@_check()
def _secrets() -> Findings:
    path = settings.QUATH_MASTER_KEY_FILE
    if not settings.QUATH_MASTER_KEY_TEXT and path.exists() and path.stat().st_mode & 0o004:
        yield checks.Warning(
            f"The master key in {path} is readable by every user.",
            hint=f"Run `chmod o= {path}`.",
            id="quath.W004",
        )
    # A key that is missing is made, or reported, at the start.
    with suppress(MasterKeyError):
        if settings.QUATH_MASTER_KEY_PKCS11 and not vault.is_wrapped():
            yield checks.Warning(
                "QUATH_MASTER_KEY_PKCS11 is set, but the master key is not wrapped.",
                hint="Run `quath rotate_master_key`, or unset the variable.",
                id="quath.W020",
            )
    if settings.DEBUG:
        yield checks.Warning(
            "Debugging is on, so error pages can show secrets.",
            hint="Unset QUATH_DEBUG.",
            id="quath.W005",
        )


@_check(needs_installation=True)
def _disabled_suites() -> Findings:
    left = (
        Client.objects.exclude(state=State.DEREGISTERED.value)
        .exclude(suite__in=[suite.id for suite in settings.QUATH_SUITES])
        .values_list("suite")
        .annotate(Count("id"))
    )
    for suite_id, count in left:
        name = SUITES_BY_ID[suite_id].name
        yield checks.Warning(
            f"{name} is disabled, so the devices that use it ({count}) cannot get tokens.",
            hint=f"Add {name} to QUATH_SUITES until they have cycled to another suite.",
            id="quath.W006",
        )


@_check(needs_installation=True)
def _rollback() -> Findings:
    try:
        with node_lock():
            require_no_rollback(read_head())
    except Tampered:
        yield checks.Warning(
            "The audit trail does not continue this node's last checkpoint. If the database has "
            "gone back in time, revoked tokens and suspended devices are accepted again.",
            hint="After a restore, stop Quath and run `quath after_restore`. "
            "Otherwise run `quath audit_check`.",
            id="quath.W007",
        )


@_check(needs_installation=True)
def _backup() -> Findings:
    events = Event.objects.filter(NOT_A_STAMP).order_by("-time")
    backup = events.filter(action=Action.SERVER_BACK_UP).first()
    if backup and events.filter(action=Action.SERVER_ROTATE_KEY, time__gt=backup.time).exists():
        yield checks.Warning(
            "The server's keys are newer than any backup. Losing them would strand every device.",
            hint="Run `quath backup FILE`.",
            id="quath.W008",
        )


@_check(needs_installation=True)
def _sqlite() -> Findings:
    if connection.vendor != "sqlite":
        return
    version = sqlite3.sqlite_version_info
    is_mended = any(version[:2] == fix[:2] and version >= fix for fix in ((3, 44, 6), (3, 50, 7)))
    if version < (3, 51, 3) and not is_mended:
        yield checks.Warning(
            f"SQLite {'.'.join(map(str, version))} has the WAL-reset bug, which in rare cases "
            "damages a database that several processes write.",
            hint="Unless your vendor has patched it, use SQLite 3.51.3 or later, 3.50.7 or "
            "3.44.6, or PostgreSQL. Keep backups.",
            id="quath.W009",
        )


@_check(needs_installation=True)
def _postgresql() -> Findings:
    if connection.vendor != "postgresql":
        return
    for name in ("fsync", "full_page_writes"):
        if requirements.setting(name) == "off":
            yield checks.Warning(
                f"PostgreSQL has {name} off, so a power cut can lose or damage what it has "
                "acknowledged, and strand devices.",
                hint="Turn it on in postgresql.conf, unless the storage makes that needless.",
                id="quath.W010",
            )
    if (encoding := requirements.setting("server_encoding")) != "UTF8":
        yield checks.Warning(
            f"The database's encoding is {encoding}, so some names cannot be stored or found.",
            hint="Dump it, and restore it into a database whose encoding is UTF8.",
            id="quath.W011",
        )
    info = connection.connection.info
    mode = info.get_parameters().get("sslmode", "prefer")
    is_meant = mode in ("require", "verify-ca") or not is_loopback(info.host)
    if connection.connection.pgconn.ssl_in_use and mode != "verify-full" and is_meant:
        yield checks.Warning(
            f"With sslmode={mode}, another machine can pose as the database.",
            hint="Put sslmode=verify-full in DATABASE_URL, and name a private authority in "
            "QUATH_CA_BUNDLE.",
            id="quath.W012",
        )


@_check()
def _broker() -> Findings:
    options = parse_qs(settings.CELERY_BROKER_URL.lower().partition("?")[2])
    asked = options.get("ssl_cert_reqs", []) + options.get("ssl_check_hostname", [])
    if set(asked) - {"required", "cert_required", "true"}:
        yield checks.Warning(
            "The broker's URL asks not to check its certificate, which is checked all the same.",
            hint="Remove that option, and name a private authority in QUATH_CA_BUNDLE.",
            id="quath.W013",
        )
