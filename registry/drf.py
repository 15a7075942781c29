"""The path under which `protocol.service.drf` was first released."""

from protocol.service.drf import DeviceUser, HasScopes, QuathAuthentication

__all__ = ["DeviceUser", "HasScopes", "QuathAuthentication"]
