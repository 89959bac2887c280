"""How far an AHI may lie from the whole night's reference, as measured on people unseen in training.

Errors grow with the index, and are of about one size on a square-root scale. There, a method's
interval is a centre and a half-width that shrinks with the hours of valid signal.

Our labelled oximeter nights hold few mild patients and few clinics. So the interval of a method that
reads SpO2 also takes in what sleep laboratories have reported at the same ODI3.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import msgspec

from replay.errors import InputError
from stream.core.methods import METHODS
from stream.core.models import ModelSet, read_card

COVERAGE = 0.9
#: Holds the rule-based methods. A model's interval is on its card, so the two cannot be mismatched.
FILE_NAME = "interval.json"
#: Format 2 added `floor_above`.
FORMAT = 2
#: Among the methods of that file: a laboratory's AHI, given ODI3.
LABORATORY = "laboratory"
#: No method can tell a lower rate than this from none.
LEAST_PER_H = 1.0
_LOGISTIC_HALF_WIDTH = math.log((1 + COVERAGE) / (1 - COVERAGE))


def to_scale(ahi: float) -> float:
    return math.sqrt(max(ahi, 0.0) + 1)


class ErrorBand(msgspec.Struct, frozen=True):
    """On the scale: half-width `sqrt(floor² + early² / hours)` about `offset + slope * estimate`."""

    floor: Annotated[float, msgspec.Meta(gt=0)]
    early: Annotated[float, msgspec.Meta(ge=0)]
    slope: float = 1.0
    offset: float = 0.0
    #: In place of `floor` above the centre, for a method that errs further one way than the other.
    floor_above: Annotated[float, msgspec.Meta(gt=0)] | None = None

    def centre(self, ahi: float) -> float:
        return self.offset + self.slope * to_scale(ahi)

    def half_width(self, hours: float, above: bool = False) -> float:
        floor = self.floor_above if above and self.floor_above else self.floor
        return math.sqrt(floor**2 + self.early**2 / hours)

    def ends(self, ahi: float, hours: float) -> tuple[float, float]:
        # `centre` and `half_width` written out, since every index record comes here twice.
        centre, early = self.offset + self.slope * to_scale(ahi), self.early**2 / hours
        low = centre - math.sqrt(self.floor**2 + early)
        high = centre + math.sqrt((self.floor_above or self.floor) ** 2 + early)
        return low**2 - 1 if low > 1 else 0.0, high**2 - 1 if high > 1 else 0.0

    def bounds(self, ahi: float, hours: float) -> tuple[float, float]:
        """The ends, moved where need be to hold `ahi` itself."""
        low, high = self.ends(ahi, hours)
        return min(low, ahi) if low >= LEAST_PER_H else 0.0, max(high, ahi)

    def chances(self, ahi: float, hours: float, thresholds: Sequence[float]) -> list[float]:
        """Of each class between the rising `thresholds`, taking errors to be logistic."""
        distances = [to_scale(limit) - self.centre(ahi) for limit in thresholds]
        logits = [_LOGISTIC_HALF_WIDTH * far / self.half_width(hours, far > 0) for far in distances]
        below = [(1 + math.tanh(logit / 2)) / 2 for logit in logits]
        return [upper - lower for lower, upper in pairwise([0.0, *below, 1.0])]


class RuleIntervals(msgspec.Struct, frozen=True, kw_only=True):
    """The contents of `interval.json`. Its other fields are as on a card."""

    format: int = FORMAT
    methods: dict[str, ErrorBand]
    subjects: list[str] = []
    nights: list[str] = []
    split: str = ""
    figures: dict[str, Any] = {}
    limits: list[str] = []
    credits: list[str] = []


def read_rules(path: Path) -> RuleIntervals:
    rules = msgspec.json.decode(path.read_bytes(), type=RuleIntervals)
    if rules.format > FORMAT:
        raise InputError(f"{path}: format {rules.format} is from a newer release. Upgrade apneastream.")
    return rules


@lru_cache(maxsize=64)
def error_band_of(models: ModelSet, method: str) -> ErrorBand | None:
    """None for a method that was never calibrated."""
    path = None
    try:
        if model := models.find(f"{method}.onnx"):
            path = model.with_suffix(".json")
            return msgspec.convert(read_card(path).calibration.get("interval"), ErrorBand | None)
        for folder in models.folders:
            path = folder / FILE_NAME
            if path.is_file() and (band := read_rules(path).methods.get(method)):
                return band
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"{path}: its interval is unusable ({error}). Train it again.") from error
    return None


def bounds(
    models: ModelSet, method: str, ahi: float, hours: float, odi3: float | None = None
) -> tuple[float, float] | None:
    """The 90% interval of `method`'s estimate after so many valid hours. It always holds `ahi`."""
    band = error_band_of(models, method)
    if band is None or hours <= 0:
        return None
    low, high = band.bounds(ahi, hours)
    if odi3 is not None and METHODS[method].reads_spo2 and (laboratory := error_band_of(models, LABORATORY)):
        least, most = laboratory.ends(odi3, hours)
        return min(low, least), max(high, most)
    return low, high
