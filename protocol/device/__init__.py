"""The device client, and `quath-device`."""

from protocol.device.device import Device
from protocol.host.errors import (
    DeviceError,
    InsecureTransport,
    NotEnrolled,
    StorageError,
    Unavailable,
)

__all__ = [
    "Device",
    "DeviceError",
    "InsecureTransport",
    "NotEnrolled",
    "StorageError",
    "Unavailable",
]
