"""Asks of a broker all that an engine will, under an id of its own."""

import contextlib
import secrets
import time
from collections.abc import Callable
from datetime import UTC, datetime

import msgspec

from stream.core.health import Health
from stream.sinks.mqtt_state import BedState
from stream.transport.mqtt import topics
from stream.transport.mqtt.connection import Connection
from stream.transport.mqtt.dial import dial, shortcomings
from stream.transport.mqtt.handshake import Refused, Will
from stream.transport.mqtt.link import STORED_SESSION_S
from stream.transport.mqtt.publisher import Publisher
from stream.transport.mqtt.session import LOSS_SHOWN_S, LOSS_TOPIC, Loss
from stream.transport.mqtt.settings import Broker
from stream.transport.mqtt.wire import Delivery, Outgoing

BED = "doctor-check"
IN_USE = "a running engine has the one connection that the broker allows this account"

#: Takes a subject, a text, and whether all is well.
Say = Callable[[str, str, bool], object]


class _Unlogged(Health):
    """Its faults are printed as findings."""

    def problem(self, reason: str, message: str, count: int = 1) -> None:
        self.problems[reason] += count


async def check_broker(broker: Broker, say: Say) -> None:
    """Raises ConnectionError if the checks cannot go on."""
    client_id, health = f"apneastream-{secrets.token_hex(4)}", _Unlogged()
    publisher = Publisher(broker, health)
    losses: list[Loss] = []

    def hear(_: Connection, deliveries: list[Delivery]) -> None:
        publisher.hear(deliveries)
        for delivery in deliveries:
            if delivery.topic == LOSS_TOPIC.encode():
                with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                    losses.append(msgspec.json.decode(delivery.payload, type=Loss))

    # If the broker names clients after their account, this is the engine's session. It must be kept whole.
    # The will only tries retain and QoS 1. Being empty, it is not kept, and its topic is no bed's.
    will = Will(f"{topics.STATUS}/doctor/will", b"")
    connection = await dial(broker, client_id, session_s=STORED_SESSION_S, will=will, receive=hear)
    borrowed = connection.terms.session_present
    try:
        qos = min(connection.terms.qos, await connection.subscribe([topics.samples_topic("+")]))
        version = "5" if connection.version_5 else "3.1.1"
        say(
            "broker",
            f"{broker} is reachable, and accepts the login and a subscription (MQTT {version})",
            True,
        )
        lacks = shortcomings(broker, connection.terms._replace(qos=qos))
        for subject, fault in ("retain", lacks["mqtt_retain"]), ("QoS 1", lacks["mqtt_qos"]):
            say(subject, fault or "allowed", fault is None)
        with contextlib.suppress(Refused):
            await connection.subscribe([LOSS_TOPIC], qos=0)
        await publisher.begin(connection)
        await publisher.send(connection, _test_records(client_id))
        await publisher.finish(connection)
        fault = health.faults.get("mqtt_discards")
        say("records", fault or f"it took a test alert and state of the bed {BED}", fault is None)
        await connection.unsubscribe([LOSS_TOPIC])
    except ConnectionError:
        if not (borrowed and connection.lost.is_set()):
            raise
        raise ConnectionError(f"{IN_USE}, and took it back. Give doctor that engine's --state") from None
    finally:
        await connection.close()
        kept = borrowed or await _end_session(broker, client_id, connection.version_5)
    _judge_session(broker, kept, losses, say)


async def _end_session(broker: Broker, client_id: str, version_5: bool) -> bool:
    """Whether the broker had kept it."""
    again = Connection(broker, client_id, version_5=version_5, session_s=STORED_SESSION_S)
    await again.open()
    await again.close(end_session=True)
    if not version_5:
        clean = Connection(broker, client_id)
        await clean.open()
        await clean.close()
    return again.terms.session_present


def _judge_session(broker: Broker, kept: bool, losses: list[Loss], say: Say) -> None:
    if not kept:
        text = f"{broker} has lost our session at once, so it keeps no samples for an engine that is away"
        say("session", text, False)
    elif losses:
        when = time.strftime("%Y-%m-%d %H:%M", time.localtime(losses[-1].noticed))
        long_ago = time.time() - losses[-1].noticed > LOSS_SHOWN_S
        say("session", f"an engine reported at {when}: {losses[-1].message}", long_ago)
    else:
        say("session", "kept over a reconnection; over a restart, Mosquitto needs persistence true", True)


def _test_records(client_id: str) -> list[Outgoing]:
    """Well formed, simulated and not firing, since whoever listens for alerts will get them."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    state = BedState(
        bed=BED, night="test", id=client_id, time=now, decided_at=0, simulated=True, engine=client_id
    )
    alert = {
        **{key: getattr(state, key) for key in ("bed", "night", "id", "time", "decided_at", "simulated")},
        "type": "alert",
        "name": "signal_lost",
        "state": "resolved",
        "priority": "low",
        "value": 0,
        "message": "A test from apneastream doctor. There is no such bed.",
    }
    state.night_ended = True
    return [
        Outgoing(topics.record_topic(BED, "alert"), msgspec.json.encode(alert)),
        Outgoing(topics.state_topic(BED), msgspec.json.encode(state)),
    ]
