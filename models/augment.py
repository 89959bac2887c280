"""What other devices would have recorded of the same night."""

import numpy as np

from stream.evaluation.pulse import imitated_pulse


def averaged(spo2: np.ndarray, window_s: int) -> np.ndarray:
    """A trailing mean, as an oximeter with a longer averaging time shows."""
    known = np.isfinite(spo2)
    box = np.ones(window_s)
    total = np.convolve(np.where(known, spo2, 0), box)[: len(spo2)]
    count = np.convolve(known, box)[: len(spo2)]
    return np.where(known, total / np.maximum(count, 1), np.nan).astype(np.float32)


def sampled(spo2: np.ndarray, period_s: int, phase_s: int = 0) -> np.ndarray:
    """One reading every `period_s`, held until the next."""
    seconds = np.arange(len(spo2))
    return spo2[np.maximum(seconds - (seconds - phase_s) % period_s, 0)]


def fractional(spo2: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Readings in tenths of a percent: steps softened, with a little noise."""
    noisy = spo2 + rng.normal(0, rng.uniform(0.05, 0.35), len(spo2))
    return np.minimum(np.round(averaged(noisy, 3), 1), 100)


def _gaps(rng: np.random.Generator, duration_s: float, per_h: float) -> np.ndarray:
    count = rng.poisson(per_h * duration_s / 3600)
    onsets = rng.uniform(0, duration_s, count)
    return np.column_stack([onsets, onsets + np.exp(rng.uniform(0, np.log(90), count))])


def with_dropouts(spo2: np.ndarray, rng: np.random.Generator, per_h: float) -> np.ndarray:
    """Lose stretches of 1 to 90 s."""
    spo2 = spo2.copy()
    for start, end in _gaps(rng, len(spo2), per_h).astype(int):
        spo2[start:end] = np.nan
    return spo2


def augment_spo2(spo2: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cleaned 1 Hz SpO2 through a random oximeter."""
    if rng.random() < 0.4:
        spo2 = averaged(spo2, int(rng.integers(2, 13)))
    elif rng.random() < 0.5:
        # Some oximeters move in steps that last many seconds. Others glide, and are no later for it.
        window_s = int(rng.integers(6, 19))
        spo2 = np.roll(averaged(spo2, window_s), -(window_s // 2))
    if rng.random() < 0.5:
        spo2 = np.minimum(spo2 + np.float32(rng.uniform(-7, 1)), 100)
    spo2 = fractional(spo2, rng) if rng.random() < 0.25 else np.round(spo2)
    if rng.random() < 0.3:
        period_s = int(rng.choice([2, 4]))
        spo2 = sampled(spo2, period_s, int(rng.integers(period_s)))
    if rng.random() < 0.3:
        spo2 = with_dropouts(spo2, rng, rng.uniform(0, 12))
    return spo2.astype(np.float32)


def with_missed_beats(beats: np.ndarray, rng: np.random.Generator, share: float) -> np.ndarray:
    """Drop beats; each missed one lengthens the next interval, as it would in a detector."""
    kept = np.flatnonzero(rng.random(len(beats)) >= share)
    result = beats[kept]
    follows_miss = np.flatnonzero(np.diff(kept) > 1) + 1
    result[follows_miss, 1] += beats[kept[follows_miss] - 1, 0] - result[follows_miss - 1, 0]
    return result


def with_beat_dropouts(beats: np.ndarray, rng: np.random.Generator, per_h: float) -> np.ndarray:
    """Lose stretches of 1 to 90 s; the first beat after one has no interval."""
    beats = beats.copy()
    kept = np.ones(len(beats), bool)
    for first, after in np.searchsorted(beats[:, 0], _gaps(rng, beats[-1, 0], per_h)):
        kept[first:after] = False
        beats[after : after + 1, 1] = np.nan
    return beats[kept]


def with_jitter(beats: np.ndarray, rng: np.random.Generator, sd_s: float) -> np.ndarray:
    """Misplace each beat a little, as a coarser or noisier detector does."""
    beats = beats.copy()
    beats[:, 1] += np.diff(rng.normal(0, sd_s, len(beats) + 1))
    return beats


def with_premature_beats(beats: np.ndarray, rng: np.random.Generator, share: float) -> np.ndarray:
    """Bring beats forward, each followed by a compensating pause."""
    beats = beats.copy()
    early = np.flatnonzero(rng.random(len(beats) - 1) < share)
    by_s = np.nan_to_num(beats[early, 1]) * rng.uniform(0.1, 0.45, len(early))
    beats[early, :2] -= by_s[:, None]
    beats[early + 1, 1] += by_s
    return beats


def stretched(beats: np.ndarray, factor: float, shift_s: float = 0) -> np.ndarray:
    """The same swings of the heart rate, slower or faster: apneas recur every 25 to 90 s."""
    times = beats[:, 0] * factor + shift_s
    return np.column_stack([times, beats[:, 1], np.floor(times + (beats[:, 2] - beats[:, 0]) // 1) + 1])


def augment_beats(beats: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows like `Frame.beats` through a random detector, from a slightly different heart."""
    beats = beats.copy()
    level = np.nanmedian(beats[:, 1])
    swing, pace = np.exp(rng.normal(0, [0.3, 0.08]))
    beats[:, 1] = level * pace * (beats[:, 1] / level) ** swing
    if rng.random() < 0.4:
        beats = with_jitter(beats, rng, rng.uniform(0, 0.005))
    if rng.random() < 0.25:
        beats = with_premature_beats(beats, rng, rng.uniform(0, 0.1))
    if rng.random() < 0.3:
        beats = with_missed_beats(beats, rng, 0.2 * rng.random() ** 3)
    if rng.random() < 0.3:
        beats = with_beat_dropouts(beats, rng, rng.uniform(0, 12))
    return beats


def augment_pulse(
    pulse: np.ndarray | None, beats: np.ndarray | None, duration_s: int, rng: np.random.Generator
) -> np.ndarray:
    """A night's own pulse, or else one imitated from its beats, through a random oximeter."""
    if pulse is None:
        assert beats is not None
        beats = augment_beats(beats, rng) if rng.random() < 0.5 else beats
        pulse = imitated_pulse(beats[:, 0], beats[:, 1], duration_s, rng)
    if rng.random() < 0.25:  # Some smooth it further, and show it later.
        pulse = np.round(averaged(pulse, int(rng.integers(2, 9))))
    return with_dropouts(pulse, rng, rng.uniform(0, 12)) if rng.random() < 0.2 else pulse
