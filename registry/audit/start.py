"""Making the trail ready. It comes before the first event of an installation."""

from registry.audit import sealer, triggers
from registry.keys import log_keys


def create_missing() -> None:
    log_keys.create_tag_key()
    triggers.install()
    sealer.start_log()
