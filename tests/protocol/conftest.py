import pytest

from tests.support.memory_server import MemoryServer


@pytest.fixture
def memory():
    server = MemoryServer()
    server.store.codes["telemetry"] = ("readings:read", "readings:write")
    server.store.codes["viewer"] = ("readings:read",)
    return server


@pytest.fixture
def credential(memory):
    return memory.register()


@pytest.fixture
def home(tmp_path):
    return tmp_path / "device"


@pytest.fixture
def device(memory, credential, home):
    device = memory.device(home)
    device.enroll(credential.to_text())
    return device


@pytest.fixture
def works(memory, home):
    """Whether a new process gets a good token from what is on the disk."""
    return lambda: memory.check(memory.device(home).token()).active
