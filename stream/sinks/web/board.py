"""What the ward view knows of each bed, kept up to date from the engine's outputs."""

import time
from collections import deque
from collections.abc import Container, Iterable, Sequence
from typing import Any

from stream.core.alerts import ALERTS
from stream.core.frame import Frame
from stream.core.messages import Night, Output, Record
from stream.sinks.report import figures
from stream.sinks.web.settings import HttpSettings
from stream.sinks.web.traces import ECG, ECG_S, KEPT_S, LIVE_S, SLOW, Recent, trace_json

Row = dict[str, Any]

TREND_STEP_S = 300
TREND_POINTS = 36
#: A bed counts as watched for this long after someone asked for its traces.
WATCHED_S = 10.0
RECENT_RECORDS = 100
#: Alerts, the most pressing first.
URGENCY = tuple(ALERTS)
INDEX_FIELDS = ("ahi", "ahi_low", "ahi_high", "ahi_source", "severity", "hourly_rate", "valid_hours")


class _Watch:
    """What is kept only for a bed that someone is looking at."""

    def __init__(self) -> None:
        self.until = 0.0
        self.ecg = Recent(ECG, ECG_S)
        self.records: deque[Record] = deque(maxlen=RECENT_RECORDS)


class BedView:
    """One bed's night as far as the ward needs it. Its size does not grow with the night."""

    def __init__(self, night: Night, now: float) -> None:
        self.night = night
        self.end_s = 0
        self.heard_at = now
        self.heard = False
        self.ended_at: float | None = None
        self.index: Record = {}
        self.alerts: dict[str, Record] = {}
        self.trend: deque[float | None] = deque(maxlen=TREND_POINTS)
        self.signals = Recent(SLOW, KEPT_S)
        self._trend_step = -1
        self._valid: dict[str, Any] = {}
        self._watch: _Watch | None = None

    def take_frame(self, frame: Frame, now: float) -> None:
        self.signals.put(frame)
        if self._watch is not None:
            if now > self._watch.until:
                self._watch = None
            else:
                self._watch.ecg.put(frame)
        self._valid = frame.valid
        self.end_s = frame.end
        self.heard_at = now
        self.heard = True

    def take_records(self, records: Iterable[Record]) -> None:
        for record in records:
            kind = record["type"]
            if kind == "index":
                self._take_index(record)
            elif kind == "alert":
                self.alerts[record["name"]] = record
            if self._watch is not None and kind in ("event", "epoch", "alert"):
                self._watch.records.append(record)

    def _take_index(self, record: Record) -> None:
        if record["decided_at"] < self.index.get("decided_at", 0):  # Sent again after a restart.
            return
        self.index = record
        step = int(record["decided_at"] // TREND_STEP_S)
        if step > self._trend_step:
            self.trend.extend([None] * min(step - self._trend_step, TREND_POINTS))
            self._trend_step = step
        rate = record.get("hourly_rate")
        self.trend[-1] = None if rate is None else round(rate, 1)

    def catch_up(self, stored: Sequence[Record]) -> None:
        """Put what was decided before a restart underneath what has been heard since."""
        earlier = BedView(self.night, 0.0)
        earlier.take_records(stored)
        self.alerts = earlier.alerts | self.alerts
        if self.index:
            earlier._take_index(self.index)
        self.index, self.trend, self._trend_step = earlier.index, earlier.trend, earlier._trend_step

    def row(self, now: float, stale_after_s: float) -> Row:
        night, index, age_s = self.night, self.index, now - self.heard_at
        state = "live" if self.heard and age_s <= stale_after_s else "stale"
        if self.ended_at is not None:
            state, age_s = "ended", now - self.ended_at
        firing = [alert for alert in self.alerts.values() if alert["state"] == "firing"]
        live = state == "live"
        vitals = self.signals.newest() if live else {}
        quality = index.get("quality") or {}
        return {
            "bed": night.bed,
            "night": night.id,
            "start": night.start,
            "duration_s": self.end_s,
            "profile": night.profile,
            "simulated": night.simulated,
            "caveat": index.get("caveat"),
            "state": state,
            "age_s": round(age_s, 1),
            "spo2": vitals.get("spo2"),
            "pulse": vitals.get("pulse", vitals.get("heart_rate")),
            **{name: index.get(name) for name in INDEX_FIELDS},
            "withheld": figures.withheld(index),
            "trend": list(self.trend),
            "quality": {
                role: {"usable": bool(valid[-1]) if live else None, "valid_share": quality.get(role)}
                for role, valid in self._valid.items()
            },
            "alerts": sorted(firing, key=_urgency),
        }

    def watch(self, now: float) -> dict[str, Any]:
        """The live traces. The ECG and recent records are kept only while someone keeps asking."""
        watch = self._watch = self._watch or _Watch()
        watch.until = now + WATCHED_S
        traces = self.signals.traces(LIVE_S) | watch.ecg.traces()
        return details(self.index, list(watch.records), {name: trace_json(*t) for name, t in traces.items()})


class Board:
    """Every bed of one engine."""

    def __init__(self, settings: HttpSettings) -> None:
        self.settings = settings
        self.beds: dict[str, BedView] = {}
        #: Nights first seen part-way, after a restart: their trend so far is in the archive.
        self.resumed: list[BedView] = []

    def write(self, outputs: Sequence[Output], now: float | None = None) -> None:
        now = time.monotonic() if now is None else now
        beds = self.beds
        for night, frame, records in outputs:
            view = beds.get(night.bed)
            if view is None or view.night.id != night.id:
                view = self.add(night, frame.start, now)
            if frame.end > frame.start:
                view.take_frame(frame, now)
            elif frame.silent_s:
                view.heard_at = min(view.heard_at, now - frame.silent_s)
            if records:
                view.take_records(records)
            if frame.final:
                view.ended_at = now
                self._forget_ended(now)

    def add(self, night: Night, scored_s: int, now: float) -> BedView:
        view = self.beds[night.bed] = BedView(night, now)
        if scored_s:
            view.end_s = scored_s
            self.resumed.append(view)
        return view

    def resume(self, night: Night, records: Sequence[Record], now: float) -> None:
        """Show a night from before a restart with its standing alerts, as stale until its bed is heard."""
        view = self.add(night, int(max((record["decided_at"] for record in records), default=0)), now)
        view.take_records(records)

    def greet(self, nights: Iterable[Night], now: float) -> None:
        """Show nights that have begun but have no output yet, since their first seconds are held back."""
        for night in nights:
            view = self.beds.get(night.bed)
            if view is None or (view.ended_at is not None and view.night.id != night.id):
                self.add(night, 0, now).heard = True

    def rows(self, now: float) -> list[Row]:
        return sorted((view.row(now, self.settings.stale_after_s) for view in self.beds.values()), key=need)

    def tidy(self, now: float, scored: Container[str]) -> None:
        """Drop old ended nights, and beds that left the engine without ending, as for another worker."""
        self._forget_ended(now)
        for name, view in list(self.beds.items()):
            quiet = now - view.heard_at > self.settings.stale_after_s
            if view.ended_at is None and quiet and name not in scored:
                del self.beds[name]

    def _forget_ended(self, now: float) -> None:
        ended = sorted(((v.ended_at, name) for name, v in self.beds.items() if v.ended_at is not None))
        excess = len(ended) - self.settings.keep_ended_beds
        for position, (ended_at, name) in enumerate(ended):
            if position < excess or now - ended_at > self.settings.keep_ended_s:
                del self.beds[name]


def details(index: Record, recent: list[Record], traces: dict[str, Any]) -> dict[str, Any]:
    """What a bed's own route adds to its row."""
    display = {
        "warnings": figures.warnings(index),
        "methods": figures.methods(index),
        "figures": figures.night_figures(index),
    }
    return {"index": index or None, "recent": recent, "traces": traces, "display": display}


def _urgency(alert: Record) -> int:
    return URGENCY.index(alert["name"]) if alert["name"] in URGENCY else len(URGENCY) - 1


def need(row: Row) -> tuple[int, float, str]:
    """Sort key: alerts by urgency, then silent beds, then the rest by hourly rate, and ended nights last."""
    if row["alerts"] and row["state"] != "ended":
        rank = _urgency(row["alerts"][0])
    else:
        rank = len(URGENCY) + ("stale", "live", "ended").index(row["state"])
    # An unknown rate is not a low one, but neither is it known to be high: it goes just above zero.
    rate = 0.01 if row["hourly_rate"] is None else row["hourly_rate"]
    return rank, -rate, row["bed"]
