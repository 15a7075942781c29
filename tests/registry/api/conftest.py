from tests.support.loop import loop  # noqa: F401
