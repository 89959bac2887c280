"""What the epoch models read: SpO2, beats and the pulse as one row of features per second.

Rows are made a block of 30 s at a time, from what is known when that block ends, and never revised.
A model's blocks end a few seconds before epochs do, so that it can see two more and still decide
within 60 s. Training and live scoring both go through `Reader.advance`.
"""

from typing import NamedTuple

import numpy as np

from stream.core.fields import fields, part, zeros
from stream.core.frame import EPOCH_S
from stream.core.jit import kernel

LOOK_AHEAD_BLOCKS = 2
#: Rows before a block that the convolutions need.
CONTEXT_S = 30
#: Rows that are kept from block to block.
HISTORY_S = LOOK_AHEAD_BLOCKS * EPOCH_S
#: Beats this long before a block still shape its rows.
BEAT_MARGIN_S = 12
SPO2_COLUMNS = 3  # Valid, level against the baseline, change.
BEAT_COLUMNS = 6  # Valid, odd beat, then two half seconds of RR in fixed and in personal units.
PULSE_COLUMNS = 4  # Valid, change, then the level in fixed and in personal units.

_SPO2_BASELINE_S = 120
_RR_BASELINE_S = 90
_RR_SWING_S = 1200
# An interval this far from the median of its neighbours is ectopic, missed or false.
_ODD_SHARE = 0.2
_MISSED_SHARE = 0.12
_BRIDGE_S = 6.0
_HOLD_S = 2.5
LEVELS = fields("spo2_seen", "spo2_baseline", "spo2_previous", "rr_seen", "rr_baseline", "rr_swing")


@part
def _spo2_rows(spo2: np.ndarray, levels: np.ndarray, rows: np.ndarray) -> None:
    kept = levels.view(LEVELS)[0]
    seen, baseline, previous = kept.spo2_seen, kept.spo2_baseline, kept.spo2_previous
    for second in range(len(spo2)):
        value = spo2[second]
        if not np.isfinite(value):
            previous = 0.0
            continue
        seen = min(seen + 1, _SPO2_BASELINE_S)
        baseline += (value - baseline) / seen
        rows[second, 0] = 1
        rows[second, 1] = _squash((value - baseline) / 2)
        rows[second, 2] = _squash(value - previous) if previous else 0.0
        previous = value
    kept.spo2_seen, kept.spo2_baseline, kept.spo2_previous = seen, baseline, previous


@part
def _squash(value: float) -> float:
    """Linear near zero and a square root far from it, so that deep events do not drown mild ones."""
    return value / np.sqrt(1 + abs(value))


@part
def _median_of_five(a: float, b: float, c: float, d: float, e: float) -> float:
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return max(min(low, high), min(max(low, high), e))


@part
def _beat_rows(beats: np.ndarray, first_end: int, levels: np.ndarray, rows: np.ndarray, column: int) -> None:
    kept = levels.view(LEVELS)[0]
    seen, baseline, swing = kept.rr_seen, kept.rr_baseline, kept.rr_swing
    room = np.empty((4, len(beats)))
    times, rr, normal_times, normal_log_rr = room[0], room[1], room[2], room[3]
    oldest = 0
    for block in range(len(rows) // EPOCH_S):
        end = first_end + block * EPOCH_S
        start = end - EPOCH_S
        while oldest < len(beats) and beats[oldest, 0] < start - BEAT_MARGIN_S:
            oldest += 1
        count = 0
        shortest_s = (1 - _ODD_SHARE) * np.exp(baseline)
        for i in range(oldest, len(beats)):
            if beats[i, 2] > end:
                break
            if beats[i, 1] > 0:
                times[count], rr[count] = beats[i, 0], beats[i, 1]
                # A whole multiple of an ordinary interval before it: the detector missed beats.
                if count and rr[count - 1] > shortest_s:
                    spanned = np.rint(rr[count] / rr[count - 1])
                    if spanned >= 2 and abs(rr[count] / spanned / rr[count - 1] - 1) < _MISSED_SHARE:
                        rr[count] /= spanned
                        if start <= times[count] < end:
                            rows[block * EPOCH_S + int(times[count] - start), column + 1] = 1
                count += 1
        if count < 5:
            continue
        normal = 0
        for i in range(count):
            j = min(max(i, 2), count - 3)
            usual = _median_of_five(rr[j - 2], rr[j - 1], rr[j], rr[j + 1], rr[j + 2])
            if abs(rr[i] - usual) <= _ODD_SHARE * usual:
                normal_times[normal], normal_log_rr[normal] = times[i], np.log(rr[i])
                normal += 1
            elif start <= times[i] < end:
                rows[block * EPOCH_S + int(times[i] - start), column + 1] = 1
        after = 0
        for half in range(2 * EPOCH_S):
            time = start + half / 2
            while after < normal and normal_times[after] <= time:
                after += 1
            if after == 0:
                continue
            value, since = normal_log_rr[after - 1], time - normal_times[after - 1]
            gap = normal_times[after] - normal_times[after - 1] if after < normal else np.inf
            if gap <= _BRIDGE_S:
                value += (normal_log_rr[after] - value) * since / gap
            elif since > _HOLD_S:
                continue
            seen = min(seen + 1, 2 * _RR_SWING_S)
            baseline += (value - baseline) / min(seen, 2 * _RR_BASELINE_S)
            change = value - baseline
            swing += (abs(change) - swing) / seen
            row = block * EPOCH_S + half // 2
            rows[row, column] = 1
            rows[row, column + 2 + half % 2] = _squash(change / 0.05)
            rows[row, column + 4 + half % 2] = _squash(change / (swing + 0.005))
    kept.rr_seen, kept.rr_baseline, kept.rr_swing = seen, baseline, swing


@part
def _pulse_rows(pulse: np.ndarray, levels: np.ndarray, rows: np.ndarray) -> None:
    """The pulse is read as the beat interval that it stands for, and keeps the levels of one."""
    kept = levels.view(LEVELS)[0]
    seen, baseline, swing = kept.rr_seen, kept.rr_baseline, kept.rr_swing
    for second in range(len(pulse)):
        if not pulse[second] > 0:
            continue
        value = np.log(60 / pulse[second])
        seen = min(seen + 1, _RR_SWING_S)
        baseline += (value - baseline) / min(seen, _RR_BASELINE_S)
        change = value - baseline
        swing += (abs(change) - swing) / seen
        rows[second, SPO2_COLUMNS] = 1
        if second % EPOCH_S and pulse[second - 1] > 0:  # Not across blocks, which may come one by one.
            rows[second, SPO2_COLUMNS + 1] = _squash(np.log(pulse[second - 1] / pulse[second]) / 0.03)
        rows[second, SPO2_COLUMNS + 2] = _squash(change / 0.05)
        rows[second, SPO2_COLUMNS + 3] = _squash(change / (swing + 0.005))
    kept.rr_seen, kept.rr_baseline, kept.rr_swing = seen, baseline, swing


@kernel
def _advance(
    history: np.ndarray,
    levels: np.ndarray,
    spo2: bytearray,
    beats: bytearray,
    pulse: bytearray,
    reads_spo2: bool,
    reads_beats: bool,
    reads_pulse: bool,
    first_end: int,
    delay_s: int,
    signal: np.ndarray,
    valid_s: np.ndarray,
) -> None:
    rows = signal[0]
    fresh, columns = rows[CONTEXT_S:], rows.shape[1]
    if reads_spo2:
        _spo2_rows(np.frombuffer(spo2, np.float32)[: len(fresh)], levels, fresh)
    if reads_beats:
        found = np.frombuffer(beats, np.float64)
        _beat_rows(found.reshape(len(found) // 3, 3), first_end, levels, fresh, SPO2_COLUMNS * reads_spo2)
    if reads_pulse:
        _pulse_rows(np.frombuffer(pulse, np.float32)[: len(fresh)], levels, fresh)
    other = SPO2_COLUMNS if reads_spo2 and (reads_beats or reads_pulse) else 0
    for second in range(len(fresh)):
        at = second - delay_s  # Before 0, it counts back from the end of the history.
        valid = history[at, 0] * history[at, other] if at < 0 else fresh[at, 0] * fresh[at, other]
        valid_s[second // EPOCH_S] += valid
    for row in range(CONTEXT_S):
        for column in range(columns):
            rows[row, column] = history[HISTORY_S - CONTEXT_S + row, column]
    for row in range(HISTORY_S):
        for column in range(columns):
            history[row, column] = rows[len(rows) - HISTORY_S + row, column]


def new_levels() -> np.ndarray:
    """The running baselines that `Reader.advance` carries from block to block."""
    return zeros(LEVELS)


class Reader(NamedTuple):
    """One model's inputs. `features` is their version, which its card must name."""

    features: str
    #: How far past the end of an epoch it reads. This differs by model, to spread a ward's load.
    delay_s: int
    spo2: bool
    beats: bool
    #: The decision waits this much longer, so that the two costliest seconds are not neighbours.
    wait_s: int = 0
    #: The oximeter's own pulse, in place of beats.
    pulse: bool = False

    @property
    def columns(self) -> int:
        return SPO2_COLUMNS * self.spo2 + BEAT_COLUMNS * self.beats + PULSE_COLUMNS * self.pulse

    @property
    def swing_column(self) -> int:
        """The column that best shows events as a wave."""
        return self.columns - 2 if self.beats else 1

    def block_end(self, block: int) -> int:
        return (block + 1 - LOOK_AHEAD_BLOCKS) * EPOCH_S + self.delay_s

    def new_history(self) -> np.ndarray:
        return np.zeros((HISTORY_S, self.columns), np.float32)

    def advance(
        self,
        block: int,
        count: int,
        signals: tuple[bytearray, bytearray, bytearray],
        history: np.ndarray,
        levels: np.ndarray,
    ) -> tuple[np.ndarray, list[float]]:
        """The `signal` input for `count` blocks from `block` on, and the valid seconds of the epochs due.

        `signals` are the bytes of SpO2, beats and the pulse. SpO2 and the pulse start at the block, and are
        lost where they run out. `history` and `levels` are brought up to date.
        """
        signal = np.zeros((1, CONTEXT_S + count * EPOCH_S, history.shape[1]), np.float32)
        valid_s, reads = np.zeros(count), (self.spo2, self.beats, self.pulse)
        _advance(history, levels, *signals, *reads, self.block_end(block), self.delay_s, signal, valid_s)
        return signal, valid_s.tolist()

    def valid(self, rows: np.ndarray) -> np.ndarray:
        """1 for each row that has every signal, else 0."""
        return rows[:, 0] * rows[:, SPO2_COLUMNS] if self.spo2 and (self.beats or self.pulse) else rows[:, 0]

    @property
    def lead_in_s(self) -> int:
        """The row of `night` that holds second 0."""
        return CONTEXT_S + EPOCH_S - self.block_end(0)

    def night(
        self,
        duration_s: int,
        spo2: np.ndarray | None,
        beats: np.ndarray | None,
        pulse: np.ndarray | None = None,
    ) -> np.ndarray:
        """The `signal` input for a whole night. Step `e + LOOK_AHEAD_BLOCKS` of the output is epoch `e`."""
        before = np.full(EPOCH_S - self.block_end(0), np.nan, np.float32)
        signals = (
            bytearray(before if spo2 is None else np.concatenate([before, spo2], dtype=np.float32)),
            bytearray(b"" if beats is None else np.asarray(beats, float).tobytes()),
            bytearray(before if pulse is None else np.concatenate([before, pulse], dtype=np.float32)),
        )
        blocks = duration_s // EPOCH_S + LOOK_AHEAD_BLOCKS
        return self.advance(0, blocks, signals, self.new_history(), new_levels())[0][0]


READERS = {
    "spo2": Reader("spo2-rows-1", delay_s=56, spo2=True, beats=False),
    "oximeter": Reader("spo2-pulse-rows-1", delay_s=55, spo2=True, beats=False, pulse=True),
    "ecg": Reader("beat-rows-1", delay_s=57, spo2=False, beats=True),
    "fused": Reader("spo2-beat-rows-1", delay_s=58, spo2=True, beats=True, wait_s=1),
}
