from tests.rules.conftest import server  # noqa: F401
