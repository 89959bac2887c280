"""Tables for the terminal, which also read as Markdown."""

from collections.abc import Sequence
from typing import Any

UNKNOWN = "n/a"


def figure(value: float | None, places: int = 1) -> str:
    return UNKNOWN if value is None else f"{value:.{places}f}"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [[UNKNOWN if cell is None else str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
