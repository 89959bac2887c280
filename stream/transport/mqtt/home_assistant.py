"""Home Assistant's MQTT discovery: each bed becomes a device with sensors that read our own topics."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from stream.core.alerts import ALERTS
from stream.core.frame import EPOCH_S
from stream.core.messages import Record
from stream.transport.mqtt import topics
from stream.transport.mqtt.wire import Outgoing

PREFIX = "homeassistant"
# Index records come every 30 s. Without them, the last figures must not pass for present ones.
STALE_AFTER_S = 180
# Index field: name and unit.
SENSORS = {
    "ahi": ("AHI", "events/h"),
    "hourly_rate": ("Events in the last hour", "events/h"),
    "odi3": ("ODI 3%", "events/h"),
    "t90": ("Time below 90% SpO2", "%"),
    "spo2_nadir": ("Lowest SpO2", "%"),
    "valid_hours": ("Valid signal", "h"),
    "severity": ("Severity", None),
}


def device_id(bed: str) -> str:
    """An id in Home Assistant's small alphabet. The hash keeps "bed 1" and "bed.1" apart."""
    digest = hashlib.sha256(bed.encode()).hexdigest()[:8]
    return f"apneastream_{re.sub(r'[^A-Za-z0-9]+', '_', bed)}_{digest}"


def alert_topic(bed: str, name: str) -> str:
    return f"{topics.ROOT}/{bed}/alert_state/{name}"


class Discovery:
    """Adds retained messages for Home Assistant to the records that go out."""

    def __init__(self) -> None:
        self._announced: set[str] = set()
        self._alert_states: dict[str, dict[str, str]] = {}

    def forget(self) -> None:
        """Announce every bed again, for a broker that may have restarted without its retained messages."""
        self._announced.clear()

    def messages(self, records: Sequence[Record]) -> list[Outgoing]:
        messages = []
        for record in records:
            bed = record["bed"]
            states = self._alert_states.setdefault(bed, {})
            changed: dict[str, str] = {}
            if bed not in self._announced:
                self._announced.add(bed)
                messages += self._configs(bed, bool(record.get("simulated")))
                changed |= states
            if record["type"] == "alert" and record["name"] in ALERTS:
                changed[record["name"]] = record["state"]
            elif record["type"] == "index" and record.get("final"):
                # Unknown rather than resolved: a night often ends because a sensor came off.
                changed = dict.fromkeys(ALERTS, "None")
                self._announced.remove(bed)
                del self._alert_states[bed]
            elif record["type"] == "index" and record["decided_at"] <= EPOCH_S:
                # Only at a night's start: after a restart, the broker knows better than we do what is firing.
                changed |= {name: "resolved" for name in ALERTS if name not in states}
            states |= changed
            messages += [
                Outgoing(alert_topic(bed, name), state.encode(), True) for name, state in changed.items()
            ]
        return messages

    def _configs(self, bed: str, simulated: bool) -> list[Outgoing]:
        device = device_id(bed)
        shared = {
            "availability_topic": topics.STATUS,
            "device": {
                "identifiers": [device],
                "name": f"{bed} (simulated)" if simulated else bed,
                "manufacturer": "apneastream",
                "model": "Research and screening aid, not a medical device",
            },
        }

        def config(component: str, key: str, **fields: Any) -> Outgoing:
            payload = msgspec.json.encode({"unique_id": f"{device}_{key}", **fields, **shared})
            return Outgoing(f"{PREFIX}/{component}/{device}/{key}/config", payload, True)

        sensors = [
            config(
                "sensor",
                key,
                name=name,
                state_topic=topics.record_topic(bed, "index"),
                # A null renders as None, which Home Assistant shows as unknown.
                value_template=f"{{{{ value_json.get('{key}') }}}}",
                expire_after=STALE_AFTER_S,
                **({"unit_of_measurement": unit, "state_class": "measurement"} if unit else {}),
            )
            for key, (name, unit) in SENSORS.items()
        ]
        return sensors + [
            config(
                "binary_sensor",
                key,
                name=alert.entity,
                state_topic=alert_topic(bed, key),
                device_class="problem",
                payload_on="firing",
                payload_off="resolved",
            )
            for key, alert in ALERTS.items()
        ]
