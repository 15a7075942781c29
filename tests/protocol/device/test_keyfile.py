"""fixtures/version-1.json was written by release 1.0.0. Never remake it: devices hold its like."""

import json
import shutil
from pathlib import Path

import pytest

from protocol.device import Unavailable
from protocol.device.keyfile import KeyFile
from protocol.encoding import from_base64url
from protocol.messages import parse_request
from protocol.suites import SUITES

pytestmark = pytest.mark.once
FIXTURE = Path(__file__).parent / "fixtures" / "version-1.json"


def test_a_version_1_key_file_carries_on_where_it_stopped(memory, tmp_path):
    shutil.copyfile(FIXTURE, tmp_path / "device.json")
    device = memory.device(tmp_path, attempts=1)
    assert device.status()["id"] == "060cc1f3-071d-4afb-9f73-7996185a639b"
    assert device.status()["key_fingerprint"].startswith("3b64d31d114a768f")

    # This server has never heard of the device, which leaves its requests to be looked at.
    with pytest.raises(Unavailable, match="401"):
        device.token()
    cycle, stamp = (request.content for request in memory.requests)
    stored = json.loads(FIXTURE.read_text())["enrolments"][0]["pending"][0]["request"]
    assert cycle == from_base64url(stored)
    request = parse_request(SUITES["ml-dsa-44"], stamp)
    request.verify(KeyFile.read(FIXTURE).enrolments[0].key.public_key)
    assert request.preview.protocol_time == 1


@pytest.mark.parametrize("junk", [7, [], {"reason": ["LATER"]}])
def test_a_fault_in_the_last_contacts_costs_no_key(device, home, works, junk):
    document = json.loads((home / "device.json").read_text())
    document["enrolments"][0] |= {"last_success": junk, "last_refusal": junk}
    (home / "device.json").write_text(json.dumps(document))
    assert device.status()["last_refusal"] is None
    assert works()
