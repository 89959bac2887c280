"""The wavelet features of one segment of flow or SpO2, from a filter bank's sums.

Both signals are transformed at 25 Hz. Names keep the paper's level numbers, which for flow were
at 100 Hz: its D8 and D9 are levels 6 and 7 here.
"""

import math
from typing import NamedTuple

import numpy as np

from stream.core.frame import GRID_HZ
from stream.operators.inference import dwt
from stream.operators.inference.windows import MIN_VALID_SHARE

SEGMENT_S = 655
RATE_HZ = 25
#: Level 6 ends at 0.39 Hz. Finer levels tell more about the device's rate than about breathing.
FIRST_LEVEL = 6
_STATISTICS = ("mean", "sd", "skewness", "kurtosis", "max", "energy")
# Relative to the signal's level, less than this is rounding error.
_NOISE = 1e-9


class Transform(NamedTuple):
    role: str
    low_pass: np.ndarray
    levels: int
    #: Name -> level.
    bands: dict[str, int]
    #: Whether sizes are given relative to the whole signal, because its gain is arbitrary.
    relative: bool

    @property
    def names(self) -> tuple[str, ...]:
        by_band = [f"{self.role}_{band}_{statistic}" for band in self.bands for statistic in _STATISTICS]
        return (*by_band, f"{self.role}_entropy")

    def new_bank(self) -> np.ndarray:
        return dwt.new_bank(self.low_pass, self.levels)

    def push(
        self, bank: np.ndarray, samples: np.ndarray, valid: np.ndarray, first_s: int, last_s: int
    ) -> None:
        rate_hz = GRID_HZ[self.role]
        dwt.push(
            bank, self.low_pass, samples, valid, rate_hz, RATE_HZ // rate_hz, FIRST_LEVEL, first_s, last_s
        )

    def features(self, bank: np.ndarray) -> list[float]:
        """Values in the order of `names`; NaN without enough signal."""
        unknown = [math.nan] * len(self.names)
        sums = dict(enumerate(bank[:, : dwt.MAXIMUM + 1].tolist(), 1))
        whole = {level: SEGMENT_S * RATE_HZ / 2**level for level in sums}
        if any(sums[level][0] < MIN_VALID_SHARE * whole[level] for level in self.bands.values()):
            return unknown
        # Scaled to a whole segment, so that lost signal does not pass for quiet signal.
        energy = {level: row[2] / row[0] * whole[level] for level, row in sums.items() if row[0]}
        total = sum(energy.values())
        unit = 1.0
        if self.relative:
            if math.sqrt(total) <= _NOISE * dwt.size_of_signal(bank):
                return unknown
            unit = math.sqrt(total / (SEGMENT_S * RATE_HZ))
        values = []
        for level in self.bands.values():
            mean, sd, skewness, kurtosis = _moments(sums[level])
            largest = sums[level][dwt.MAXIMUM]
            size = energy[level] / total if self.relative else energy[level]
            values += [mean / unit, sd / unit, skewness, kurtosis, largest / unit, size]
        return [*values, sum(part / total * math.log(total / part) for part in energy.values() if part)]


def _moments(sums: list[float]) -> tuple[float, float, float, float]:
    mean, square, cube, fourth = (total / sums[0] for total in sums[1:5])
    variance = square - mean**2
    if variance <= _NOISE * square:
        # A steady reading is valid SpO2. Its coefficients are all alike, and have no shape.
        return mean, 0.0, 0.0, 0.0
    third = cube - 3 * mean * square + 2 * mean**3
    fourth += -4 * mean * cube + 6 * mean**2 * square - 3 * mean**4
    return mean, math.sqrt(variance), third / variance**1.5, fourth / variance**2


SPO2 = Transform("spo2", dwt.HAAR, 12, {"d9": 9}, relative=False)
FLOW = Transform("flow", dwt.DB5, 9, {"d8": 6, "d9": 7}, relative=True)

SPO2_FEATURES = (*SPO2.names, "odi3")
FEATURES = (*SPO2_FEATURES, *FLOW.names)
