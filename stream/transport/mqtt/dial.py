"""Finding the best connection that a broker will give."""

import contextlib
from collections.abc import Awaitable, Callable

from stream.transport.mqtt.connection import ANSWER_TIMEOUT_S, Connection, Receive
from stream.transport.mqtt.handshake import NoHandshake, Terms, Will, WrongVersion
from stream.transport.mqtt.settings import Broker

# A broker without MQTT 5 may meet it with silence.
VERSION_5_PATIENCE_S = 5.0


async def dial(
    broker: Broker,
    client_id: str,
    *,
    session_s: int = 0,
    lasting_id: bool = True,
    will: Will | None = None,
    receive: Receive | None = None,
    version_5: bool = True,
) -> Connection:
    """An open connection, by MQTT 5 if possible. Its `terms` show a broker that lacks retain or QoS 1."""

    async def attempt(five: bool, will: Will | None) -> Connection:
        # A 3.1.1 session never expires, so none is left behind under an id that will not come back.
        kept_s = session_s if five or lasting_id else 0
        connection = Connection(
            broker, client_id, version_5=five, session_s=kept_s, will=will, receive=receive
        )
        await connection.open(VERSION_5_PATIENCE_S if five else ANSWER_TIMEOUT_S)
        return connection

    if version_5 and broker.may_have_version_5:
        with contextlib.suppress(NoHandshake):
            return await _with_best_will(lambda will: attempt(True, will), will)
    return await _with_best_will(lambda will: attempt(False, will), will)


async def _with_best_will(
    attempt: Callable[[Will | None], Awaitable[Connection]], will: Will | None
) -> Connection:
    """A broker without retain or QoS 1 refuses a will that uses them. Under 3.1.1 it gives no other sign."""
    try:
        return await attempt(will)
    except NoHandshake as error:
        if will is None or isinstance(error, WrongVersion):
            raise
        for retain, qos in (False, 1), (True, 0), (False, 0):
            lesser = will._replace(retain=retain, qos=qos)
            with contextlib.suppress(NoHandshake):
                connection = await attempt(lesser)
                break
        else:
            raise
    if not connection.version_5:
        await connection.close()
        with contextlib.suppress(NoHandshake):  # It may only have been starting up.
            return await attempt(will)
        connection = await attempt(lesser)
        connection.terms = connection.terms._replace(retain=retain, qos=qos)
    return connection


def shortcomings(broker: Broker, terms: Terms) -> dict[str, str | None]:
    """The faults that these terms mean, by name. None for one that is absent."""
    no_retain = (
        f"{broker} refuses retain, so a late subscriber sees no status, state or index; "
        "allow retained messages (in Mosquitto, retain_available true)"
    )
    no_qos = (
        f"{broker} refuses QoS 1, so samples and records can be lost unnoticed; "
        "allow QoS 1 (in Mosquitto, max_qos 1 or 2)"
    )
    return {"mqtt_retain": None if terms.retain else no_retain, "mqtt_qos": None if terms.qos else no_qos}
