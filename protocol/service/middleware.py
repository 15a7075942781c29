"""WSGI and ASGI middleware that let in only devices with a good signature or token."""

from protocol.service.asgi import AsgiMiddleware
from protocol.service.wsgi import WsgiMiddleware

__all__ = ["AsgiMiddleware", "WsgiMiddleware"]
