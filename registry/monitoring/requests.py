"""What is noted about each HTTP request."""

import logging

from registry.origins import RequestOrigin

logger = logging.getLogger("quath.request")


def observe(route: str, method: str, status: int, seconds: float, origin: RequestOrigin) -> None:
    """`route` is a fixed name and never the path, which may hold a one-time link."""
    logger.debug("%s %s %s %.4f %s", method, route, status, seconds, origin.request_id)
