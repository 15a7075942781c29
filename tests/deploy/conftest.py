import pytest

from protocol.device import Device
from tests.deploy.gates import PROXIES, gated


@pytest.fixture(scope="module", params=PROXIES)
def send(request, server, tmp_path_factory):
    with gated(request.param, tmp_path_factory.mktemp("proxy"), server.bind) as send:
        yield send


@pytest.fixture(scope="session")
def device(server, tmp_path_factory):
    server.quath("add_permission", "gate-test", "--scope", "readings:write", "--scope", "other")
    device = Device(tmp_path_factory.mktemp("device"))
    device.enroll(server.register().to_text())
    return device
