"""A stored night, as the pages, the report and the exports read it: with its edits applied."""

from __future__ import annotations

import math
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from replay.errors import InputError
from stream.core.messages import Record
from stream.sinks.review import edits
from stream.sinks.review.index import reviewed_index

if TYPE_CHECKING:
    from stream.sinks.store.archive import Archive, Trace

#: The traces that can be read at the scale of a whole night.
OVERVIEW = ("spo2", "pulse", "heart_rate")


class NightView:
    """`zone` is that of the clock times; None means this machine's."""

    def __init__(self, archive: Archive, bed: str, night_id: str, zone: tzinfo | None = None) -> None:
        night = archive.night(bed, night_id)
        if night is None:
            raise InputError(f"no night {night_id!r} of bed {bed!r} is stored. List them with `nights list`.")
        self.archive = archive
        self.night = night
        self.zone = zone
        self.automatic_index: Record = archive.latest(bed, night_id, "index") or {}
        self.edits = archive.edits(bed, night_id)

    @cached_property
    def index(self) -> Record:
        return reviewed_index(self) if self.edits and self.automatic_index else self.automatic_index

    @cached_property
    def kept(self) -> np.ndarray:
        """For each second: does it count?"""
        return edits.kept_seconds(self.edits, max(int(self.night.duration_s), 1))

    @cached_property
    def spo2(self) -> np.ndarray:
        return self.by_second("spo2")

    def by_second(self, name: str) -> np.ndarray:
        """A trace of 1 Hz over the whole night, NaN where it is lost."""
        values = np.full(len(self.kept), np.nan, np.float32)
        if trace := self.archive.signals(self.night.bed, self.night.id, 0, len(values), [name]).get(name):
            values[: len(trace.values)] = trace.values
        return values

    def records(self, type: str) -> list[Record]:
        return self.archive.records(self.night.bed, self.night.id, [type])

    @cached_property
    def automatic_events(self) -> list[Record]:
        return self.records("event")

    @cached_property
    def _events(self) -> list[Record]:
        return edits.apply(self, self.automatic_events)

    def all_events(self) -> list[Record]:
        """In order of onset, each with what the review made of it."""
        return self._events

    def events(self) -> list[Record]:
        """Those that count."""
        return [event for event in self._events if event["review"] not in ("rejected", "excluded")]

    def epochs(self) -> dict[str, list[tuple[float, float | None]]]:
        """Each model's (onset, p_apneic)."""
        found: dict[str, list[tuple[float, float | None]]] = {}
        for epoch in self.records("epoch"):
            found.setdefault(epoch["model"], []).append((epoch["onset"], epoch.get("p_apneic")))
        return found

    def newest_windows(self) -> dict[str, Record]:
        return {window["model"]: window for window in self.records("window")}

    def signals(self) -> dict[str, Trace]:
        return self.archive.signals(self.night.bed, self.night.id, names=OVERVIEW)

    def moment(self, second: float = 0) -> datetime:
        utc = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=self.night.start + second)
        return utc.astimezone(self.zone)


def envelope(trace: Trace, points: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Seconds per step, and each step's lowest and highest sample: a whole night with no dip lost."""
    step = max(1, math.ceil(len(trace.values) / points))
    edges = np.arange(0, len(trace.values), step)
    return step / trace.rate_hz, np.fmin.reduceat(trace.values, edges), np.fmax.reduceat(trace.values, edges)
