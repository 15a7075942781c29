"""Django's settings for each kind of database."""

import os
import re
import ssl
import warnings
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import environ

from quath_site.environment import text, url_with_scheme


def from_url(url: str) -> dict[str, Any]:
    url_with_scheme("postgres", "postgresql", "sqlite")(url)
    with warnings.catch_warnings(action="error"):
        config: dict[str, Any] = environ.Env.db_url_config(url)
    if not config.get("NAME") or config["NAME"] == ":memory:":
        raise ValueError
    if url.startswith("sqlite"):
        return sqlite(Path(config["NAME"]))
    # A bare / in the password ends the host early, and errors would quote the rest.
    if re.search("@.*/", urlsplit(url).path):
        raise ValueError
    config["OPTIONS"] = _verifying(config.get("OPTIONS", {}))
    # A database that stops answering must become a 503, not a request that hangs.
    options = {"connect_timeout": 5, "tcp_user_timeout": 15_000, "keepalives_idle": 30}
    return config | {
        "ENGINE": "registry.database.postgresql",
        "OPTIONS": options | config["OPTIONS"],
        "CONN_MAX_AGE": None,
        "CONN_HEALTH_CHECKS": True,
        # They would not survive PgBouncer's transaction mode.
        "DISABLE_SERVER_SIDE_CURSORS": True,
    }


def _verifying(options: dict[str, Any]) -> dict[str, Any]:
    """To libpq, `require` checks nothing, and databases with self-made certificates rely on it.

    So it means `verify-full` only once QUATH_CA_BUNDLE says whom to trust.
    """
    mode, bundle = options.get("sslmode", os.environ.get("PGSSLMODE")), text("QUATH_CA_BUNDLE")
    if bundle and mode in ("require", "verify-ca"):
        mode = "verify-full"
    if mode != "verify-full":
        return options
    own_file = os.path.expanduser("~/.postgresql/root.crt")  # noqa: PTH111
    if "PGSSLROOTCERT" in os.environ or os.access(own_file, os.R_OK):
        return options | {"sslmode": mode}
    # libpq's own `system` looks where its wheel was built.
    authorities = bundle or ssl.get_default_verify_paths().cafile or "system"
    return {"sslrootcert": authorities} | options | {"sslmode": mode}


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
