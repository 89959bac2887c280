"""The last minutes of a bed's signals, and traces as JSON."""

from typing import Any

import numpy as np

from stream.frame import GRID_HZ, Frame

LIVE_S = 300
ECG_S = 10
#: Name on the page: the frame's signal, and the rate at which it is kept.
SHOWN = {
    "spo2": ("spo2_clean", 1),
    "pulse": ("pulse_clean", 1),
    "heart_rate": ("heart_rate", 1),
    "flow": ("flow", 5),
    "thorax": ("thorax", 5),
    "abdomen": ("abdomen", 5),
}


class Ring:
    """The newest `seconds` of one signal, a row per second. What was never written is NaN."""

    __slots__ = ("end", "rows", "seconds", "signal", "step")

    def __init__(self, signal: str, rate_hz: int, seconds: int) -> None:
        self.signal = signal
        self.seconds = seconds
        self.step = GRID_HZ.get(signal, 1) // rate_hz
        self.rows = np.full((seconds, rate_hz), np.nan, np.float32)
        self.end = 0

    def put(self, frame: Frame) -> None:
        values = frame.signals.get(self.signal)
        if values is None:
            return
        start, end = frame.start, frame.end
        if start == self.end == end - 1:  # A live feed, a thousand times a second.
            self.rows[start % self.seconds] = values if self.step == 1 else values[:: self.step]
        else:
            self.rows[np.arange(max(self.end, start - self.seconds), start) % self.seconds] = np.nan
            fresh = values[:: self.step].reshape(end - start, -1)[-self.seconds :]
            self.rows[np.arange(end - len(fresh), end) % self.seconds] = fresh
        self.end = end

    def newest(self, end: int) -> float | None:
        """The last sample before second `end`, or None if it is unknown."""
        value = float(self.rows[(end - 1) % self.seconds, -1])
        return round(value, 1) if self.end == end and np.isfinite(value) else None

    def as_json(self) -> dict[str, Any]:
        start = max(0, self.end - self.seconds)
        values = self.rows[np.arange(start, self.end) % self.seconds]
        return trace_json(start, self.rows.shape[1], values.ravel())


def trace_json(start_s: float, rate_hz: float, values: np.ndarray) -> dict[str, Any]:
    """Four significant digits of the largest sample, since breathing channels come in any unit.

    The encoder writes NaN as null.
    """
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    decimals = 3 - int(np.floor(np.log10(largest))) if largest > 0 else 0
    rounded = np.round(values.astype(np.float64), min(max(decimals, 0), 20))
    return {"start_s": start_s, "rate_hz": rate_hz, "values": rounded.tolist()}
