"""Each bed's firing alerts, retained on `apneastream/<bed>/state`.

The state follows the engine, not the records that wait for the broker, so it is right as soon as a
connection is back.
"""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import msgspec

from stream.core.alerts import priority_of, urgency
from stream.core.health import log
from stream.core.messages import Night, Output, Record
from stream.sinks.base import Sink
from stream.transport.mqtt import topics
from stream.transport.mqtt.handshake import Refused
from stream.transport.mqtt.link import MqttLink
from stream.transport.mqtt.wire import Delivery

#: An ended night may go on, with its alerts still firing. So many of them are remembered.
MAX_ENDED_NIGHTS = 10_000


class BedState(msgspec.Struct, kw_only=True):
    """The payload."""

    type: str = "state"
    bed: str
    night: str
    id: str
    time: str
    decided_at: float
    simulated: bool = False
    #: The client id of the engine that speaks for the bed.
    engine: str
    #: False from a replay.
    live: bool = False
    night_ended: bool = False
    alerts: list[dict[str, Any]] = []
    #: What was firing when the night ended. Nothing has shown these to be over.
    unresolved: list[dict[str, Any]] = []


@dataclass
class _NightAlerts:
    night: Night
    decided_at: float = 0.0
    firing: dict[str, Record] = field(default_factory=dict)
    #: After a crash, older records come again.
    seen: set[str] = field(default_factory=set)
    resolved: set[str] = field(default_factory=set)

    def inherit(self, unresolved: Sequence[Record]) -> None:
        """What was firing when this night ended, in an earlier run."""
        for alert in unresolved:
            if alert["name"] not in self.firing and alert["name"] not in self.resolved:
                self.take(alert)

    def take(self, alert: Record) -> bool:
        if alert["id"] in self.seen:
            return False
        self.seen.add(alert["id"])
        self.decided_at = max(self.decided_at, alert["decided_at"])
        if alert["state"] == "firing":
            self.firing[alert["name"]] = {**alert, "priority": priority_of(alert)}
        else:
            self.firing.pop(alert["name"], None)
            self.resolved.add(alert["name"])
        return True


class StateSink(Sink):
    name = "mqtt_state"

    def __init__(self, link: MqttLink, live: bool = True) -> None:
        self._link = link
        self._live = live
        #: In a replay: the beds whose state is a live engine's.
        self._taken: set[str] = set()
        self._open: dict[str, _NightAlerts] = {}
        self._ended: dict[tuple[str, str], _NightAlerts] = {}
        self._changed: dict[str, _NightAlerts] = {}
        self._started = not live
        self._starting: asyncio.Task[None] | None = None

    async def open(self) -> None:
        if self._live:
            self._starting = asyncio.create_task(self._start(), name="mqtt state")

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        alerts = self._begin(night)
        for record in records:
            if record["type"] == "alert":
                alerts.take(record)

    async def write(self, outputs: Sequence[Output]) -> None:
        for night, frame, records in outputs:
            alerts = self._open.get(night.bed)
            if alerts is None or alerts.night.id != night.id:
                alerts = self._begin(night)
            for record in records:
                if record["type"] == "alert" and alerts.take(record):
                    self._changed[night.bed] = alerts
            if frame.final:
                alerts.decided_at = max(alerts.decided_at, frame.end)
                self._changed[night.bed] = alerts
                self._put_away(self._open.pop(night.bed))
        if not self._live:
            await self._leave_live_beds_alone()
        if self._changed and self._started:
            self._publish_changes()

    async def _leave_live_beds_alone(self) -> None:
        """A recording under a live bed's name must not clear that sleeper's alerts."""
        for bed in self._changed.keys() - self._taken:
            with contextlib.suppress(ConnectionError, msgspec.DecodeError, UnicodeDecodeError):
                for delivery in await self._link.retained(topics.state_topic(bed)):
                    state = msgspec.json.decode(delivery.payload, type=BedState)
                    if state.live and (state.unresolved or not state.night_ended):
                        log.warning("bed %r is also live, so its retained state is left as it is", bed)
                        self._taken.add(bed)
        for bed in self._taken:
            self._changed.pop(bed, None)

    async def close(self) -> None:
        if self._starting is not None:
            self._starting.cancel()
            await asyncio.wait([self._starting])

    def _begin(self, night: Night) -> _NightAlerts:
        if night.bed in self._open:  # A recovery may go back to the night before.
            self._put_away(self._open[night.bed])
        alerts = self._ended.pop((night.bed, night.id), None) or _NightAlerts(night)
        alerts.night = night
        self._open[night.bed] = self._changed[night.bed] = alerts
        return alerts

    def _put_away(self, alerts: _NightAlerts) -> None:
        if alerts.firing:
            self._ended[alerts.night.bed, alerts.night.id] = alerts
        if len(self._ended) > MAX_ENDED_NIGHTS:
            del self._ended[next(iter(self._ended))]

    def _publish_changes(self) -> None:
        changed, self._changed = self._changed, {}
        for bed, alerts in changed.items():
            night, ended = alerts.night, bed not in self._open
            firing = sorted(alerts.firing.values(), key=urgency)
            when = datetime.fromtimestamp(night.start + alerts.decided_at, UTC)
            state = BedState(
                bed=bed,
                night=night.id,
                id=f"{bed}/{night.id}/state/{alerts.decided_at:g}/{'+'.join(alerts.firing)}{'/end' * ended}",
                time=when.isoformat(timespec="milliseconds"),
                decided_at=alerts.decided_at,
                simulated=night.simulated,
                engine=self._link.client_id,
                live=self._live,
                night_ended=ended,
                alerts=[] if ended else firing,
                unresolved=firing if ended else [],
            )
            self._retain(state)

    def _retain(self, state: BedState) -> None:
        # An ended bed may pass to another worker, whose state must not be overwritten after a reconnection.
        standing = self._live and not state.night_ended
        self._link.retain(topics.state_topic(state.bed), msgspec.json.encode(state), standing)

    async def _start(self) -> None:
        await self._link.recovered.wait()
        for delivery in await self._left_by_last_run():
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError, KeyError):
                state = msgspec.json.decode(delivery.payload, type=BedState)
                if state.engine == self._link.client_id:
                    self._take_over(state)
        self._started = True
        self._publish_changes()

    async def _left_by_last_run(self) -> list[Delivery]:
        while self._link.has_earlier_runs:
            await self._link.connected()
            try:
                return await self._link.retained(topics.state_topic("+"))
            except Refused:
                break
            except ConnectionError:
                continue
        return []

    def _take_over(self, state: BedState) -> None:
        alerts = self._open.get(state.bed)
        if alerts is None and not state.night_ended:
            # That run ended the night while the broker was away, or was killed before it could say so.
            state.night_ended, state.alerts, state.unresolved = True, [], state.alerts
            state.id += "/end"
            self._retain(state)
        if alerts is not None and alerts.night.id == state.night:
            alerts.inherit(state.unresolved)
        elif state.unresolved and (state.bed, state.night) not in self._ended:
            ended = _NightAlerts(Night(state.bed, state.night, 0.0, "", state.simulated))
            ended.inherit(state.unresolved)
            self._put_away(ended)
