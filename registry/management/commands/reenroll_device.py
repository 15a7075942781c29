import json
from argparse import ArgumentParser
from typing import Any

from django.conf import settings

from registry.errors import OperationError
from registry.events.actors import Actor
from registry.management.devices import DeviceCommand, chosen_suite, refuse_if_any
from registry.management.signers import unlock_by_password
from registry.models import Client
from registry.operations import enrolment


class Command(DeviceCommand):
    help = "Give devices new credentials, one JSON line each. Their old keys and tokens stop."
    final = True

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument(
            "--signer",
            required=True,
            metavar="NAME",
            help="an Owner or Registrar, whose password is asked for or read from standard input",
        )
        parser.add_argument("--suite", help="of the new key, if it is to change")

    def run(self, actor: Actor, **options: Any) -> None:
        if options["ids_from"] == "-":
            raise OperationError("Standard input is for the password: put the IDs in a file.")
        if not (settings.QUATH_URL_IS_SET or settings.QUATH_URL_RECORD.exists()):
            raise OperationError(
                "Credentials carry the server's address, and none is known. "
                "Set QUATH_URL, or run `quath serve` first."
            )
        ids, suite = self.chosen(options), chosen_suite(options)
        signer, failures = unlock_by_password(options["signer"], "use `quath-admin reenroll`"), []
        for client_id in ids:
            client = Client.objects.get(id=client_id)
            try:
                credential = enrolment.reenroll(actor, signer, client, options["reason"], suite)
            except OperationError as error:
                failures.append(f"{client.name}: {error}")
                continue
            # At once, since this is the only copy.
            line = {"id": str(client.id), "name": client.name, "credential": credential.to_text()}
            self.stdout.write(json.dumps(line))
            self.stdout.flush()
        refuse_if_any(failures, len(ids), len(ids) - len(failures))
