"""The beds of one engine's ward, kept up to date from its outputs."""

import asyncio
from collections.abc import Callable, Container, Sequence

import msgspec

from stream.core.messages import Night, Output, Record
from stream.operators.alerts.settings import AlertSettings
from stream.sinks.web.acknowledgements import Acknowledgement
from stream.sinks.web.bed_view import BedView, Row, Unplaced, need
from stream.sinks.web.settings import HttpSettings

#: A night that begins this soon after one that a restart ended is the same sleep.
SAME_SLEEP_S = 900.0
#: Scoring gets its turn after so many rows, which take a few milliseconds.
ROWS_AT_ONCE = 100


class Board:
    """Every bed of one engine. `limits` gives a night's alert settings."""

    def __init__(self, settings: HttpSettings, limits: Callable[[Night], AlertSettings]) -> None:
        self.settings = settings
        self.beds: dict[str, BedView] = {}
        #: Nights first seen part-way, after a restart: their trend so far is in the archive.
        self.resumed: list[BedView] = []
        #: From before a restart, by (bed, night), until that night is shown again.
        self.stored_acknowledgements: dict[tuple[str, str], dict[str, Acknowledgement]] = {}
        self._limits = limits

    def write(self, outputs: Sequence[Output], now: float, lag_s: float = 0.0) -> None:
        """`lag_s` is how long their samples waited to be scored."""
        beds, arrived_at, ended = self.beds, now - lag_s, False
        for night, frame, records in outputs:
            view = beds.get(night.bed)
            if view is None or view.night.id != night.id:
                view = self.add(night, frame.start, now)
            view.end_s, view.causes = frame.end, frame.feed.causes
            if frame.feed.unplaced:
                view.unplaced = Unplaced(frame.feed.unplaced[-1], frame.end, arrived_at)
            view.ended_at = None  # A night that ended by itself goes on if its device comes back.
            if frame.end > frame.start:
                view.take_frame(frame, now, arrived_at)
            elif frame.silent_s:
                view.heard_at = min(view.heard_at, now - frame.silent_s)
                view.silent = True
            if records:
                view.take_records(records)
            if frame.final:
                view.end(now)
                ended = True
        if ended:
            self._forget_ended(now)

    def add(self, night: Night, scored_s: int, now: float) -> BedView:
        before = self.beds.get(night.bed)
        view = self.beds[night.bed] = BedView(night, now, self._limits(night))
        view.acknowledgements = self.stored_acknowledgements.pop((night.bed, night.id), {})
        if before and before.night.id == night.id:  # A viewer came while the night was being restored.
            view.acknowledgements = before.acknowledgements
        elif (
            before and before.awaited and abs(night.start - before.night.start - before.end_s) < SAME_SLEEP_S
        ):
            for name, answer in before.acknowledgements.items():
                if answer.snooze or before.alerts.get(name, {}).get("state") != "resolved":
                    view.acknowledgements[name] = msgspec.structs.replace(answer, carried=True)
        if scored_s:
            view.end_s, view.awaited = scored_s, True
            self.resumed.append(view)
        return view

    def resume(self, night: Night, records: Sequence[Record], now: float) -> None:
        """Show a night from before a restart with its standing alerts, as stale until its bed is heard."""
        view = self.add(night, int(max((record["decided_at"] for record in records), default=0)), now)
        view.awaited = True
        view.take_records(records)

    def greet(self, night: Night, heard: bool, now: float) -> None:
        """Show a night that has no output yet: its first seconds are held back, or its bed is awaited."""
        view = self.beds.get(night.bed)
        if view is None or (view.ended_at is not None and view.night.id != night.id):
            view = self.add(night, 0, now)
            view.heard, view.awaited = heard, not heard
            if not heard:
                self.resumed.append(view)

    async def rows(self, clock: Callable[[], float]) -> list[Row]:
        """In order of need."""
        views, rows = list(self.beds.values()), []
        for first in range(0, len(views), ROWS_AT_ONCE):
            now = clock()
            rows += [view.row(now, self.settings.stale_after_s) for view in views[first:][:ROWS_AT_ONCE]]
            await asyncio.sleep(0)
        return sorted(rows, key=need)

    def unseen(self, now: float) -> dict[str, str]:
        limit_s = self.settings.stale_after_s
        return {bed: why for bed, view in self.beds.items() if (why := view.presence(now, limit_s)[2])}

    def tidy(self, now: float, scored: Container[str]) -> None:
        """Drop old ended nights, and beds that left the engine without ending, as for another worker."""
        self._forget_ended(now)
        for name, view in list(self.beds.items()):
            quiet = now - view.heard_at > self.settings.stale_after_s
            if quiet and view.ended_at is None and name not in scored:
                del self.beds[name]

    def _forget_ended(self, now: float) -> None:
        ended = sorted(((v.ended_at, name) for name, v in self.beds.items() if v.ended_at is not None))
        excess = len(ended) - self.settings.keep_ended_beds
        for position, (ended_at, name) in enumerate(ended):
            if position < excess or now - ended_at > self.settings.keep_ended_s:
                del self.beds[name]
