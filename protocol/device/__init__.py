"""The I/O of those who are not the server: key files, HTTP and command lines."""

from protocol.device.device import Device
from protocol.device.errors import (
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
