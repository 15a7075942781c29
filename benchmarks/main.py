"""Measure the protocol. Tables go to standard error, and JSON to standard output."""

import argparse
import json
import os
import platform
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import psycopg

from benchmarks import http_rates, peer, table2, wire
from benchmarks.load import Contender, Load, compare

Row = dict[str, Any]
Rows = list[Row]
PARTS = ("memory", "wire", "http")
#: Each route of Quath's, and the peer's that it is compared with.
PEER_ROUTES = {"issue": "issue", "check": "check", "verify": "check"}
#: By route and connections.
AGAINST_PEER = {
    ("issue", 16): 2.5,
    ("issue", 64): 2.5,
    ("check", 16): 9,
    ("check", 64): 20,
    ("verify", 64): 6,
}
AGAINST_A_TENTH = 0.8


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    add = parser.add_argument
    add("--only", choices=PARTS, action="append", help="default: all that can run")
    add("--runs", type=int, default=1000, help="of each step in memory")
    add("--plot", type=Path, default=Path("build/bytes.svg"), help="default: %(default)s")
    add = parser.add_argument_group("over HTTP").add_argument
    add("--database-url", help="a PostgreSQL server to make scratch databases on")
    add("--short", action="store_true", help="only http: no large fleet, one set-up of the peer")
    add("--route", choices=PEER_ROUTES, action="append", help="default: all")
    add("--connections", type=int, action="append", help="default: 16 and 64")
    add("--devices", type=int, default=10_000, help="the large fleet has ten times as many")
    add("--turns", type=int, help="timed runs of each server; default: 7, or 3 if short")
    add("--seconds", type=float, default=3, help="of each timed run, roughly")
    add("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.short:
        arguments.only = ["http"]
    if "http" in (arguments.only or ()) and not arguments.database_url:
        parser.error("the http part needs --database-url")
    if arguments.database_url and not shutil.which("wrk"):
        parser.error("the http part needs wrk on the PATH")
    return arguments


def _over_http(options: argparse.Namespace) -> tuple[Rows, Rows]:
    url, devices, workers = options.database_url, options.devices, options.workers
    routes = options.route or list(PEER_ROUTES)
    tokens = devices * http_rates.TOKENS_A_DEVICE
    sides = {
        "peer": peer.contenders(url, tokens, workers, every_set_up=not options.short),
        "small": http_rates.contenders(url, devices, workers),
    }
    if not options.short:
        sides["large"] = http_rates.contenders(url, devices * 10, workers)
    rates, ratios = [], []
    with ExitStack() as stack:
        entered: list[tuple[str, Contender]] = []
        for side, starting in sides.items():
            wanted = [PEER_ROUTES[route] for route in routes] if side == "peer" else routes
            started = stack.enter_context(starting)
            entered += [(side, one) for one in started if one.route in wanted]
            for contender in started:
                contender.server.pause()
        # Or seeding would leave PostgreSQL writing during the first turns.
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute("CHECKPOINT")
        for connections in options.connections or (16, 64):
            load = Load(connections, options.seconds, options.turns or (3 if options.short else 7))
            best: dict[tuple[str, str], float] = defaultdict(float)
            measured = compare([contender for _, contender in entered], load)
            for (side, one), rate in zip(entered, measured, strict=True):
                row = {"server": one.name, "route": one.route, "connections": connections}
                rates.append(row | {name: round(x, 1) for name, x in rate._asdict().items()})
                best[side, one.route] = max(best[side, one.route], rate.per_second)
            ratios += [row for route in routes for row in _ratios(best, route, connections)]
    return rates, ratios


def _ratios(best: dict[tuple[str, str], float], route: str, connections: int) -> Iterator[Row]:
    for side, base, target in (
        ("small", ("peer", PEER_ROUTES[route]), AGAINST_PEER.get((route, connections))),
        ("large", ("small", route), AGAINST_A_TENTH),
    ):
        if (side, route) in best and best[base]:
            ratio = best[side, route] / best[base]
            yield {
                "route": route,
                "connections": connections,
                "of": side,
                "to": base[0],
                "ratio": round(ratio, 2),
                "target": target,
                "within_target": target and ratio >= target,
            }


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
        rates, ratios = _over_http(arguments)
        report("http", "Over HTTP, on PostgreSQL", rates)
        report("ratios", "Ratios", ratios)
    print(json.dumps(results))
    if any(row["wrong"] for row in results.get("http", ())):
        sys.exit("Some answers were wrong.")


if __name__ == "__main__":
    main()
