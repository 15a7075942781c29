"""How long a list takes to import, and how long a stamp must wait meanwhile.

    python -m benchmarks.bulk [--devices 1000] [--fleet 100000] [--database-url URL]

The import is the whole command: start-up, reading, signing, QR labels, the ZIP and the commit.
"""

import json
import subprocess
import sys
import time
import zipfile
from argparse import ArgumentParser
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from threading import Event
from typing import Any

from django.db import connection

from benchmarks.fleet import scratch_installation, seed
from protocol.administrator.holder import generate_key
from protocol.client import stamp_machine
from protocol.credentials import Credential
from protocol.host.timing import Deadline
from protocol.suites import DEFAULT_ADMINISTRATOR_SUITE

TARGET_DEVICES, TARGET_SECONDS = 1000, 15


class Stamper:
    """One device that stamps ten times a second. A stamp that fails ends the benchmark."""

    def __init__(self, credential: Credential) -> None:
        self._credential, self._times = credential, count()

    def during(self, work: Callable[[], object]) -> dict[str, float]:
        done = Event()
        with ThreadPoolExecutor(1) as pool:
            waits, start = pool.submit(self._stamp_until, done), time.perf_counter()
            try:
                work()
            finally:
                seconds = time.perf_counter() - start
                done.set()
            return {
                "seconds": round(seconds, 2),
                "stamps_meanwhile": len(waits.result()),
                "slowest_stamp_seconds": round(max(waits.result(), default=0), 3),
            }

    def _stamp_until(self, done: Event) -> list[float]:
        from registry.events.origins import new_origin
        from registry.keys import server_keys
        from registry.operations import messages

        key, waits = self._credential.private_key, []
        server_key = server_keys.current_key(key.suite)
        while not done.wait(0.1):
            machine = stamp_machine(self._credential.client_id, key, next(self._times), server_key)
            start = time.perf_counter()
            machine.run(lambda data: messages.answer(key.suite, data, new_origin()).data)
            waits.append(time.perf_counter() - start)
        connection.close()
        return waits


def measure(environment: dict[str, str], devices: int) -> dict[str, Any]:
    from registry.bulk import delivery
    from registry.events.actors import operator_actor
    from registry.keys.signers import Signer
    from registry.models import Client, Group
    from registry.models.batches import Batch
    from registry.operations import administrators, batches, enrolment
    from registry.store.changes import Description

    home, actor = Path(environment["QUATH_HOME"]), operator_actor()
    key = generate_key(home / "line", DEFAULT_ADMINISTRATOR_SUITE, Deadline(60))
    signer = Signer(administrators.add_key_holder(actor, "line", key.public_key).id, key)
    Group.objects.create(name="busy", first_cycle=False, stamps_per_minute=10_000)
    stamper = Stamper(enrolment.register(actor, signer, Description("Stamper", group="busy")))

    rows = (f"Infusion pump {n},B{n:07},IP-9,Ward {n % 40}\n" for n in range(devices))
    (home / "list.csv").write_text("name,serial,model,location\n" + "".join(rows))
    command = [sys.executable, "-m", "quath_site", "import_devices", str(home / "list.csv")]
    command += ["--key-home", str(home / "line"), "--out", str(home / "out.zip")]
    environment = environment | {"QUATH_URL": "https://auth.example.org"}
    imported = stamper.during(
        lambda: subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    )

    def pack(batch: Batch, issued: Any) -> None:
        delivery.archive(batch, delivery.labels(issued))

    reissued = stamper.during(lambda: batches.reissue(actor, signer, Batch.objects.get(), "", pack))

    with zipfile.ZipFile(home / "out.zip") as archive:
        files = sum(name.startswith("credentials/") for name in archive.namelist())
    if not devices == files == Client.objects.filter(reenrolments=1).count():
        raise RuntimeError("some devices were not imported, or not reissued")
    return {"import": imported, "reissue": reissued}


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=TARGET_DEVICES, help="rows in the list")
    parser.add_argument("--fleet", type=int, default=100_000, help="devices that are there already")
    parser.add_argument("--database-url", help="a PostgreSQL server, for a scratch database")
    options = parser.parse_args()
    with scratch_installation(options.database_url) as environment:
        seed(options.fleet)
        figures = measure(environment, options.devices)
        sizes = {"database": connection.vendor, "fleet": options.fleet, "devices": options.devices}
    if options.devices == TARGET_DEVICES:
        met = figures["import"]["seconds"] < TARGET_SECONDS
        figures["import"] |= {"target_seconds": TARGET_SECONDS, "met": met}
    print(json.dumps(sizes | figures, indent=2))


if __name__ == "__main__":
    main()
