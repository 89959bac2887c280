"""The check on an explanation: masking what it ranks first should move the output most."""

from typing import NamedTuple

import numpy as np

from stream.explain.readings import STRETCH_S, Reading

MASKED_SHARE = 0.1
RANDOM_DRAWS = 10


class Masking(NamedTuple):
    """The model's output per hour: as it is, without the top stretches, and without as many random ones."""

    stretches: int
    unmasked: float
    top: float
    random: np.ndarray

    @property
    def passed(self) -> bool:
        return bool(self.unmasked - self.top > np.abs(self.unmasked - self.random).max())


def ranked_stretches(shares: np.ndarray) -> np.ndarray:
    """The onsets of the stretches that were read, the most telling first."""
    onsets = np.arange(0, len(shares), STRETCH_S)
    order = np.argsort(-np.add.reduceat(np.nan_to_num(shares), onsets), kind="stable")
    return onsets[order[np.logical_or.reduceat(np.isfinite(shares), onsets)[order]]]


def check_by_masking(reading: Reading, shares: np.ndarray) -> Masking:
    ranked = ranked_stretches(shares)
    count = max(round(MASKED_SHARE * len(ranked)), 1)
    stretch_of_second = np.arange(len(shares)) // STRETCH_S * STRETCH_S

    def without(onsets: np.ndarray) -> float:
        return reading.night_output(~np.isin(stretch_of_second, onsets))

    rng = np.random.default_rng(0)
    random = [without(rng.choice(np.sort(ranked), count, replace=False)) for _ in range(RANDOM_DRAWS)]
    return Masking(count, without(ranked[:0]), without(ranked[:count]), np.array(random))
