"""Django's settings for each kind of database."""

import warnings
from pathlib import Path
from typing import Any

import environ

from quath_site.environment import url_with_scheme


def from_url(url: str) -> dict[str, Any]:
    url_with_scheme("postgres", "postgresql", "sqlite")(url)
    with warnings.catch_warnings(action="error"):
        config: dict[str, Any] = environ.Env.db_url_config(url)
    if not config.get("NAME") or config["NAME"] == ":memory:":
        raise ValueError
    if url.startswith("sqlite"):
        return sqlite(Path(config["NAME"]))
    # A database that stops answering must become a 503, not a request that hangs.
    options = {"connect_timeout": 5, "tcp_user_timeout": 15_000, "keepalives_idle": 30}
    return config | {
        "ENGINE": "registry.database.postgresql",
        "OPTIONS": options | config.get("OPTIONS", {}),
        "CONN_MAX_AGE": None,
        "CONN_HEALTH_CHECKS": True,
        # They would not survive PgBouncer's transaction mode.
        "DISABLE_SERVER_SIDE_CURSORS": True,
    }


def sqlite(path: Path) -> dict[str, Any]:
    return {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": str(path),
        "CONN_MAX_AGE": None,
        "OPTIONS": {
            "transaction_mode": "IMMEDIATE",
            "timeout": 20,
            # FULL, because an answer promises that its change survives a power cut.
            "init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL",
        },
    }
