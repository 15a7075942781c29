"""PostgreSQL, PgBouncer and Redis instances that a test owns, and so may crash."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg

from tests.support.environment import free_port, program, wait_for


def postgres_program(name):
    """Debian keeps these off the PATH."""
    found = Path("/usr/lib/postgresql").glob(f"*/bin/{name}")
    return max(found, key=lambda path: float(path.parts[-3]), default=None) or program(name)


class Daemon:
    #: Ends it with no chance to save anything.
    crash_signal = signal.SIGKILL

    def __init__(self):
        self.port, self.process = free_port(), None
        # Not under pytest's own folder, which only its owner may enter.
        self.folder = Path(tempfile.mkdtemp(prefix="quath-daemon-"))
        self.as_user = {"cwd": self.folder}
        if os.getuid() == 0:
            # PostgreSQL and PgBouncer refuse to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            self.as_user |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def start(self):
        def has_started():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            return self.answers()

        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, **self.as_user)
        wait_for(has_started, f"{self.command[0]} to start")
        return self

    def answers(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def crash(self):
        self.process.send_signal(self.crash_signal)
        self.process.wait(60)

    @classmethod
    @contextmanager
    def running(cls, *arguments):
        daemon = cls()
        try:
            daemon.command = daemon.configure(*arguments)
            yield daemon.start()
        finally:
            if daemon.process:
                daemon.crash()
            shutil.rmtree(daemon.folder)


class Postgres(Daemon):
    # An immediate shutdown: no checkpoint, and recovery from the log at the next start.
    crash_signal = signal.SIGQUIT

    def configure(self):
        self.url = f"postgres://postgres@127.0.0.1:{self.port}/postgres"
        options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        initdb = [postgres_program("initdb"), "-D", "data", *options]
        subprocess.run(initdb, check=True, capture_output=True, **self.as_user)
        options = ["-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        return [postgres_program("postgres"), "-D", "data", *options]

    def answers(self):
        try:
            psycopg.connect(self.url).close()
        except psycopg.OperationalError:
            return False
        return True


class PgBouncer(Daemon):
    def configure(self, database_url):
        """So few backends that a client's statements keep landing on different ones."""
        target = urlsplit(database_url)
        self.url = f"postgres://postgres@127.0.0.1:{self.port}{target.path}"
        files = {
            "users": '"postgres" ""\n',
            "pgbouncer.ini": f"[databases]\n* = host=127.0.0.1 port={target.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = trust\nauth_file = users\npool_mode = transaction\n"
            "default_pool_size = 3\nserver_round_robin = 1\nserver_login_retry = 1\n"
            "server_reset_query = DISCARD ALL\nserver_reset_query_always = 1\n",
        }
        for name, text in files.items():
            (self.folder / name).write_text(text)
            (self.folder / name).chmod(0o644)
        return [program("pgbouncer"), "pgbouncer.ini"]


class Redis(Daemon):
    def configure(self):
        self.url = f"redis://127.0.0.1:{self.port}/0"
        return [
            program("redis-server"),
            "--bind",
            "127.0.0.1",
            "--port",
            str(self.port),
            "--save",
            "",
        ]
