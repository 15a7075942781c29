"""Measure the protocol. Tables go to standard error, and JSON to standard output."""

import argparse
import json
import os
import platform
import sys
from pathlib import Path
from typing import Any

from benchmarks import http_rates, peer, table2, wire
from benchmarks.fleet import scratch_database
from benchmarks.keyed_fleet import TOKENS_A_DEVICE
from benchmarks.load import Load

Rows = list[dict[str, Any]]
PARTS = ("memory", "wire", "http")
AGAINST_PEER = {"issue": 3, "check": 15}
AGAINST_A_TENTH = 0.8


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    add, load = parser.add_argument, Load()
    add("--only", choices=PARTS, action="append", help="default: all that can run")
    add("--runs", type=int, default=1000, help="of each step in memory")
    add("--plot", type=Path, default=Path("build/bytes.svg"), help="default: %(default)s")
    add("--database-url", help="a PostgreSQL server to make scratch databases on, for `http`")
    add("--devices", type=int, default=100_000, help="in the large fleet; the small has a tenth")
    add("--workers", type=int, default=load.workers)
    add("--connections", type=int, default=load.connections)
    add("--seconds", type=float, default=load.seconds, help="of each timed run")
    arguments = parser.parse_args()
    if "http" in (arguments.only or ()) and not arguments.database_url:
        parser.error("the http part needs --database-url")
    return arguments


def _over_http(server_url: str, devices: int, load: Load) -> tuple[Rows, Rows]:
    """One server at a time, so that none is slowed by another's background work."""
    small = devices // 10
    with scratch_database(server_url) as url:
        theirs = peer.rates(url, small * TOKENS_A_DEVICE, load)
    ours = {}
    for size in (small, devices):
        with scratch_database(server_url) as url:
            ours[size] = http_rates.rates(url, size, load)

    servers = [("django-oauth-toolkit", small, theirs), *(("Quath", *one) for one in ours.items())]
    rates = [
        {"server": server, "tokens": size * TOKENS_A_DEVICE, "route": route}
        | {name: round(value, 1) for name, value in rate._asdict().items()}
        for server, size, by_route in servers
        for route, rate in by_route.items()
    ]
    ratios = []
    for route, target in AGAINST_PEER.items():
        for name, rate, base, wanted in (
            ("against the peer", ours[small][route], theirs[route], target),
            (
                "large fleet against small",
                ours[devices][route],
                ours[small][route],
                AGAINST_A_TENTH,
            ),
        ):
            ratio = round(rate.per_second / base.per_second, 2)
            row = {"route": route, "comparison": name, "ratio": ratio, "target": wanted}
            ratios.append(row | {"within_target": ratio >= wanted})
    return rates, ratios


def _print_table(title: str, rows: Rows) -> None:
    lines = [[name.replace("_", " ") for name in rows[0]]]
    lines += [[str(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{title}", file=sys.stderr)
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip(), file=sys.stderr)


def main() -> None:
    arguments = _arguments()
    parts = arguments.only or PARTS
    machine = {"cores": os.cpu_count(), "python": platform.python_version()}
    results: dict[str, Any] = {"machine": machine}

    def report(name: str, title: str, rows: Rows) -> None:
        results[name] = rows
        _print_table(title, rows)

    if "memory" in parts:
        report("memory", f"In memory, {arguments.runs} runs", table2.measure(arguments.runs))
    if "wire" in parts:
        report("wire", f"Bytes, with a plot in {arguments.plot}", wire.measure())
        arguments.plot.parent.mkdir(parents=True, exist_ok=True)
        wire.plot(results["wire"], arguments.plot)
    if "http" in parts and not arguments.database_url:
        print("\nNothing was measured over HTTP: that needs --database-url.", file=sys.stderr)
    elif "http" in parts:
        load = Load(arguments.workers, arguments.connections, arguments.seconds)
        rates, ratios = _over_http(arguments.database_url, arguments.devices, load)
        report("http", "Over HTTP, on PostgreSQL", rates)
        report("ratios", "Ratios", ratios)
    print(json.dumps(results))


if __name__ == "__main__":
    main()
