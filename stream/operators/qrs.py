"""A causal QRS detector."""

import numpy as np

from stream.jit import kernel
from stream.operators.base import State

RATE_HZ = 100
# A symmetric band-pass, so that a peak's time is known exactly.
HALF_TAPS = 10
_lags = np.arange(-HALF_TAPS, HALF_TAPS + 1)
_taper = np.exp(-0.5 * (_lags / 3.0) ** 2)
_wave = np.cos(2 * np.pi * 16 / RATE_HZ * _lags)
TAPS = (_taper * (_wave - _wave @ _taper / _taper.sum())).astype(np.float32)
KEPT = 400


class QrsState(State):
    raw: np.ndarray
    vars: np.ndarray

    @classmethod
    def new(cls) -> "QrsState":
        return cls(np.full(KEPT, np.nan, np.float32), np.array([0.0, -np.inf]))

    def advance(self, ecg: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
        return _detect(ecg, start, self.raw, self.vars)


@kernel
def _detect(ecg, start, raw, v):
    seconds = len(ecg) // RATE_HZ
    beats = np.empty((seconds * 6, 3))
    valid = np.zeros(seconds, np.bool_)
    n = 0
    y = np.zeros(KEPT, np.float32)
    for s in range(seconds):
        raw[:-100] = raw[100:].copy()
        raw[-100:] = ecg[s * 100 : s * 100 + 100]
        top = 0.0
        for i in range(10, KEPT - 10):
            a = 0.0
            for k in range(21):
                a += TAPS[k] * (raw[i + k - 10] - raw[i])
            y[i] = abs(a) if a == a else 0.0
            top = max(top, y[i])
        v[0] = top if v[0] == 0 else 0.8 * v[0] + 0.2 * min(top, 2 * v[0])
        valid[s] = top > 0
        for i in range(200, 300):
            if y[i] > 0.35 * v[0] and y[i] > y[i - 25 : i].max() and y[i] >= y[i : i + 25].max():
                t = start + s - 3 + (i + 0.5 * (y[i - 1] - y[i + 1]) / (y[i - 1] - 2 * y[i] + y[i + 1])) / 100
                beats[n, 0], beats[n, 1], beats[n, 2] = t, t - v[1], start + s + 1
                v[1] = t
                n += 1
    return beats[:n], valid
