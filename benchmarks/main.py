"""Measure the protocol. Tables go to standard error, and JSON to standard output."""

import argparse
import json
import os
import platform
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import psycopg

from benchmarks import http_rates, peer, table2, wire
from benchmarks.fleet import scratch_database
from benchmarks.keyed_fleet import TOKENS_A_DEVICE
from benchmarks.load import Contender, Load, compare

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
    sides = {
        "peer": (peer.contenders, devices // 10 * TOKENS_A_DEVICE),
        "small": (http_rates.contenders, devices // 10),
        "large": (http_rates.contenders, devices),
    }
    with ExitStack() as stack:
        entered: list[tuple[str, Contender]] = []
        for side, (start, size) in sides.items():
            url = stack.enter_context(scratch_database(server_url))
            entered += [(side, one) for one in stack.enter_context(start(url, size, load.workers))]
        for _, contender in entered:
            contender.server.pause()
        # Or seeding would leave PostgreSQL writing during the first turns.
        with psycopg.connect(server_url, autocommit=True) as connection:
            connection.execute("CHECKPOINT")
        measured = compare([contender for _, contender in entered], load)

    rates, best = [], dict[tuple[str, str], float]()
    for (side, contender), rate in zip(entered, measured, strict=True):
        figures = {name: round(value, 1) for name, value in rate._asdict().items()}
        rates.append({"server": contender.name, "route": contender.route} | figures)
        best[side, contender.route] = max(best.get((side, contender.route), 0), rate.per_second)
    ratios = []
    for route, target in AGAINST_PEER.items():
        for side, base, wanted in (("small", "peer", target), ("large", "small", AGAINST_A_TENTH)):
            ratio = round(best[side, route] / best[base, route], 2)
            row = {"route": route, "of": side, "to": base, "ratio": ratio, "target": wanted}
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
