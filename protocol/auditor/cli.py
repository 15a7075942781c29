"""`quath-audit`: checks an exported audit trail with neither Django nor the server."""

import argparse
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from protocol.auditor.files import read_checkpoint, read_key, verify_path
from protocol.errors import QuathError
from protocol.transparency.checkpoints import Checkpoint, VerifierKey
from protocol.transparency.exports import Verified


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    notes: list[str] = []
    try:
        key = read_key(options.key)
        since_key = read_key(options.since_key) if options.since_key else key
        since = read_checkpoint(options.since, since_key) if options.since else None
        verified = verify_path(
            options.export, key, since, progress=not options.no_progress, notes=notes
        )
    except QuathError as error:
        return _fail("\nNote: ".join([str(error), *notes]))
    except OSError as error:
        return _fail(f"cannot read {error.filename or options.export}: {error.strerror or error}")
    if options.whole and verified.scope:
        return _fail(f"this is not the whole log. It is only {verified.scope}")
    print(_report(verified, key, since), *notes, sep="\nNote: ")
    if options.key.resolve().parent == options.export.resolve():
        print("Note: the key came with the export. Compare its fingerprint with one you trust.")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="quath-audit", description=__doc__)
    verify = parser.add_subparsers(required=True, dest="command").add_parser(
        "verify", help="check an export; exit 0 only if all holds"
    )
    verify.add_argument("export", type=Path, metavar="DIR", help="an export's folder or zip file")
    verify.add_argument(
        "--key", type=Path, required=True, metavar="FILE", help="the log's vkey, as you hold it"
    )
    verify.add_argument(
        "--since",
        type=Path,
        metavar="CHECKPOINT",
        help="an earlier checkpoint: prove that the log has only grown since",
    )
    verify.add_argument(
        "--since-key", type=Path, metavar="FILE", help="its vkey, if the log's has changed since"
    )
    verify.add_argument("--whole", action="store_true", help="fail if the export is partial")
    verify.add_argument("--no-progress", action="store_true", help="show no progress bar")
    return parser


def _report(verified: Verified, key: VerifierKey, since: Checkpoint | None) -> str:
    checkpoint = verified.checkpoint
    if verified.scope:
        lines = [
            f"PARTIAL EXPORT: {verified.events:,} of the log's {checkpoint.size:,} events verify.",
            f"It is only {verified.scope}.",
            "It proves nothing about the events that it leaves out.",
        ]
    else:
        lines = [f"OK: the whole log verifies, {verified.events:,} events."]
    lines += [
        f"Log:             {checkpoint.origin}",
        f"Key fingerprint: {key.fingerprint.hex()}",
        f"Sealed:          {_time(checkpoint)}",
        f"Signed messages: {verified.signed_messages:,} verified",
    ]
    if since:
        lines.append(f"Only grew since: {_time(since)}, when it had {since.size:,} events")
    else:
        lines.append("Not checked:     that the log was never rolled back. Use --since.")
    lines += [
        f"WARNING: line {line:,} says that the log was restored, rolled back or altered, and "
        "went on under a new key. Read it."
        for line in verified.recoveries
    ]
    return "\n".join(lines)


def _time(checkpoint: Checkpoint) -> str:
    try:
        return f"{datetime.fromtimestamp(checkpoint.signed_at, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, OSError, ValueError):
        return f"Unix time {checkpoint.signed_at}"


def _fail(message: str) -> int:
    print(f"FAILED: {message}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
