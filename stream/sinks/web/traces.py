"""The last minutes of a bed's signals, and traces as JSON."""

import math
from struct import unpack
from typing import Any

import numpy as np

from stream.core.frame import GRID_HZ, Frame
from stream.sinks.store.archive import Trace
from stream.sinks.store.traces import BLOCK_S, TRACE_HZ

#: Longer than the archive can lag, so that the two together cover the whole night.
KEPT_S = BLOCK_S + 60
LIVE_S = 300
ECG_S = 10
TRIM_EVERY_S = 60
#: By the frame's name for a signal: its name in the archive and on the page, and the rate to keep.
SLOW = {f"{name}_clean" if name in ("spo2", "pulse") else name: (name, hz) for name, hz in TRACE_HZ.items()}
ECG = {"ecg": ("ecg", GRID_HZ["ecg"])}
LOST = np.float32(np.nan).tobytes()


class Recent:
    """The newest `kept_s` seconds of some signals, all ending at second `end`.

    A thousand beds add to theirs every second, and appending bytes costs a fraction of writing
    into an array.
    """

    __slots__ = ("_channels", "_kept_s", "_signal_count", "_trim_at", "_wanted", "end")

    def __init__(self, wanted: dict[str, tuple[str, int]], kept_s: int) -> None:
        self.end = 0
        self._wanted = wanted
        self._kept_s = kept_s
        self._channels: list[tuple[str, int, bytearray]] = []
        self._signal_count = self._trim_at = 0

    def put(self, frame: Frame) -> None:
        signals = frame.signals
        if frame.start != self.end or len(signals) != self._signal_count:
            self._prepare(frame)
        for signal, step, data in self._channels:
            values = signals.get(signal)
            if values is None:
                data += self._lost(signal, frame.end - frame.start)
            else:
                data += (values if step == 1 else values[::step]).tobytes()
        self.end = frame.end
        if self.end >= self._trim_at:
            self._trim_at = self.end + TRIM_EVERY_S
            for signal, _, data in self._channels:
                del data[: -self._kept_s * self._wanted[signal][1] * len(LOST)]

    def newest(self) -> dict[str, float]:
        """Each signal's last sample, unless that is lost."""
        last = ((signal, unpack("f", data[-len(LOST) :])[0]) for signal, _, data in self._channels)
        return {self._wanted[signal][0]: round(value, 1) for signal, value in last if math.isfinite(value)}

    def traces(self, seconds: int = KEPT_S) -> dict[str, Trace]:
        traces = {}
        for signal, _, data in self._channels:
            name, rate_hz = self._wanted[signal]
            values = np.frombuffer(data[-min(seconds, self._kept_s) * rate_hz * len(LOST) :], np.float32)
            traces[name] = Trace(self.end - len(values) // rate_hz, rate_hz, values)
        return traces

    def _prepare(self, frame: Frame) -> None:
        """Bridge a gap, forget everything if time went back, and take on signals that have joined."""
        if frame.start < self.end:
            self._channels, self._trim_at = [], 0
        for signal, _, data in self._channels:
            data += self._lost(signal, frame.start - self.end)
        known = {signal for signal, _, _ in self._channels}
        for signal, (_, rate_hz) in self._wanted.items():
            if signal in frame.signals and signal not in known:
                self._channels.append((signal, GRID_HZ.get(signal, 1) // rate_hz, bytearray()))
        self._signal_count = len(frame.signals)

    def _lost(self, signal: str, seconds: int) -> bytes:
        return LOST * (min(seconds, self._kept_s) * self._wanted[signal][1])


def joined(stored: dict[str, Trace], newest: dict[str, Trace], start_s: int, end_s: int) -> dict[str, Trace]:
    """That stretch of the archive's traces, completed with what has not reached the archive yet."""
    traces = {}
    for name, rate_hz in TRACE_HZ.items():
        parts = [found[name] for found in (newest, stored) if name in found]
        until_s = min(end_s, max((int(p.start_s) + len(p.values) // rate_hz for p in parts), default=0))
        values = np.full(max(until_s - start_s, 0) * rate_hz, np.nan, np.float32)
        for part in parts:
            offset = int(part.start_s - start_s) * rate_hz
            source = part.values[max(-offset, 0) :]
            target = values[max(offset, 0) :][: len(source)]
            np.copyto(target, source[: len(target)], where=~np.isnan(source[: len(target)]))
        if len(values):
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
