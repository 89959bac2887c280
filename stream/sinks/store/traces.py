"""The slow signals and beats of a night, gathered into blocks for storage."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stream.core.frame import GRID_HZ, Frame

#: Stored name -> rate. Enough to draw a night; the recorder keeps the full signals.
TRACE_HZ = {"spo2": 1, "pulse": 1, "heart_rate": 1, "flow": 5, "thorax": 5, "abdomen": 5}
BEATS = "beats"
#: An empty block, which says that a night had readings although they were too far apart for a trace.
READINGS = "readings"
BLOCK_S = 600
_STORED_AS = {"spo2_clean": "spo2", "pulse_clean": "pulse"} | {
    name: name for name in ("heart_rate", "flow", "thorax", "abdomen")
}


class TraceRow(NamedTuple):
    """Little-endian float32 samples, or float64 rows of three for beats."""

    night: int
    name: str
    start_s: int
    end_s: int
    data: bytes


class Trace(NamedTuple):
    """float32 values with NaN where lost, from `start_s` seconds into the night."""

    start_s: float
    rate_hz: float
    values: np.ndarray


def join(
    blocks: Iterable[tuple[str, int, int, bytes]], first: int = 0, limit: int = 2**62
) -> dict[str, Trace]:
    """Whole traces of (name, start_s, end_s, data), all cut to the same seconds."""
    rows = [row for row in blocks if row[0] in TRACE_HZ]
    last = min(limit, max((row[2] for row in rows), default=0))
    traces: dict[str, Trace] = {}
    for name, start, end, data in rows:
        since, until = max(start, first), min(end, last)
        if since >= until:
            continue
        hz = TRACE_HZ[name]
        if name not in traces:
            traces[name] = Trace(first, hz, np.full((last - first) * hz, np.nan, np.float32))
        block = np.frombuffer(data, "<f4")[(since - start) * hz : (until - start) * hz]
        traces[name].values[(since - first) * hz : (until - first) * hz] = block
    return traces


class TraceBuffer:
    """Consecutive frames of one night. It keeps bytes, which the garbage collector need not visit."""

    __slots__ = ("_beats", "_blank", "_night", "_signals", "_starts", "end", "start")

    def __init__(self, night: int, start: int) -> None:
        self._night = night
        self.start = self.end = start
        self._signals: dict[str, bytearray] = {}
        self._starts: dict[str, int] = {}
        self._beats = bytearray()
        self._blank = True

    def add(self, frame: Frame, rows: list[TraceRow]) -> None:
        """Take a frame, and append to `rows` when a block is complete."""
        if frame.start != self.end:
            self.flush(rows)
            self.start = frame.start
        kept, signals = self._signals, frame.signals
        for name in _STORED_AS:
            if name in signals:
                if name in kept:
                    kept[name] += signals[name].tobytes()
                else:
                    kept[name], self._starts[name] = bytearray(signals[name].tobytes()), frame.start
        if len(frame.beats):
            self._beats += frame.beats.tobytes()
        self.end = frame.end
        if self._blank:  # A night is listed from its first trace on, so that one does not wait.
            count = len(rows)
            self.flush(rows)
            if len(rows) == count and any(map(frame.reading, frame.held or ())):
                rows.append(TraceRow(self._night, READINGS, frame.start, frame.end, b""))
            self._blank = len(rows) == count
        elif frame.final or self.end - self.start >= BLOCK_S:
            self.flush(rows)

    def flush(self, rows: list[TraceRow]) -> None:
        rows += self.rows()
        self._signals, self._beats, self.start = {}, bytearray(), self.end

    def rows(self) -> list[TraceRow]:
        """What has not been flushed."""
        rows = []
        for source, data in self._signals.items():
            name, start = _STORED_AS[source], self._starts[source]
            values = np.frombuffer(data, np.float32)
            if (factor := GRID_HZ.get(name, 1) // TRACE_HZ[name]) > 1:
                values = values.reshape(-1, factor).mean(axis=1)
            if not np.isnan(values).all():
                end = start + len(values) // TRACE_HZ[name]
                rows.append(TraceRow(self._night, name, start, end, values.astype("<f4").tobytes()))
        if self._beats:
            data_le = np.frombuffer(self._beats, np.float64).astype("<f8").tobytes()
            rows.append(TraceRow(self._night, BEATS, self.start, self.end, data_le))
        return rows
