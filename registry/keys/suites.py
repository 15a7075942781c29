"""The suites that this installation has enabled."""

from django.conf import settings

from protocol.suites import DEFAULT_DEVICE_SUITE, Suite
from registry.errors import OperationError


def default_suite() -> Suite:
    enabled: tuple[Suite, ...] = settings.QUATH_SUITES
    return DEFAULT_DEVICE_SUITE if DEFAULT_DEVICE_SUITE in enabled else enabled[0]


def require_enabled(suite: Suite) -> Suite:
    if suite not in settings.QUATH_SUITES:
        raise OperationError(f"The suite {suite.name} is not enabled in QUATH_SUITES.", "suite")
    return suite
