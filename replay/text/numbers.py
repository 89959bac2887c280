"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from replay.text.table import trim

_SPACING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_UNIT = re.compile(r"\s*(%|bpm|/min|ms|s|sec)$", re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand in London and about one in Paris
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


@lru_cache(maxsize=4096)
def _parse(cell: str) -> tuple[float, str, bool]:
    """The value, its decimal mark, and whether that mark could as well group thousands."""
    text = unicodedata.normalize("NFKC", trim(cell)[:64]).replace("\u2212", "-")
    text = _SPACING.sub("", _UNIT.sub("", text))
    either = bool(_EITHER.fullmatch(text))
    if not either and (grouped := _GROUPED.fullmatch(text)):
        text = text.replace(grouped[1], "")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return math.nan, "", False
    mark = "," if "," in text else "." if "." in text else ""
    return (value if math.isfinite(value) else math.nan), mark, either


def number(cell: str) -> float:
    """A cell's value, with either decimal mark; NaN for anything else."""
    return _parse(cell)[0]


class NumberColumn:
    """Reads a column batch by batch, and settles cells like 1,234 by the column's other cells.

    Among whole hundreds, 1.020 is the onset after 990. Among an oximeter's whole `readings`, 65.535 is
    its code for no pulse.
    """

    def __init__(self, readings: bool = False) -> None:
        self._readings = readings
        self._decimal_marks: set[str] = set()
        self._largest_whole = 0.0

    def read(self, cells: Sequence[str]) -> np.ndarray:
        if "." in self._decimal_marks or "." not in "".join(cells):
            with suppress(ValueError):
                values = np.array(list(map(float, cells)))
                values[~np.isfinite(values)] = np.nan
                self._largest_whole = float(values.max(initial=self._largest_whole, where=values % 1 == 0))
                return values
        parsed = [_parse(cell) for cell in cells]
        self._decimal_marks |= {mark for _, mark, either in parsed if mark and not either}
        wholes = (value for value, mark, _ in parsed if not mark and value > 0)
        self._largest_whole = max(self._largest_whole, max(wholes, default=0))
        grouped = self._largest_whole > 1 if self._readings else 100 <= self._largest_whole < 1000
        grouping = {".", ","} - self._decimal_marks if grouped or self._decimal_marks else set()
        return np.array(
            [round(value * 1000) if either and mark in grouping else value for value, mark, either in parsed],
            np.float64,
        )
