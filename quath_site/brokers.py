"""kombu's transports, made to check the chain and the name whenever they use TLS."""

import ssl
from typing import Any

from django.conf import settings
from kombu.transport import pyamqp, redis

from registry import tls


class RedisChannel(redis.Channel):
    def _connparams(self, asynchronous: bool = False) -> dict[str, Any]:
        parameters: dict[str, Any] = super()._connparams(asynchronous)
        if self.connection.client.ssl:
            parameters |= {
                "ssl_cert_reqs": ssl.CERT_REQUIRED,
                "ssl_check_hostname": True,
                "ssl_ca_data": settings.QUATH_PRIVATE_AUTHORITIES or None,
            }
        return parameters


class Redis(redis.Transport):
    Channel = RedisChannel


class Amqp(pyamqp.Transport):
    def establish_connection(self) -> Any:
        client: Any = self.client
        given, host = client.ssl, client.hostname
        if not given:
            return super().establish_connection()
        only = given.get("ssl_ca_certs") if isinstance(given, dict) else None
        client.ssl = {
            "context": {"check_hostname": True, **tls.authorities(only)},
            "server_hostname": host or "localhost",
            # The library shakes hands itself, with a time limit.
            "do_handshake_on_connect": False,
        }
        try:
            return super().establish_connection()
        finally:
            # kombu turns `localhost` into an address, which the next try would take for the name.
            client.ssl, client.hostname = given, host


class Amqps(Amqp, pyamqp.SSLTransport):
    """For `amqps://`, which turns TLS on."""
