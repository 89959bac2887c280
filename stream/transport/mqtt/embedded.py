"""A broker inside the process, for `run --broker` and the demo. It speaks MQTT 3.1.1 and keeps nothing."""

import asyncio
import contextlib
import ipaddress
import logging
import os
from collections.abc import AsyncIterator
from urllib.parse import urlsplit

from replay.errors import InputError
from stream.core.health import log
from stream.transport.mqtt.settings import (
    PASSWORD_VARIABLE,
    USERNAME_VARIABLE,
    Broker,
    EmbeddedUrl,
    MqttSettings,
)

_OWN_ADDRESSES = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@contextlib.asynccontextmanager
async def embedded_broker(address: str = "0", settings: MqttSettings | None = None) -> AsyncIterator[str]:
    """Yields the URL for this process's own clients. `address` is [HOST:]PORT, and port 0 takes a free one.

    If the settings or the environment hold a login, every client must give it.
    """
    host, port = _parse(address)
    login = Broker.at(EmbeddedUrl(_url(host, 1883)), settings or MqttSettings())
    if not (login.password or _is_loopback(host)):
        raise InputError(
            f"--broker {address} can be reached from the network, so it needs a password. Set "
            f"{USERNAME_VARIABLE} and {PASSWORD_VARIABLE}, or username and password_file under [mqtt]."
        )
    from stream.transport.mqtt.embedded_server import EmbeddedServer

    for name in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    async with EmbeddedServer(login) as server:
        try:
            # By name, each of its addresses would get another free port.
            listener = await asyncio.start_server(server.serve, host.replace("localhost", "127.0.0.1"), port)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            raise InputError(
                f"--broker {address}: cannot listen there ({cause}). Give another port, or use the broker "
                "that has this one with --mqtt."
            ) from None
        with contextlib.closing(listener):
            bound, port = listener.sockets[0].getsockname()[:2]
            who = f"the user {login.username!r}" if login.password else "anyone on this machine"
            log.info("the broker at %s is open to %s", _url(bound, port), who)
            yield EmbeddedUrl(_url(_OWN_ADDRESSES.get(bound, bound), port))


def _parse(address: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//:{address}" if address.isdigit() else f"//{address}")
        if parts.port is not None and "@" not in address and not parts.path:
            return parts.hostname or "127.0.0.1", parts.port
    # It is not quoted back: it may be a URL with a password.
    raise InputError("--broker takes PORT or HOST:PORT, such as 1883 or 0.0.0.0:1883.")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _url(host: str, port: int) -> str:
    return str(Broker(host, port))
