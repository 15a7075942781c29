"""The path under which `protocol.service.middleware` was first released."""

from protocol.service.middleware import AsgiMiddleware, WsgiMiddleware

__all__ = ["AsgiMiddleware", "WsgiMiddleware"]
