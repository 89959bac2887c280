"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from replay.table import trim

_SPACING = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_UNIT = re.compile(r"\s*(%|bpm|/min|ms|s|sec)$", re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 is a thousand in London and about one in Paris
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")


@lru_cache(maxsize=4096)
def _parse(cell: str) -> tuple[float, str, bool]:
    """The value, its decimal mark, and whether that mark could as well group thousands."""
    text = _SPACING.sub("", _UNIT.sub("", trim(cell)[:64])).replace("\u2212", "-")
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
    """Reads a column batch by batch, and settles cells like 1,234 by the column's other cells."""

    def __init__(self, separator: str) -> None:
        self._dots_are_decimal = separator == ","
        self._decimal_marks: set[str] = set()
        self._has_whole_hundreds = False

    def read(self, cells: Sequence[str]) -> np.ndarray:
        if self._dots_are_decimal or "." in self._decimal_marks:
            with suppress(ValueError):
                values = np.array(list(map(float, cells)))
                self._has_whole_hundreds |= bool(np.any(values >= 100) and np.all(values == values.round()))
                return np.where(np.isfinite(values), values, np.nan)
        parsed = [_parse(cell) for cell in cells]
        self._decimal_marks |= {mark for _, mark, either in parsed if mark and not either}
        self._has_whole_hundreds |= any(not mark and value >= 100 for value, mark, _ in parsed)
        decided = self._has_whole_hundreds or self._decimal_marks
        grouping = {".", ","} - self._decimal_marks if decided else set()
        if self._dots_are_decimal and "," not in self._decimal_marks:
            grouping.discard(".")
        return np.array(
            [round(value * 1000) if either and mark in grouping else value for value, mark, either in parsed],
            np.float64,
        )
