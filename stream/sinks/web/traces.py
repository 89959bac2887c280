"""The last seconds of a signal, stored traces completed up to the present, and traces as JSON."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from stream.sinks.store.archive import Trace
from stream.sinks.store.traces import TRACE_HZ, TraceRow

TRIM_EVERY_S = 60
LOST = np.float32(np.nan).tobytes()


class Recent:
    """The newest `kept_s` seconds of one signal, ending at second `end`.

    Every bed adds to one each second, and appending bytes costs a fraction of writing into an array.
    """

    __slots__ = ("_data", "_kept_s", "_last", "_rate_hz", "_trim_at", "end")

    def __init__(self, rate_hz: int, kept_s: int) -> None:
        self.end = self._trim_at = 0
        self._rate_hz = rate_hz
        self._kept_s = kept_s
        self._data = bytearray()
        self._last: tuple[int, float | None] = (0, None)

    def put(self, start: int, end: int, values: np.ndarray) -> None:
        if start < self.end:
            self._data.clear()
            self._last, self._trim_at = (0, None), 0
        elif start > self.end and self._data:
            self.last()
            if start - self.end < self._kept_s:
                self._data += LOST * ((start - self.end) * self._rate_hz)
            else:
                self._data.clear()
        self._data += values.tobytes()
        self.end = end
        if end >= self._trim_at:
            self._trim_at = end + TRIM_EVERY_S
            self.last()  # However long ago it was, the last reading is not trimmed away.
            del self._data[: -self._kept_s * self._rate_hz * len(LOST)]

    def trace(self) -> Trace:
        values = np.frombuffer(self._data[-self._kept_s * self._rate_hz * len(LOST) :], np.float32)
        return Trace(self.end - len(values) // self._rate_hz, self._rate_hz, values)

    def lowest(self) -> float | None:
        lowest = float(np.fmin.reduce(self.trace().values, initial=np.inf))
        return None if lowest == np.inf else round(lowest, 1)

    def last(self) -> tuple[int, float | None]:
        """The newest sample that is not lost, after the second at which it ends."""
        values = np.frombuffer(self._data, np.float32)
        if len(values) and (value := values.item(-1)) == value:
            self._last = self.end, round(value, 1)
        elif len(usable := np.flatnonzero(values == values)):
            since_s = (len(values) - 1 - int(usable[-1])) // self._rate_hz
            self._last = self.end - since_s, round(values.item(usable[-1]), 1)
        return self._last


def joined(
    stored: dict[str, Trace], unsaved: Iterable[TraceRow], start_s: int, end_s: int
) -> dict[str, Trace]:
    """That stretch of the archive's traces, completed with the rows that have not reached the archive."""
    parts = {name: [stored[name]] if name in stored else [] for name in TRACE_HZ}
    for row in unsaved:
        if row.name in parts:
            parts[row.name].append(Trace(row.start_s, TRACE_HZ[row.name], np.frombuffer(row.data, "<f4")))
    ends = (int(p.start_s) + len(p.values) // TRACE_HZ[name] for name, each in parts.items() for p in each)
    seconds = min(end_s, max(ends, default=0)) - start_s
    traces = {}
    for name, rate_hz in TRACE_HZ.items():
        if parts[name] and seconds > 0:
            values = np.full(seconds * rate_hz, np.nan, np.float32)
            for part in parts[name]:
                offset = int(part.start_s - start_s) * rate_hz
                source = part.values[max(-offset, 0) :]
                target = values[max(offset, 0) :][: len(source)]
                np.copyto(target, source[: len(target)], where=~np.isnan(source[: len(target)]))
            traces[name] = Trace(start_s, rate_hz, values)
    return traces


def trace_json(start_s: float, rate_hz: float, values: np.ndarray) -> dict[str, Any]:
    """Four significant digits of the largest sample, since breathing channels come in any unit.

    The encoder writes NaN as null.
    """
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    decimals = 3 - int(np.floor(np.log10(largest))) if largest > 0 else 0
    rounded = np.round(values.astype(np.float64), min(max(decimals, 0), 20))
    return {"start_s": start_s, "rate_hz": rate_hz, "values": rounded.tolist()}
