"""`quath-device`."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from protocol.credentials import PREFIX
from protocol.device import bursts
from protocol.device.bodies import CHUNK_SIZE
from protocol.device.device import Device
from protocol.errors import Malformed, QuathError
from protocol.host.commands import Parser, read_text, run, timeout_from
from protocol.host.errors import Unavailable
from protocol.permissions import permissions_for
from protocol.refusals import Reason, Refusal, Refused
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import sign_request
from protocol.tokens import Token


def _device() -> Device:
    return Device(
        timeout=timeout_from("QUATH_DEVICE_TIMEOUT"),
        server_url=os.environ.get("QUATH_DEVICE_URL") or None,
    )


def _joined(arguments: list[str]) -> list[str]:
    """A credential pasted with spaces and no quotes comes in pieces, and some start with `-`."""
    flags = {"--replace", "--tpm"}
    pieces = [word for word in arguments[1:] if word not in flags]
    if arguments[:1] == ["enroll"] and "".join(pieces).lower().startswith(PREFIX):
        return ["enroll", *flags.intersection(arguments), " ".join(pieces)]
    return arguments


def _credential_text(given: str) -> str:
    if given == "-" or os.path.exists(given):  # noqa: PTH110 (Path.exists raises for long names)
        return read_text(given)
    if PREFIX in "".join(given.lower().split()):
        return given
    # What was given is not repeated, since it may be most of a private key.
    raise Malformed(f"CREDENTIAL is mistyped: it is no file, and does not start with {PREFIX!r}")


def _enroll(arguments: Namespace) -> dict[str, Any]:
    device = _device()
    text = _credential_text(arguments.credential)
    device.enroll(text, replace=arguments.replace, tpm=arguments.tpm)
    return device.status()


def _change_seal(arguments: Namespace) -> dict[str, Any]:
    arguments.change(device := _device())
    return device.status()


def _digest_of(name: str | None) -> str:
    if name is None:
        return content_digest()
    with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as file:
        return content_digest(iter(lambda: file.read(CHUNK_SIZE), b""))


def _sign(arguments: Namespace) -> str:
    # First, since a large body takes time that the signature's age must include.
    digest = _digest_of(arguments.body)
    device, content_type = _device(), arguments.content_type
    held = bursts.signing_token(device, permissions_for(arguments.permission))
    token, age = Token.from_text(held.text), device.age_of(held)
    signing = sign_request(
        token, age, arguments.method.upper(), arguments.url, digest, content_type
    )
    headers = signing.headers | ({"Content-Type": content_type} if content_type else {})
    return "\n".join(f"{name}: {value}" for name, value in headers.items())


def _cycle(arguments: Namespace) -> dict[str, Any]:
    device = _device()
    device.cycle(arguments.suite)
    return device.status()


def _status(arguments: Namespace) -> dict[str, Any]:
    device = _device()
    try:
        if arguments.check:
            device.token()
        elif bar := (known := device.status())["barred"]:
            raise Refused(Refusal(Reason[bar], b""))
        elif known["unknown_since"]:
            raise Unavailable(
                "the last answer was 401, so the server may not know this key: --check asks again"
            )
    except QuathError:
        # Whoever looks into a failure needs the status most.
        print(json.dumps(device.status(), indent=2), flush=True)
        raise
    return device.status()


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="quath-device",
        description="Keep a device's key fresh, and sign requests or get tokens with it.",
        epilog="The key file is in QUATH_DEVICE_HOME (default: ~/.local/state/quath-device).",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    enroll = commands.add_parser("enroll", help="take a credential, and cycle to a new key")
    enroll.add_argument("credential", metavar="CREDENTIAL", help="the text, a file, or - for stdin")
    enroll.add_argument("--replace", action="store_true", help="become another device")
    enroll.add_argument("--tpm", action="store_true", help="seal the key file to this machine")
    enroll.set_defaults(action=_enroll)

    seal = commands.add_parser("seal", help="seal the key file to this machine's TPM, and cycle")
    seal.set_defaults(action=_change_seal, change=Device.seal)
    unseal = commands.add_parser("unseal", help="undo that, before the board is replaced")
    unseal.set_defaults(action=_change_seal, change=Device.unseal)

    token = commands.add_parser("token", help="print a new bearer token")
    token.add_argument("--permission", metavar="CODE", help="the permission code to ask for")
    token.set_defaults(action=lambda arguments: _device().token(arguments.permission))

    sign = commands.add_parser("sign", help="print the headers of one request, for curl -H @-")
    sign.add_argument("method", metavar="METHOD")
    sign.add_argument("url", metavar="URL", help="spelled exactly as it will be sent")
    sign.add_argument("--body", metavar="FILE", help="the body, or - for stdin")
    sign.add_argument("--content-type", metavar="T", help="a Content-Type to sign and print")
    sign.add_argument("--permission", metavar="CODE", help="the permission code to ask for")
    sign.set_defaults(action=_sign)

    cycle = commands.add_parser("cycle", help="replace the key now")
    cycle.add_argument("--suite", metavar="S", help="move to a suite of the same or a higher level")
    cycle.set_defaults(action=_cycle)

    status = commands.add_parser(
        "status", help="describe the key file and the server's last answers"
    )
    status.add_argument("--check", action="store_true", help="ask the server for a token first")
    status.set_defaults(action=_status)
    return run(parser, _joined(sys.argv[1:] if argv is None else list(argv)))


if __name__ == "__main__":
    sys.exit(main())
