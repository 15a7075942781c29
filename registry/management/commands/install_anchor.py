from argparse import ArgumentParser
from typing import Any

from protocol.administrator.anchor_files import SignedAnchors
from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason
from registry.operations import anchors, server_keys


class Command(QuathCommand):
    help = "Check and store what `quath-admin anchor` printed, and rotate the server's keys again."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", metavar="FILE", help="or - for standard input")
        parser.add_argument(
            "--replace-recovery-key",
            action="store_true",
            help="the old one is lost or stolen; devices learn this one only when re-enrolled",
        )
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        signed, replace = SignedAnchors.read(options["file"]), options["replace_recovery_key"]
        keys = anchors.install(actor, signed, options["reason"], replace_recovery_key=replace)
        return {
            "recovery_key": signed.recovery_key.fingerprint.hex(),
            "epoch": signed.epoch,
            "fingerprints": server_keys.fingerprints(keys),
            "next": "Make a backup. Devices take the anchor at their next contact.",
        }
