"""A broker inside the process, on a free port of 127.0.0.1, for the demo."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any


@asynccontextmanager
async def embedded_broker() -> AsyncIterator[str]:
    """Yields its URL. It speaks MQTT 3.1.1 only, and lets in anyone on this machine."""
    from amqtt.broker import Broker

    class EmbeddedBroker(Broker):
        async def _publish_retained_messages_for_subscription(self, subscription: Any, session: Any) -> None:
            # amqtt greets each new client with the retained messages of everyone's subscriptions.
            if any(subscriber is session for subscriber, _ in self.subscriptions.get(subscription[0], ())):
                await super()._publish_retained_messages_for_subscription(subscription, session)

    for name in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    broker = EmbeddedBroker(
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
