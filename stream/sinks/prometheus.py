"""Prometheus metrics: each bed's latest figures, and the engine's own health.

`write` only keeps references. Numbers are picked out and formatted during a scrape, a slice at a
time, so that scoring goes on between the slices. An unknown value is an absent series.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from prometheus_client import ProcessCollector, generate_latest

from stream.core.alerts import ALERTS
from stream.core.frame import Frame
from stream.core.messages import Night, Output, Record
from stream.sinks.base import Sink

if TYPE_CHECKING:
    from stream.engine.engine import Engine

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PREFIX = "apneastream_"
# Long enough for any ordinary scrape interval to see a night's final figures.
LINGER_S = 300.0
BEDS_PER_SLICE = 50
# A scrape rests this many times as long as it works, so it takes a fifth of the core at most.
REST_PER_WORK = 4
MIN_WORK_S = 0.002

#: Pairs of labels, joined as `_label` writes them, and a value.
Series = Iterable[tuple[str, Any]]


@lru_cache(4096)
def _label(name: str, value: str) -> str:
    escaped = value.replace("\\", "\\\\").replace("\n", "\\n").replace('"', '\\"')
    return f',{name}="{escaped}"'


class _Bed:
    __slots__ = ("alert_ids", "ended", "fired", "firing", "frame", "index", "night", "silent_s")

    def __init__(self, night: Night) -> None:
        self.night = night
        self.index: Record = {}
        #: The newest samples; None once they are no longer the present.
        self.frame: Frame | None = None
        self.silent_s = 0.0
        self.alert_ids: set[str] = set()
        self.firing: dict[str, bool] = {}
        self.fired: Counter[str] = Counter()
        self.ended = False


class Family(NamedTuple):
    name: str
    help: str
    series: Callable[[Any], Series]
    type: str = "gauge"

    @property
    def sample(self) -> str:
        return PREFIX + self.name + ("_total" if self.type == "counter" else "")


def _field(key: str) -> Callable[[_Bed], Series]:
    return lambda bed: [("", bed.index.get(key))]


def _table(key: str, label: str) -> Callable[[_Bed], Series]:
    return lambda bed: [(_label(label, name), value) for name, value in (bed.index.get(key) or {}).items()]


def _spo2(bed: _Bed) -> Series:
    return [("", bed.frame.reading("spo2") if bed.frame else None)]


def _pulse(bed: _Bed) -> Series:
    frame = bed.frame
    if frame is None or frame.feed.old:
        return []
    pulse = frame.reading("pulse")
    if pulse is None and "heart_rate" in frame.signals:
        pulse = round(float(frame.signals["heart_rate"][-1]), 1)
    return [("", pulse)]


def _usable(bed: _Bed) -> Series:
    return (
        [(_label("role", role), usable) for role, usable in bed.frame.usable().items()] if bed.frame else []
    )


def _info(bed: _Bed) -> Series:
    night, source = bed.night, bed.index.get("ahi_source") or ""
    simulated = str(night.simulated).lower()
    return [
        (_label("ahi_source", source) + _label("profile", night.profile) + _label("simulated", simulated), 1)
    ]


BED_FAMILIES = (
    Family("bed_info", "Always 1. Figures of simulated beds and of children are not validated.", _info),
    Family("night_ended", "1 while the final figures of an ended night linger.", lambda b: [("", b.ended)]),
    Family("ahi", "Events per valid hour tonight, from the best source.", _field("ahi")),
    Family("ahi_low", "Lower end of the AHI's 90% interval.", _field("ahi_low")),
    Family("ahi_high", "Upper end of the AHI's 90% interval.", _field("ahi_high")),
    Family("ahi_estimate", "The AHI according to each method.", _table("estimates", "method")),
    Family("hourly_rate", "Events per valid hour over the last 60 min.", _field("hourly_rate")),
    Family("events", "Events tonight.", _table("counts", "kind"), "counter"),
    Family("odi3", "Desaturations of 3% or more per valid hour.", _field("odi3")),
    Family("odi4", "Desaturations of 4% or more per valid hour.", _field("odi4")),
    Family("t90", "Percent of valid time with SpO2 below 90%.", _field("t90")),
    Family("hypoxic_burden", "Area of desaturations in %min per valid hour.", _field("hypoxic_burden")),
    Family("valid_hours", "Hours of valid signal tonight.", _field("valid_hours")),
    Family("spo2_percent", "The latest SpO2.", _spo2),
    Family("pulse_per_minute", "The latest pulse.", _pulse),
    Family("signal_valid", "1 if the latest second of a channel is usable.", _usable),
    Family("signal_quality_ratio", "Usable share of the night.", _table("quality", "role")),
    Family(
        "silent_seconds",
        "How long a live feed has been silent; 0 under 15 s.",
        lambda bed: [("", None if bed.ended else bed.silent_s)],
    ),
    Family(
        "alert_firing",
        "1 while an alert is firing.",
        lambda bed: [(_label("name", name), bed.firing.get(name, False)) for name in ALERTS],
    ),
    Family(
        "alerts",
        "Alerts raised tonight.",
        lambda bed: [(_label("name", name), count) for name, count in bed.fired.items()],
        "counter",
    ),
)


def _total(key: str) -> Callable[["Engine"], Series]:
    return lambda engine: [("", engine.health.totals.get(key))]


def _gauge(key: str) -> Callable[["Engine"], Series]:
    return lambda engine: [("", engine.health.gauges.get(key))]


def _models(engine: "Engine") -> Series:
    return [
        (
            _label("model", name)
            + _label("provider", model.provider)
            + _label("version", model.card.version),
            1,
        )
        for name, model in list(engine.models.loaded.items())
    ]


ENGINE_FAMILIES = (
    Family("beds", "Beds being scored.", lambda engine: [("", len(engine.beds))]),
    Family("lag_seconds", "How long input waited before it was scored.", _gauge("lag_seconds")),
    Family("shedding", "1 while models are paused because the engine is past capacity.", _gauge("shedding")),
    Family("outbox_records", "Records waiting for the broker.", _gauge("outbox_records")),
    Family("mqtt_connected", "1 while connected to the broker.", _gauge("mqtt_connected")),
    Family("packets", "Packets of samples taken in.", _total("packets"), "counter"),
    Family("records", "Records produced.", _total("records"), "counter"),
    Family("inference_seconds", "Time spent running models.", _total("inference_seconds"), "counter"),
    Family("inference_jobs", "Inputs that models were run on.", _total("inference_jobs"), "counter"),
    Family(
        "dropped",
        "Input or output that was refused, dropped or failed.",
        lambda engine: [(_label("reason", reason), n) for reason, n in engine.health.problems.items()],
        "counter",
    ),
    Family(
        "queue_depth",
        "Items waiting in a queue.",
        lambda engine: [(_label("queue", name), n) for name, n in engine.health.queue_depths.items()],
    ),
    Family(
        "fault",
        "1 for each part that is not working now.",
        lambda engine: [(_label("part", part), 1) for part in list(engine.health.faults)],
    ),
    Family("model_info", "Always 1. The provider is the one really in use.", _models),
)


def _header(family: Family) -> str:
    return f"# HELP {family.sample} {family.help}\n# TYPE {family.sample} {family.type}\n"


def _lines(family: Family, owners: Iterable[tuple[str, Any]]) -> str:
    """The family's series for each (labels, owner). prometheus_client takes ten times as long over them."""
    name, series = family.sample, family.series
    return "".join(
        [
            f"{name}{{{(own + labels)[1:]}}} {float(value)}\n"
            if own or labels
            else f"{name} {float(value)}\n"
            for own, owner in owners
            for labels, value in series(owner)
            if value is not None and math.isfinite(value)
        ]
    )


class Metrics(Sink):
    """Serve `await render()` at `/metrics`, with `CONTENT_TYPE`."""

    name = "metrics"

    def __init__(self, engine: "Engine", clock: Callable[[], float] = time.monotonic) -> None:
        self._engine = engine
        self._clock = clock
        self._beds: dict[str, _Bed] = {}
        #: When each ended bed is to be forgotten, soonest first.
        self._leaving: dict[str, float] = {}
        self._process = ProcessCollector(registry=None)

    async def write(self, outputs: Sequence[Output]) -> None:
        for night, frame, records in outputs:
            bed = self._take(night, records, goes_on=frame.start > 0)
            if frame.silent_s:
                bed.frame, bed.silent_s = None, frame.silent_s
            elif frame.end > frame.start:
                bed.frame = frame
                if not frame.feed.old:
                    bed.silent_s = 0.0
            if frame.final:
                self._end(bed)

    def resume(self, night: Night, records: Sequence[Record]) -> None:
        """After a restart: the stored alerts and newest index of a night that is going on."""
        self._take(night, records)

    def _take(self, night: Night, records: Sequence[Record], goes_on: bool = False) -> _Bed:
        bed = self._beds.get(night.bed)
        if bed is None or bed.night.id != night.id or (bed.ended and not goes_on):
            bed = self._beds[night.bed] = _Bed(night)
            self._leaving.pop(night.bed, None)
        elif bed.ended:
            bed.ended = False
            del self._leaving[night.bed]
        bed.night = night
        for record in records:
            # What was decided since the last saved state comes again after a crash.
            if record["type"] == "index":
                if record["decided_at"] >= bed.index.get("decided_at", 0):
                    bed.index = record
            elif record["type"] == "alert" and record["id"] not in bed.alert_ids:
                bed.alert_ids.add(record["id"])
                bed.firing[record["name"]] = record["state"] == "firing"
                bed.fired[record["name"]] += record["state"] == "firing"
        return bed

    def _end(self, bed: _Bed) -> None:
        bed.ended, bed.frame = True, None
        self._leaving[bed.night.bed] = self._clock() + LINGER_S
        self._forget_ended()

    def _forget_ended(self) -> None:
        now = self._clock()
        while self._leaving:
            name = next(iter(self._leaving))
            if self._leaving[name] > now:
                break
            del self._leaving[name], self._beds[name]

    def _meet_new_beds(self) -> None:
        """A live bed gives no output until its first samples have waited out the grace period."""
        for name, scored in self._engine.beds.items():
            bed = self._beds.get(name)
            if bed is None or (bed.ended and bed.night.id != scored.night.id):
                self._take(scored.night, ())

    async def render(self) -> bytes:
        self._forget_ended()
        self._meet_new_beds()
        parts = [_header(family) + _lines(family, [("", self._engine)]) for family in ENGINE_FAMILIES]
        parts.append(generate_latest(self._process).decode())
        beds, owed_s = [(_label("bed", name), bed) for name, bed in self._beds.items()], 0.0
        for family in BED_FAMILIES:
            parts.append(_header(family))
            for first in range(0, len(beds), BEDS_PER_SLICE):
                began = time.thread_time()
                parts.append(_lines(family, beds[first : first + BEDS_PER_SLICE]))
                owed_s += time.thread_time() - began
                rest_s, owed_s = (REST_PER_WORK * owed_s, 0.0) if owed_s >= MIN_WORK_S else (0.0, owed_s)
                await asyncio.sleep(rest_s)
        return "".join(parts).encode()
