"""A PostgreSQL of our own, set up in every way that Quath must not assume."""

import os
from uuid import uuid4

import psycopg
import pytest

from quath_site import databases
from tests.support.daemons import PgBouncer, Postgres
from tests.support.loopback import self_signed
from tests.support.server import Server

pytestmark = pytest.mark.once

ODD = {
    "synchronous_commit": "off",
    "default_transaction_isolation": "repeatable read",
    "extra_float_digits": "0",
    "DateStyle": "German",
    "IntervalStyle": "iso_8601",
    "standard_conforming_strings": "off",
    "fsync": "off",
    "ssl": "on",
    "ssl_cert_file": "../cert.pem",
    "ssl_key_file": "../key.pem",
}
# Outside a transaction, and often enough to reach each backend of a pool.
REPORT = f"""
import json
from django.core import checks
from registry.database.postgresql.requirements import setting
from registry.operations import installation
installation.prepare()
seen = [sorted({{setting(name) for _ in range(6)}}) for name in {list(ODD)[:6]}]
found = checks.run_checks(tags=["quath"], databases=["default"])
print(json.dumps([seen, sorted(one.id for one in found)]))
"""
SOUND = [["on"], ["read committed"], ["1"], ["ISO, DMY"], ["postgres"], ["on"]]


class OddPostgres(Postgres):
    def configure(self):
        self.certificate, key = self_signed(self.folder)
        key.chmod(0o600)
        os.chown(key, self.as_user.get("user", -1), -1)
        command = super().configure()
        with (self.folder / "data/postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in ODD.items())
        rules = self.folder / "data/pg_hba.conf"
        rules.write_text(f"host all guarded all scram-sha-256\n{rules.read_text()}")
        return command


@pytest.fixture(scope="module")
def postgres():
    with OddPostgres.running() as postgres:
        yield postgres


def new_database(postgres, options=""):
    name = f"q{uuid4().hex}"
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name} {options}")
    return f"{postgres.url.rpartition('/')[0]}/{name}"


def report(folder, url):
    return Server(folder, DATABASE_URL=url).quath("shell", "-v0", "-c", REPORT)


def test_each_session_is_put_right_and_the_rest_is_warned_of(postgres, tmp_path):
    found = report(tmp_path, f"{new_database(postgres)}?sslmode=require")
    assert found == [SOUND, ["quath.W010", "quath.W012"]]


def test_so_is_each_backend_of_a_pool(postgres, tmp_path):
    with PgBouncer.running(new_database(postgres)) as pooler:
        earlier = [psycopg.connect(pooler.url) for _ in range(3)]
        for connection in earlier:
            connection.execute("SELECT 1")
        for connection in earlier:
            connection.commit()
            connection.close()
        assert report(tmp_path, pooler.url) == [SOUND, ["quath.W010"]]


def test_latin_1_is_refused_before_anything_is_made(postgres, tmp_path):
    url = new_database(postgres, "ENCODING LATIN1 TEMPLATE template0")
    (line,) = Server(tmp_path, DATABASE_URL=url).run("migrate").stderr.splitlines()
    assert "LATIN1, and Quath needs UTF8" in line


@pytest.mark.parametrize("command", [["migrate"], ["showmigrations"], ["list_administrators"]])
def test_a_wrong_password_is_one_line(postgres, tmp_path, command):
    url = postgres.url.replace("postgres@", "guarded:hunter2@")
    result = Server(tmp_path, DATABASE_URL=url).run(*command)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert "password authentication failed" in line and "hunter2" not in line


@pytest.mark.parametrize(
    ("host", "mode", "bundle", "refusal"),
    [
        ("127.0.0.1", "require", None, None),
        ("127.0.0.1", "require", "its own", None),
        ("127.0.0.1", "require", "another", "certificate verify failed"),
        ("localhost", "require", "its own", "does not match host name"),
        ("127.0.0.1", "verify-full", "its own", None),
        ("127.0.0.1", "verify-full", None, "certificate verify failed"),
    ],
)
def test_tls(postgres, tmp_path, monkeypatch, host, mode, bundle, refusal):
    monkeypatch.setenv("HOME", str(tmp_path))
    if bundle:
        path = postgres.certificate if bundle == "its own" else self_signed(tmp_path)[0]
        monkeypatch.setenv("QUATH_CA_BUNDLE", str(path))
    url = postgres.url.replace("127.0.0.1", host)
    options = databases.from_url(f"{url}?sslmode={mode}")["OPTIONS"]
    if refusal:
        with pytest.raises(psycopg.OperationalError, match=refusal):
            psycopg.connect(url, **options)
    else:
        with psycopg.connect(url, **options) as connection:
            assert connection.pgconn.ssl_in_use
