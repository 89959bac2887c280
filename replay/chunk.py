"""Timestamped samples of one channel: what every reader and transport produces."""

from typing import NamedTuple

import numpy as np


class Chunk(NamedTuple):
    """Consecutive samples of one role, as float32, with NaN for a lost reading.

    `t` is the Unix time of the first sample. An irregular channel (`rr` always is one) has
    `rate_hz` 0 and the Unix time of every sample in `times`, as ascending float64. An `rr` value is
    in ms and is stamped with the beat that ends the interval.
    """

    role: str
    t: float
    rate_hz: float
    values: np.ndarray
    times: np.ndarray | None = None


class Slice(NamedTuple):
    """Every sample of a recording stamped in `[since, until)`, in Unix time. May hold no chunks."""

    since: float
    until: float
    chunks: list[Chunk]
