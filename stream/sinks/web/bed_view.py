"""One bed as the ward shows it: what is kept of its outputs, its row, and that row's place."""

import math
import time
from collections import deque
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from stream.core.alerts import ALERTS, PRIORITIES, urgency
from stream.core.frame import GRID_HZ, Frame
from stream.core.messages import Night, Record
from stream.operators.alerts.settings import AlertSettings
from stream.sinks.store.archive import Trace
from stream.sinks.web import display
from stream.sinks.web.acknowledgements import Acknowledgement, shown
from stream.sinks.web.traces import Recent

Row = dict[str, Any]

TREND_STEP_S = 300
TREND_POINTS = 36
#: A row shows the lowest SpO2 of this much signal.
LOWEST_OVER_S = 600
ECG_S = 10
#: A bed counts as watched for this long after someone asked for its traces.
WATCHED_S = 10.0
RECENT_RECORDS = 100
#: That of a bed which cannot be seen and has no alert to say so yet.
UNSEEN_PRIORITY = "medium"
LONGEST_BATCH_S = 60
LATE = "Its samples come too late to show the present."
SILENT = "Nothing is arriving from its device."
NOT_BACK = "Nothing new has arrived since apneastream started again."
OUT_OF_REACH = "The worker that scores it does not answer."


class Unplaced(NamedTuple):
    """An SpO2 reading whose time stamp was of no use, with the night's length and the time when it came."""

    percent: float
    end_s: int
    arrived_at: float


class _Watch:
    """What is kept only for a bed that someone is looking at."""

    def __init__(self) -> None:
        self.until = 0.0
        self.ecg = Recent(GRID_HZ["ecg"], ECG_S)
        self.records: deque[Record] = deque(maxlen=RECENT_RECORDS)


class BedView:
    """One bed's night as far as the ward needs it. Its size does not grow with the night."""

    def __init__(self, night: Night, now: float, limits: AlertSettings) -> None:
        self.night = night
        self.end_s = 0
        self.heard_at = now
        self.heard = False
        #: It is from before a restart, and has not been heard since.
        self.awaited = False
        self.scored_at = -math.inf
        #: The engine has said so since the last samples.
        self.silent = False
        self.causes: dict[str, str] = {}
        self.unplaced: Unplaced | None = None
        self.ended_at: float | None = None
        self.index: Record = {}
        self.alerts: dict[str, Record] = {}
        self.acknowledgements: dict[str, Acknowledgement] = {}
        self.trend: deque[float | None] = deque(maxlen=TREND_POINTS)
        self.spo2 = Recent(1, LOWEST_OVER_S)
        self._limits = limits
        self._trend_step = -1
        self._stored_spo2: float | None = None
        #: The newest that had samples.
        self._frame = Frame(0, 0, {})
        self._headline: tuple[Record | None, Row] = (None, {})
        self._watch: _Watch | None = None

    def take_frame(self, frame: Frame, now: float, arrived_at: float) -> None:
        # Thousands of beds come here every second, so whatever can wait for a viewer does.
        held = frame.held
        if (spo2 := held["spo2"] if held and "spo2" in held else frame.signals.get("spo2_clean")) is not None:
            self.spo2.put(frame.start, frame.end, spo2)
        if self._watch is not None:
            if now > self._watch.until:
                self._watch = None
            elif "ecg" in frame.signals:
                self._watch.ecg.put(frame.start, frame.end, frame.signals["ecg"])
        self._frame = frame
        self.scored_at = now
        if not frame.feed.old:
            self.heard_at = arrived_at
            self.heard = True
            self.silent = self.awaited = False

    def end(self, now: float) -> None:
        self.ended_at = now
        valid, self._frame = self._frame.valid, Frame(0, 0, {})
        self._frame.valid = {role: mask[:0].copy() for role, mask in valid.items()}

    def take_records(self, records: Iterable[Record]) -> None:
        for record in records:
            kind = record["type"]
            if kind == "index":
                self._take_index(record)
            elif kind == "alert":
                self._take_alert(record)
            if self._watch is not None and kind in ("event", "epoch", "alert"):
                self._watch.records.append(record)

    def _take_alert(self, record: Record) -> None:
        # An earlier one is being sent again after a restart.
        if record["decided_at"] >= self.alerts.get(record["name"], record)["decided_at"]:
            self.alerts[record["name"]] = display.with_priority(record)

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

    def catch_up(self, stored: Sequence[Record], spo2: Trace | None = None) -> None:
        """Put what was stored before a restart underneath what has been heard since."""
        if spo2 is not None and len(readings := spo2.values[np.isfinite(spo2.values)]):
            self._stored_spo2 = round(float(readings[-1]), 1)
        earlier = BedView(self.night, 0.0, self._limits)
        earlier.take_records(stored)
        self.alerts = earlier.alerts | self.alerts
        if self.index:
            earlier._take_index(self.index)
        self.index, self.trend, self._trend_step = earlier.index, earlier.trend, earlier._trend_step
        self.end_s = max(self.end_s, self.index.get("decided_at", 0))

    def firing(self, lowest: float | None) -> list[Record]:
        """The most pressing first, each with its acknowledgement if that still holds."""
        found = []
        for name, alert in self.alerts.items():
            if alert["state"] == "firing":
                answer = self.acknowledgements.get(name)
                holds = answer is not None and answer.covers(alert, time.time(), lowest)
                found.append(alert | shown(answer if holds else None))
        return sorted(found, key=_urgency)

    def presence(self, now: float, stale_after_s: float) -> tuple[str, float, str | None]:
        """The state, its age in seconds, and why the sleeper cannot be seen, wholly or in part."""
        if self.ended_at is not None:
            return "ended", now - self.ended_at, None
        frame, age_s = self._frame, now - self.heard_at
        # A device that sends a minute at a time is not silent in between, unless the engine says so.
        batch_s = 0 if self.silent else min(frame.end - frame.start, LONGEST_BATCH_S)
        live = self.heard and not frame.feed.old and age_s <= stale_after_s + max(batch_s - 1, 0)
        loss = self._loss()
        if live and loss is None:
            return "live", age_s, None
        if causes := "; ".join(dict.fromkeys(self.causes.values())) or (loss and loss["cause"]):
            why = f"{causes[:1].upper()}{causes[1:]}."
        elif live and loss:
            why = loss["message"]
        elif self.awaited:
            why = NOT_BACK
        else:
            why = LATE if now - self.scored_at <= stale_after_s and not self.silent else SILENT
        return "live" if live else "stale", age_s, why

    def _loss(self) -> Record | None:
        """The newest alert that is firing for a lost signal."""
        losses = (alert for alert in self.alerts.values() if alert["state"] == "firing" and "cause" in alert)
        return max(losses, key=itemgetter("decided_at"), default=None)

    def _last_spo2(self, now: float) -> tuple[float | None, int | None]:
        """The newest reading, and its age in seconds where that is known."""
        last_s, last = self.spo2.last()
        if self.unplaced and self.unplaced.end_s >= last_s:
            return round(self.unplaced.percent, 1), round(now - self.unplaced.arrived_at)
        if last is None:
            return self._stored_spo2, None
        timed = self.heard and not self._frame.feed.old
        return last, round(now - self.heard_at + self.end_s - last_s) if timed else None

    def row(self, now: float, stale_after_s: float) -> Row:
        night, frame, limits = self.night, self._frame, self._limits
        state, age_s, unseen = self.presence(now, stale_after_s)
        if self._headline[0] is not self.index:
            self._headline = self.index, display.headline(self.index)
        live, lowest = state == "live", self.spo2.lowest()
        alerts, shares = self.firing(lowest), self.index.get("quality") or {}
        last, last_age_s = (None, None) if state == "ended" else self._last_spo2(now)
        return {
            "bed": night.bed,
            "night": night.id,
            "start": night.start,
            "duration_s": self.end_s,
            "profile": night.profile,
            "simulated": night.simulated,
            "state": state,
            "age_s": round(age_s, 1),
            "priority": _priority(state, alerts),
            "unseen": unseen,
            "spo2": frame.reading("spo2") if live else None,
            "spo2_lowest": lowest if live else None,
            "spo2_limits": {"high": limits.spo2_critical_percent, "medium": limits.spo2_low_percent},
            "last_spo2": last,
            "last_spo2_age_s": last_age_s,
            "pulse": _pulse(frame) if live else None,
            **self._headline[1],
            "trend": list(self.trend),
            "quality": {
                role: {"usable": usable if live else None, "valid_share": shares.get(role)}
                for role, usable in frame.usable().items()
            },
            "alerts": alerts,
        }

    def watch(self, now: float) -> tuple[list[Record], dict[str, Trace]]:
        """The recent records and the ECG, which are kept only while someone keeps asking."""
        watch = self._watch = self._watch or _Watch()
        watch.until = now + WATCHED_S
        return list(watch.records), {"ecg": watch.ecg.trace()} if watch.ecg.end else {}


def out_of_reach(row: Row, for_s: float) -> Row:
    """A row that is this old, and that nobody can bring up to date. Nothing keeps it quiet."""
    alerts = sorted((alert | shown(None) for alert in row["alerts"]), key=_urgency)
    last_age_s = row["last_spo2_age_s"]
    return row | {
        **dict.fromkeys(("spo2", "spo2_lowest", "pulse")),
        "state": "stale",
        "age_s": round(row["age_s"] + for_s, 1),
        "priority": _priority("stale", alerts),
        "unseen": OUT_OF_REACH,
        "last_spo2_age_s": None if last_age_s is None else round(last_age_s + for_s),
        "quality": {role: shares | {"usable": None} for role, shares in row["quality"].items()},
        "alerts": alerts,
    }


def _urgency(alert: Record) -> tuple[int, bool, int]:
    priority, place = urgency(alert)
    return priority, bool(alert["acknowledged"]), place


def _pulse(frame: Frame) -> float | None:
    """The oximeter's, or else the heart rate."""
    pulse, rates = frame.reading("pulse"), frame.signals.get("heart_rate")
    if pulse is None and rates is not None and math.isfinite(rate := rates.item(-1)):
        return round(float(rate), 1)
    return pulse


def _priority(state: str, alerts: Sequence[Record]) -> str | None:
    if state == "ended":
        return None
    found = [alert["priority"] for alert in alerts[:1]] + [UNSEEN_PRIORITY] * (state == "stale")
    return min(found, key=PRIORITIES.index, default=None)


def need(row: Row) -> tuple[Any, ...]:
    """Sort key: by priority, unanswered alerts first, then by SpO2; the rest by rate; ended nights last."""
    priority, alerts = row["priority"], row["alerts"]
    if priority is None:
        rank = (len(PRIORITIES), row["state"] == "ended", 0)
    elif alerts and alerts[0]["priority"] == priority:
        rank = _urgency(alerts[0])
    else:
        rank = (PRIORITIES.index(priority), False, len(ALERTS) + 1)
    oxygen = priority and any(alert["name"].startswith("spo2_") for alert in alerts)
    # An unknown rate is not a low one, but neither is it known to be high: it goes just above zero.
    rate = 0.01 if row["hourly_rate"] is None else row["hourly_rate"]
    return *rank, (row["spo2_lowest"] or 0) if oxygen else 100, -rate, row["bed"]
