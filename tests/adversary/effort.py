"""How hard the searches try: seeded and quick, unless `scripts/verify` asks for the long mode."""

import os

from hypothesis import HealthCheck, settings

LONG = os.environ.get("TEST_EFFORT") == "long"


def effort(quick, long, **options):
    """Hypothesis settings with that many examples. Only the long mode tries new ones each run."""
    return settings(
        max_examples=long if LONG else quick,
        derandomize=not LONG,
        database=None,
        deadline=None,
        print_blob=True,
        suppress_health_check=list(HealthCheck),
        **options,
    )
