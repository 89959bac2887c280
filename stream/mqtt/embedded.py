"""A broker inside the process, on a free port of 127.0.0.1, for the demo."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[str]:
    """Yields its URL. It speaks MQTT 3.1.1 only, and lets in anyone on this machine."""
    from amqtt.broker import Broker

    for name in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    try:
        yield f"mqtt://{address}"
    finally:
        await broker.shutdown()
