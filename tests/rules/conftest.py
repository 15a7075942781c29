import pytest

from tests.rules.in_database import DatabaseServer
from tests.rules.in_memory import MemoryServer


@pytest.fixture(
    params=[
        pytest.param("memory", marks=pytest.mark.once),
        pytest.param("database", marks=pytest.mark.django_db),
    ]
)
def server(request, settings, monkeypatch):
    """Here the server is in this process, once on each store."""
    if request.param == "memory":
        return MemoryServer()
    return DatabaseServer(request.getfixturevalue("operator"), settings, monkeypatch)


@pytest.fixture
def device(server):
    return server.enrolled()
