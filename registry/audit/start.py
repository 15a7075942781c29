"""Making the trail ready. It comes before the first event of an installation."""

from registry.audit import keys, sealer, triggers


def create_missing() -> None:
    keys.create_tag_key()
    triggers.install()
    sealer.start_log()
