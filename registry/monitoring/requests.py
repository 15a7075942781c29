"""What is noted about each HTTP request."""

import logging
from http import HTTPMethod

from registry.events.origins import RequestOrigin
from registry.monitoring.counters import counters

REQUEST_ID_HEADER = "Quath-Request-Id"

# So frequent that a line for each success would cost more than the answer, and bury the rest.
# A message's success is in the audit trail, with the same request ID.
_QUIET = frozenset({"messages", "introspect", "verify", "gate", "healthz", "readyz", "metrics"})

logger = logging.getLogger("quath.request")


def observe(route: str, method: str, status: int, seconds: float, origin: RequestOrigin) -> None:
    """`route` is a fixed name and never the path, which may hold a one-time link."""
    counters.add(route, status, seconds)
    if status < 400 and route in _QUIET:
        level = logging.DEBUG
    else:
        level = logging.INFO if status < 500 else logging.ERROR
    if logger.isEnabledFor(level):
        fields = {
            "request_id": origin.request_id,
            "source": origin.source,
            "method": method if method in HTTPMethod.__members__ else "other",
            "route": route,
            "status": status,
            "ms": round(seconds * 1000, 2),
        }
        # Made directly, since looking up the caller's line would be a third of the cost.
        extra = {"fields": fields}
        logger.handle(
            logger.makeRecord(logger.name, level, "", 0, "request", (), None, extra=extra)
        )
