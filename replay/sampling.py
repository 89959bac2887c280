"""Samples that each carry a stamp, as text files and XDF hold them, turned into runs."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from replay.base import LONG_HOLD_S, MAX_STEP_S, Run
from replay.roles import UNITS

GAP_STEPS = 2.5  # rows further apart than this many sample periods have a gap between them
#: In a log of changes, a longer silence means that the device was off.
MAX_HOLD_S = 1800
#: Repeats that come more often than this are regular samples.
MIN_HEARTBEAT_S = 5
#: Stamps taken on arrival are this much later at one time than at another, without any sample being lost.
JITTER_S = 0.25
#: A radio link catches up within this time.
CATCH_UP_S = 10
#: When stamps stay this much later than the intervals add up to, a beat was lost.
LOST_BEAT_S = 0.5
#: A heart can keep step with the packets for a minute or two, and all its stamps are then equally late.
BEATS_AHEAD = 200


def usual_rate_hz(times_s: np.ndarray) -> float:
    """The rate of ascending stamps, whatever gaps they have."""
    steps_s = np.diff(times_s)
    if not len(steps_s := steps_s[steps_s > 0]):
        return 1.0
    middle_s = float(np.quantile(steps_s, 0.5, method="lower"))
    return _nominal_hz(float(steps_s[(steps_s > 0.45 * middle_s) & (steps_s < 1.55 * middle_s)].mean()))


def _nominal_hz(step_s: float) -> float:
    nominal_hz = round(1 / step_s) if step_s < 1 else 1 / round(step_s)
    return float(nominal_hz if abs(nominal_hz * step_s - 1) < 0.02 else 1 / step_s)


def regular_runs(times_s: np.ndarray, values: Mapping[str, np.ndarray], rate_hz: float) -> list[Run]:
    """Each stretch between gaps at a fixed rate: the nearest row per sample, or NaN where one is missing."""
    steps = np.diff(times_s) * rate_hz
    usual = np.ones(len(times_s))
    if values.keys() <= UNITS.keys() and np.count_nonzero(steps > 1.5) > 10:
        # An oximeter that goes over to a slower step has lost nothing.
        nearby = np.median(sliding_window_view(np.pad(steps, (7, 8), "reflect"), 15), axis=1)
        nearby = sliding_window_view(np.pad(nearby, 1, "edge"), 3).max(axis=1)
        usual = np.where((nearby > 1.5) & (nearby <= MAX_STEP_S * rate_hz), nearby, 1.0)
    edges = [0, *(np.flatnonzero(steps > GAP_STEPS * usual[:-1]) + 1).tolist(), len(times_s)]
    runs = []
    for first, stop in pairwise(edges):
        places = (times_s[first:stop] - times_s[first]) * rate_hz
        slots = np.arange(round(places[-1]) + 1)
        nearest = ((places[:-1] + places[1:]) / 2).searchsorted(slots - 1e-6)
        missing = np.abs(places[nearest] - slots) > 0.8 * usual[first:stop][nearest]
        for role, column in values.items():
            samples = column[first:stop][nearest]
            samples[missing] = np.nan
            runs.append(Run(role, float(times_s[first]), rate_hz, samples))
    return runs


def _logs_changes(times_s: np.ndarray, values: Mapping[str, np.ndarray]) -> bool:
    """Whether readings were written only when they changed.

    Then the steps are uneven, and a row that follows closely never repeats the one before.
    """
    steps_s = np.diff(times_s)
    if (
        not values.keys() <= UNITS.keys()
        or len(steps_s) < 5
        or not JITTER_S < np.quantile(steps_s, 0.15) <= MAX_STEP_S
    ):
        return False
    repeated = np.mean(_repeats(values)[steps_s <= np.median(steps_s)])
    longer_s = steps_s[steps_s > 1.75 * np.quantile(steps_s, 0.15)]
    # Some loggers also repeat a reading every minute or so. Then only the lack of a usual step tells.
    if len(longer_s) < max(0.05 * len(steps_s), 4) or repeated > (
        0.3 if len(longer_s) > len(steps_s) / 2 else 0.05
    ):
        return False
    uneven = np.abs(longer_s / np.median(longer_s) - 1) > 0.3
    return bool(np.count_nonzero(uneven) > 1)


def _repeats(values: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.all([np.diff(np.nan_to_num(column, nan=-1)) == 0 for column in values.values()], axis=0)


def _heartbeat_s(times_s: np.ndarray, values: Mapping[str, np.ndarray]) -> float | None:
    """How often a log of changes repeats a steady reading, by a fixed clock or after its last row.

    Such a log's repeats keep that beat, while its changes come at any time in between.
    """
    if not values.keys() <= UNITS.keys() or not np.count_nonzero(repeats := _repeats(values)) > 10:
        return None
    steps_s = np.diff(times_s)
    for waits_s in (steps_s[repeats], np.diff(times_s[1:][repeats])):
        beat_s = float(np.quantile(waits_s, 0.2, method="lower"))  # a change can take a repeat's place
        if MIN_HEARTBEAT_S <= beat_s <= MAX_HOLD_S:
            off_s = np.abs(waits_s - np.maximum((waits_s / beat_s).round(), 1) * beat_s)
            soon = np.count_nonzero(steps_s[~repeats] <= min(beat_s / 2, MAX_STEP_S))
            if np.mean(off_s <= JITTER_S + beat_s / 20) > 0.9 and soon > 4 + np.count_nonzero(~repeats) / 5:
                return beat_s
    return None


def change_hold_s(times_s: np.ndarray, values: Mapping[str, np.ndarray]) -> float | None:
    """How long a reading may stand, if this is a log of changes. MAX_HOLD_S when nothing shows an outage."""
    beat_s = _heartbeat_s(times_s, values)
    if not beat_s and not _logs_changes(times_s, values):
        return None
    watched = "pulse" in values and shows_outages(times_s, values["pulse"])
    return min(GAP_STEPS * (beat_s or math.inf), LONG_HOLD_S if watched else MAX_HOLD_S)


def held_runs(
    times_s: np.ndarray, values: Mapping[str, np.ndarray], hold_s: float, until_s: float = 0.0
) -> list[Run]:
    """Readings at 1 Hz, each standing until the next, or the log's end, if that comes within `hold_s`."""
    edges = [0, *(np.flatnonzero(np.diff(times_s) > hold_s) + 1).tolist(), len(times_s)]
    runs = []
    for first, stop in pairwise(edges):
        seconds = (times_s[first:stop] - times_s[first]).round()
        last_s = seconds[-1]
        if stop == len(times_s) and 0 < until_s - times_s[-1] <= hold_s:
            last_s = round(until_s - times_s[first])
        rows = first + seconds.searchsorted(np.arange(last_s + 1), "right") - 1
        runs += [Run(role, float(times_s[first]), 1.0, column[rows]) for role, column in values.items()]
    return runs


def shows_outages(times_s: np.ndarray, pulse: np.ndarray) -> bool:
    """Whether a logged pulse changes so often that a long silence must be an outage.

    A healthy sleeper's SpO2 can stand still for half an hour, but a pulse cannot.
    """
    steps_s = np.diff(times_s[1:][np.abs(np.diff(pulse)) > 0])
    return bool(len(steps_s) > 10 and np.quantile(steps_s, 0.9) <= LONG_HOLD_S / 6)


def without_silences(runs: list[Run], times_s: np.ndarray) -> list[Run]:
    """Held runs, with lost readings wherever the log has no row at all for long."""
    silent = np.append(np.diff(times_s) > LONG_HOLD_S, False)
    kept = []
    for run in runs:
        at_s = run.origin_s + np.arange(len(run.values))
        rows = np.maximum(times_s.searchsorted(at_s + 0.5) - 1, 0)
        lost = silent[rows] & (at_s > times_s[rows] + 0.5)
        kept.append(run._replace(values=np.where(lost, np.float32(np.nan), run.values)))
    return kept


def _rough_step_s(times_s: np.ndarray) -> float:
    """The sample period, from stretches that are long beside a packet."""
    steps_s = np.diff(times_s)
    packets = int(np.count_nonzero(steps_s > 2 * np.median(steps_s)))
    per_packet = min(len(steps_s) // packets, 2000) if packets > 8 else 1
    span = max(min(max(500, 8 * per_packet), len(steps_s) // 3), 1)
    slopes = (times_s[span:] - times_s[:-span]) / span
    middle = float(np.quantile(slopes, 0.5, method="lower"))
    return float(slopes[np.abs(slopes - middle) <= abs(middle) / 3].mean())


def even_times(times_s: np.ndarray, rate_hz: float = 0.0, rounded_s: float = 0.0) -> np.ndarray:
    """When samples were taken, if they are stamped on arrival or by packet. Other stamps stay.

    Such samples are in order and evenly spaced. A stamp can be late but never early, so the earliest stamps
    give the clock, and samples were lost only where even those fall behind. `rounded_s` is the stamps' step.
    """
    steps_s = np.diff(times_s)
    if len(steps_s) < 10 or steps_s.min() < -CATCH_UP_S:
        return times_s
    step_s = 1 / rate_hz if rate_hz else _rough_step_s(times_s)
    # Exact stamps may skip a sample, but never crowd.
    if step_s <= 0 or np.mean(steps_s < 0.4 * step_s) < (0.001 if step_s < 0.2 else 0.02):
        return times_s
    packet = len(steps_s) / max(int(np.count_nonzero(steps_s > 1.5 * step_s)), 1)
    window = math.ceil(max(CATCH_UP_S / step_s, min(5 * packet, 6 * CATCH_UP_S / step_s)))
    for _ in range(1 if rate_hz else 2):
        edges = _losses(times_s, step_s, window, max(JITTER_S, GAP_STEPS * step_s) + rounded_s)
        lines = [_clock_line(times_s[first:stop], step_s, window) for first, stop in pairwise(edges)]
        rows = sum(line[2] for line in lines)
        if rows and not rate_hz:
            step_s = 1 / _nominal_hz(max(sum(line[1] * line[2] for line in lines) / rows, step_s / 2))
    parts, free_s = [], -math.inf
    for first, stop in pairwise(edges):
        origin_s, own_step_s, _ = _clock_line(times_s[first:stop], step_s, window)
        drifts = abs(own_step_s - step_s) * (stop - first) > JITTER_S + rounded_s and own_step_s > 0
        parts.append(max(origin_s, free_s) + np.arange(stop - first) * (own_step_s if drifts else step_s))
        free_s = parts[-1][-1] + step_s
    even_s = np.concatenate(parts)
    # A rate that changes midway fits no such line.
    return even_s if np.quantile(np.abs(times_s - even_s), 0.9) < window * step_s / 2 else times_s


def _losses(times_s: np.ndarray, step_s: float, window: int, tolerance_s: float) -> list[int]:
    """The first row of each stretch without a loss, and the number of rows."""
    lags_s = times_s - np.arange(len(times_s)) * step_s
    edges = [0]
    for row in (np.flatnonzero(np.diff(lags_s) > tolerance_s / 2) + 1).tolist():
        behind_s = lags_s[row : row + window].min() - lags_s[max(row - window, edges[-1]) : row].min()
        # Near the end there is no time left to catch up.
        if behind_s > (tolerance_s if row + window // 4 < len(lags_s) else tolerance_s + CATCH_UP_S / 4):
            edges.append(row)
    return [*edges, len(times_s)]


def _clock_line(times_s: np.ndarray, step_s: float, window: int) -> tuple[float, float, int]:
    """The first sample's time and the period by the least delayed stamps, and the rows between those."""
    lags_s = times_s - np.arange(len(times_s)) * step_s
    window = max(min(window, len(times_s) // 3), 1)
    early, late = int(lags_s[:window].argmin()), len(lags_s) - window + int(lags_s[-window:].argmin())
    if len(times_s) * step_s < CATCH_UP_S / 2 or late <= early:
        return float(lags_s.min()), step_s, 0
    return float(lags_s[early]), float(times_s[late] - times_s[early]) / (late - early), late - early


def in_ms(rr: np.ndarray) -> np.ndarray:
    in_seconds = (rr > 0) & (rr < 10)
    if np.count_nonzero(in_seconds) * 10 > np.count_nonzero(rr > 0):
        return np.where(in_seconds, np.round(rr * 1000, 2), rr)
    return rr


def stamped_on_arrival(times_s: np.ndarray, rr_ms: np.ndarray) -> bool:
    """Whether beats' stamps stray from their intervals, although both add up to the same time."""
    beats = rr_ms > 0
    steps_s, intervals_s = np.diff(times_s[beats]), rr_ms[beats][1:] / 1000
    if len(steps_s) < 10 or np.mean(np.abs(steps_s - intervals_s) > 0.1) < 0.3:
        return False
    return bool(0.7 < intervals_s.sum() / max(steps_s[steps_s < 6 * CATCH_UP_S].sum(), 1e-9) < 1.1)


def beats_run(times_s: np.ndarray, rr_ms: np.ndarray, on_arrival: bool) -> Run:
    """Beats with ascending stamps. Those stamped on arrival get their spacing back from their intervals."""
    if on_arrival and np.any(rr_ms > 0):
        times_s, rr_ms = times_s[rr_ms > 0], rr_ms[rr_ms > 0]
        elapsed_s = np.cumsum(rr_ms, dtype=np.float64) / 1000
        # A beat comes before its stamp, and before the stamps of the beats that follow it.
        lags_s = np.pad(times_s - elapsed_s, (0, BEATS_AHEAD - 1), "edge")
        latest_s = sliding_window_view(lags_s, BEATS_AHEAD).min(axis=1)
        # The last few stamps cannot show whether they were only late.
        latest_s[-BEATS_AHEAD // 8 :] = latest_s[-BEATS_AHEAD // 8 :][0]
        offsets_s, offset_s = [], math.inf
        for bound_s in latest_s.tolist():
            if not bound_s - LOST_BEAT_S <= offset_s <= bound_s + 0.1:
                offset_s = bound_s
            offsets_s.append(offset_s)
        times_s = np.maximum.accumulate(elapsed_s + offsets_s)
        return Run("rr", min(float(times_s[0]), 0.0), 0.0, rr_ms, times_s=times_s - min(times_s[0], 0.0))
    fresh = np.append(True, (np.diff(times_s) > 0) | (np.diff(rr_ms) != 0))[: len(times_s)]
    return Run("rr", 0.0, 0.0, np.ascontiguousarray(rr_ms[fresh]), times_s=times_s[fresh])
