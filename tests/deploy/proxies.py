"""Running a real proxy on the loopback interface."""

import os
import socket
import subprocess
from contextlib import contextmanager

from tests.support.environment import program, wait_for


def edited(path, replacements):
    text = path.read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def nginx_command(folder, site):
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    # Underscores are let in, as another site's configuration might have it.
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}}\n"
        f"http {{ access_log off; underscores_in_headers on; {paths}\n{site}}}"
    )
    return [program("nginx"), "-e", "stderr", "-p", folder, "-c", folder / "nginx.conf"]


def caddy_command(folder, text):
    (folder / "Caddyfile").write_text(text)
    return [program("caddy"), "run", "--config", folder / "Caddyfile"]


@contextmanager
def running(command, folder, port):
    def is_listening():
        assert process.poll() is None, (folder / "proxy.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    homes = dict.fromkeys(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"], str(folder))
    with (folder / "proxy.log").open("w") as log:
        process = subprocess.Popen(command, env=os.environ | homes, stdout=log, stderr=log)
    try:
        wait_for(is_listening, "the proxy to start")
        yield
    finally:
        process.terminate()
        process.wait(60)
