from datetime import timedelta

import pytest
import time_machine
from django.utils import timezone

from tests.support.messages import RawDevice


@pytest.fixture
def registrar(signed_in):
    return signed_in("registrar", unlocked=True)


@pytest.fixture
def online(api, register):
    """Makes a device that has done its first cycle, `days_ago`."""

    def online(name="Pump", days_ago=0, **fields):
        with time_machine.travel(timezone.now() - timedelta(days=days_ago)):
            return RawDevice(api, register(name, **fields)).cycle()

    return online
