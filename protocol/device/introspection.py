"""The path under which `protocol.service.introspection` was first released."""

from protocol.service.introspection import Identity, Introspector

__all__ = ["Identity", "Introspector"]
