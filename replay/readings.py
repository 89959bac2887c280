"""What a signal's values show: their scale, and whether a sensor was on the sleeper at all."""

from collections.abc import Sequence

import numpy as np

from replay.roles import ROLES

#: Long enough to tell the rhythm of breathing from noise.
STRETCH_S = 60
STRETCHES = 16
BREATHING_HZ = (0.1, 1.0)
#: The share of a stretch's power that lies around its strongest breathing rate. Noise has far less.
MIN_RHYTHM_SHARE = 0.4
#: The kurtosis of an ECG's slope, which its QRS spikes raise. Noise has 3, and mains hum less.
MIN_ECG_KURTOSIS = 4.5
#: One step of 8 bits over 0 to 100%, and a little more.
_BYTE_STEP = 0.45
#: Values this close to whole percents are left as they are.
_FINE_STEP = 0.05


def is_fraction(spo2: np.ndarray) -> bool:
    """Whether SpO2 runs from 0 to 1. A constant 1 may be a code for no reading, so it does not count."""
    readings = spo2[(spo2 > 0.3) & (spo2 <= 100)]
    return bool(len(readings) and np.mean(readings < 1.005) > 0.9 and np.any(readings < 0.995))


def readable(role: str, values: np.ndarray) -> np.ndarray:
    """Which values are no code for a lost reading."""
    low, high = ROLES[role].readable or (-np.inf, np.inf)
    return (values >= low) & (values <= high)


def may_be_whole_percent(spo2: np.ndarray) -> bool:
    """Whether an oximeter's whole percents were moved by a coarse scale, as 96 and 93 to 96.09 and 93.36.

    That fall of 3 points would count as 2.73. Such a signal has one value near each whole number, where a
    signal with real decimals has many.
    """
    levels, counts = np.unique(spo2[readable("spo2", spo2)], return_counts=True)
    wholes = levels.round()
    if np.array_equal(levels, wholes):
        return False
    usual = [max(np.flatnonzero(wholes == whole), key=counts.__getitem__) for whole in np.unique(wholes)]
    off = np.abs(levels - wholes)[usual]
    return bool(_FINE_STEP < off.max() < _BYTE_STEP and counts[usual].sum() > 0.9 * counts.sum())


def was_whole_percent(spo2: np.ndarray) -> bool:
    """The same for a whole night, in which a single value proves nothing."""
    return may_be_whole_percent(spo2) and np.ptp(spo2[readable("spo2", spo2)]) > 0.5


def in_percent(spo2: np.ndarray) -> np.ndarray:
    """A whole night's SpO2 as the oximeter showed it."""
    if is_fraction(spo2):
        spo2 = np.round(spo2.astype(np.float64) * 100, 2).astype(np.float32)
    return spo2.round() if was_whole_percent(spo2) else spo2


def stretches_of(values: np.ndarray, rate_hz: float) -> list[np.ndarray]:
    """Some stretches spread over a signal that is in memory."""
    length = max(round(STRETCH_S * rate_hz), STRETCH_S)
    step = max(len(values) // STRETCHES, length)
    return [values[first : first + length] for first in range(0, len(values), step)]


def signal_share(role: str, rate_hz: float, stretches: Sequence[np.ndarray]) -> float:
    """How much of these stretches looks like the role's signal, from 0 to 1."""
    if not any(map(len, stretches)):
        return 0.0
    if role in ("spo2", "pulse", "rr"):
        values = np.concatenate(stretches)
        values = values * 100 if role == "spo2" and is_fraction(values) else values
        kept = values[readable(role, values) & (values > 0)]
        # An input without a sensor can rest at a value that a sleeper might have.
        return len(kept) / len(values) * (1.0 if len(np.unique(kept)) > 1 else 0.1)
    return float(np.mean([_waveform_share(role, rate_hz, each[np.isfinite(each)]) for each in stretches]))


def _waveform_share(role: str, rate_hz: float, values: np.ndarray) -> float:
    if len(values) < 4 or values.min() == values.max():
        return 0.0
    values = values.astype(np.float64)
    return 1.0 if (_beats(values) if role == "ecg" else _breathes(values, rate_hz)) else 0.01


def _beats(ecg: np.ndarray) -> bool:
    slope = np.diff(ecg)
    return bool(np.mean(slope**4) > MIN_ECG_KURTOSIS * np.mean(slope**2) ** 2)


def _breathes(values: np.ndarray, rate_hz: float) -> bool:
    place = np.linspace(-1, 1, len(values))
    power = np.abs(np.fft.rfft(values - np.polyval(np.polyfit(place, values, 1), place))) ** 2
    hz = np.fft.rfftfreq(len(values), 1 / rate_hz)
    # Drift below and snoring above say nothing either way.
    total = power[(hz >= BREATHING_HZ[0] / 2) & (hz <= 5 * BREATHING_HZ[1])].sum()
    band = power[(hz >= BREATHING_HZ[0]) & (hz <= BREATHING_HZ[1])]
    return bool(len(band) and np.convolve(band, np.ones(5)).max() > MIN_RHYTHM_SHARE * total)
