"""The ECG's envelope in the QRS band, a second at a time. The loops are shaped to be vectorised."""

from typing import Any

import numpy as np

from stream.core.fields import part
from stream.core.frame import GRID_HZ

RATE_HZ = GRID_HZ["ecg"]
#: High enough to leave out T waves and electrode motion, low enough to keep wide ventricular beats.
BAND_HZ = 16.0
WIDTH_S = 0.025
#: A second is clipped when it rests on each of its extremes for this many samples.
CLIPPED_SAMPLES = 15
#: A second is flat when it spans no more than this many of its own smallest steps.
FLAT_STEPS = 4.5

# Each of these is in samples to either side.
_FILTER_REACH = 9
_SMOOTH_REACH = 3
PEAK_REACH = 7
_TAPS = 2 * _FILTER_REACH
_KEPT_CHANGES = _TAPS - 1
_KEPT_POWER = 2 * _SMOOTH_REACH
#: The envelope begins with this many samples of the second before, and lags the ECG by DELAY samples.
KEPT = 2 * PEAK_REACH
DELAY = _FILTER_REACH + _SMOOTH_REACH
#: The last second, after what the filters keep of the one before.
TRACES = np.dtype([(name, "f4", RATE_HZ + _TAPS) for name in ("changes", "power", "envelope")])
# Larger changes would overflow float32 when squared. They count as lost, like NaN and infinity.
_LARGEST = np.float32(1e15)


def _quadrature_pair() -> np.ndarray:
    """A Gabor filter without gain at 0 Hz, as it applies to the signal's changes."""
    lags_s = np.arange(-_FILTER_REACH, _FILTER_REACH + 1) / RATE_HZ
    taper = np.exp(-0.5 * (lags_s / WIDTH_S) ** 2)
    wave = np.exp(2j * np.pi * BAND_HZ * lags_s)
    taps = np.cumsum(taper * (wave - wave @ taper / taper.sum()))[:-1]
    return np.array([taps.real, taps.imag], np.float32)


_FILTER = _quadrature_pair()


def new_traces() -> np.ndarray:
    return np.zeros((3, RATE_HZ + _TAPS), np.float32)


@part
def advance(track: Any, samples: np.ndarray, traces: Any) -> tuple[int, int]:
    """Add a second to `traces.envelope`. Returns how many samples were lost, and how many unchanged."""
    changes, power, envelope = traces.changes, traces.power, traces.envelope
    for i in range(_KEPT_CHANGES):
        changes[i] = changes[RATE_HZ + i]
    for i in range(_KEPT_POWER):
        power[i] = power[RATE_HZ + i]
    for i in range(KEPT):
        envelope[i] = envelope[RATE_HZ + i]
    # Working on changes removes any offset, and lets a gap pass without a step.
    changes[_KEPT_CHANGES] = samples[0] - track.last
    for i in range(1, RATE_HZ):
        changes[_KEPT_CHANGES + i] = samples[i] - samples[i - 1]
    track.last = samples[RATE_HZ - 1]
    lost = still = 0
    for i in range(_KEPT_CHANGES, _KEPT_CHANGES + RATE_HZ):
        known = abs(changes[i]) < _LARGEST
        lost += not known
        still += changes[i] == 0
        changes[i] = changes[i] if known else np.float32(0)
    for i in range(RATE_HZ):
        real = imaginary = np.float32(0)
        for tap in range(_TAPS):
            real += _FILTER[0, tap] * changes[i + tap]
            imaginary += _FILTER[1, tap] * changes[i + tap]
        power[_KEPT_POWER + i] = real * real + imaginary * imaginary
    for i in range(RATE_HZ):
        total = np.float32(0)
        for tap in range(2 * _SMOOTH_REACH + 1):
            total += np.float32(_SMOOTH_REACH + 1 - abs(tap - _SMOOTH_REACH)) * power[i + tap]
        envelope[KEPT + i] = np.sqrt(total)
    return lost, still


@part
def peak_and_floor(envelope: np.ndarray) -> tuple[float, float]:
    """The last second's highest value, and its level between beats: the mean of what is below its mean."""
    peak = total = floor = np.float32(0)
    for i in range(KEPT, KEPT + RATE_HZ):
        peak = max(peak, envelope[i])
        total += envelope[i]
    mean, below = total / np.float32(RATE_HZ), 0
    for i in range(KEPT, KEPT + RATE_HZ, 2):
        floor += envelope[i] if envelope[i] <= mean else np.float32(0)
        below += envelope[i] <= mean
    return np.float64(peak), np.float64(floor / below if below else mean)


@part
def is_flat_or_clipped(samples: np.ndarray, traces: Any) -> tuple[bool, bool]:
    """Does the second only flicker in its last digit? Does it rest on a rail at the top and the bottom?"""
    high, low, step = np.float32(-np.inf), np.float32(np.inf), np.float32(np.inf)
    for i in range(RATE_HZ):
        change = abs(traces.changes[_KEPT_CHANGES + i])
        step = change if 0 < change < step else step
        high = samples[i] if samples[i] > high else high
        low = samples[i] if samples[i] < low else low
    if high - low <= FLAT_STEPS * step:
        return True, False
    at_high = at_low = 0
    for value in samples:
        at_high += value == high
        at_low += value == low
    return False, min(at_high, at_low) >= CLIPPED_SAMPLES
