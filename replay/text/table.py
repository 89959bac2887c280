"""Delimited text as apps and spreadsheets save it: any encoding and separator, titles, empty rows."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple, TextIO

from replay.errors import InputError

MAX_TEXT_BYTES = 512 << 20
HEAD_CHARACTERS = 1 << 16
HEAD_LINES = 200
BATCH_ROWS = 1024
# A comma comes late because it also occurs inside cells: "SpO2, %", "92,5".
_SEPARATORS = ("\t", ";", "|", ",")
_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_PADDING = " \t\r\n\xa0\u200b\ufeff\0\x1a\"'"
_DIGIT = re.compile(r"\d")
_BEAT = re.compile(r"[2-9]\d\d|[12]\d{3}|[0-2]\.\d+")


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read ({error.strerror or error}). Check the path and permissions.")


def read_bytes(path: Path, count: int = -1, at: int = 0) -> bytes:
    try:
        with path.open("rb") as file:
            file.seek(at)
            return file.read(count)
    except OSError as error:
        raise unreadable(path, error) from None


def check_size(path: Path) -> None:
    if read_bytes(path, 1, MAX_TEXT_BYTES):
        raise InputError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MiB. Split it by night.")


def _encoding(path: Path, wanted: str | None) -> str:
    head = read_bytes(path, HEAD_CHARACTERS)
    if head.startswith(_PACKED):
        raise InputError(f"{path}: a workbook or an archive, not text. Save or unpack it as CSV.")
    for mark, encoding in _MARKED:
        if head.startswith(mark):
            return encoding
    if wanted:
        return wanted
    even, odd = head[:256:2].count(0), head[1:256:2].count(0)
    if abs(even - odd) > len(head[:256]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Numbers read the same in every code page, so a wrong guess can only leave a column unrecognised.
        return "cp1252"
    return "utf-8"


def is_legacy_text(path: Path) -> bool:
    """Whether a file is in some code page, which it does not name."""
    return _encoding(path, None) == "cp1252"


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    check_size(path)
    encoding = _encoding(path, encoding)
    try:
        with path.open(encoding=encoding, errors="replace") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from None
    except (LookupError, UnicodeError):
        raise InputError(f"{path}: cannot be read as {encoding!r}. Try --encoding utf-8 or cp1252.") from None


def trim(cell: str) -> str:
    """A cell without its padding, or the `="..."` and `'` that keep it text in a spreadsheet."""
    return cell.strip(_PADDING).removeprefix('="').strip(_PADDING)


def _reader(lines: list[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = [trim(cell) for cell in next(_reader([line], separator))]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    if cells:
        cells[0] = cells[0].lstrip("# ")
    return cells


class Batch(NamedTuple):
    """Some rows, column by column, with each row's line number."""

    lines: list[int]
    columns: list[tuple[str, ...]]


class Layout(NamedTuple):
    """The names for a file's columns, the index of the line above its rows, and its separator."""

    header: list[str]
    above: int
    separator: str


LayoutFinder = Callable[[list[str]], Layout | None]


class Table:
    """The rows under a header. `is_header` recognises that row, and `wanted` describes it in errors.

    From a file's first lines, `assume` can tell the layout when no header is found, and `know` in any case.
    """

    #: Whether numbers beyond the last column belong to it, as a list.
    joins_last_cells = False

    def __init__(
        self,
        path: Path,
        is_header: Callable[[list[str]], bool],
        wanted: str,
        encoding: str | None = None,
        assume: LayoutFinder | None = None,
        know: LayoutFinder | None = None,
    ) -> None:
        self.path = path
        self._encoding = encoding
        with open_text(path, encoding) as file:
            lines = file.read(HEAD_CHARACTERS).split("\n")[:HEAD_LINES]
        # A title or a summary can look like a header, so the one with the most rows under it wins.
        headers: dict[tuple[str, ...], tuple[int, str]] = {}
        rows: Counter[tuple[str, ...]] = Counter()
        current: tuple[str, ...] = ()
        for index, line in enumerate(lines):
            if not re.search(r"[^\W\d_]", line) or (line.lstrip(' "')[:1].isdigit() and ":" in line):
                rows[current] += bool(_DIGIT.search(line))
                continue
            for separator in [separator for separator in _SEPARATORS if separator in line] or ["\t", " "]:
                if (cells := _cells(line, separator)) and is_header(cells):
                    current = tuple(cells)
                    headers.setdefault(current, (index, separator))
                    break
            else:
                rows[current] += bool(_DIGIT.search(line))
        if assumed := (know and know(lines)) or (not headers and assume and assume(lines)):
            layout, self._header_cells = assumed, len(assumed.header)
        elif headers:
            best = max(reversed(headers), key=lambda header: rows[header])
            layout = Layout(list(best), *headers[best])
            self._header_cells = lines[layout.above].count(layout.separator) + 1
        else:
            raise self._no_header(lines, wanted)
        self.header, self._header_at, self.separator = layout
        self.title = "\n".join(lines[: self._header_at + (not headers)])

    def _no_header(self, lines: list[str], wanted: str) -> InputError:
        lines = [line for line in lines if trim(line)]
        if not lines:
            return InputError(f"{self.path}: the file is empty. Export or copy it again.")
        if len(re.findall(r"[\0-\x08\x0e-\x19]", "".join(lines))) > sum(map(len, lines)) / 50:
            return InputError(
                f"{self.path}: neither text nor a format that is read. Export it as EDF or CSV."
            )
        likeliest = max(lines[:20], key=lambda line: len(re.findall(r"[^\W\d][^,;\t|]*", line)))
        return InputError(f"{self.path}: no usable header; the nearest is {likeliest[:200]!r}. {wanted}")

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def batches(self) -> Iterator[Batch]:
        """Every row but empty ones, comments and repeats of the header, padded to the header's width."""
        width, done = len(self.header), self._header_at + 1
        with open_text(self.path, self._encoding) as file:
            texts = islice(file, done, None)
            while text := list(islice(texts, BATCH_ROWS)):
                lines = list(range(done + 1, done + 1 + len(text)))
                done += len(text)
                rows = self._split(text, lines)
                columns = list(zip(*rows, strict=False))
                # Nearly every batch is plain: full rows, each beginning with a digit.
                if set(map(len, rows)) != {width} or min(columns[0]) < "0" or max(columns[0]) >= ":":
                    self._refuse_row_numbers(rows, lines[0])
                    rows = list(map(self._tidy, rows, lines))
                    lines = list(compress(lines, rows))
                    columns = list(zip(*filter(None, rows), strict=True))
                if lines:
                    yield Batch(lines, columns)

    def _split(self, text: list[str], lines: list[int]) -> list[list[str]]:
        """One row per line, so that a stray quote cannot swallow the rows after it."""
        with suppress(csv.Error):
            if len(rows := list(_reader(text, self.separator))) == len(text):
                return rows
        rows = []
        for line, one in zip(lines, text, strict=True):
            try:
                rows.append(next(_reader([one], self.separator), []))
            except csv.Error as error:
                raise self.error(line, f"not valid CSV ({error}). Correct or remove the line.") from None
        return rows

    def _refuse_row_numbers(self, rows: list[list[str]], line: int) -> None:
        """R writes row numbers without a name above them, which moves every column under the wrong one."""
        rows = list(islice(filter(None, rows), 20))
        if len(rows) > 2 and all(len(row) == self._header_cells + 1 and trim(row[-1]) for row in rows):
            numbers = [int(row[0]) for row in rows if re.fullmatch(r"\d{1,9}", row[0])]
            if numbers and numbers == list(range(numbers[0], numbers[0] + len(rows))):
                raise self.error(
                    line,
                    "the rows have one cell more than the header, and begin with what may be row numbers. "
                    "Name every column.",
                )

    def _tidy(self, row: list[str], line: int) -> list[str]:
        width = len(self.header)
        row = [trim(cell) for cell in row]
        if not any(row) or row[0].startswith(("# ", "##")) or row[:width] == self.header:
            return []
        shared = set(filter(None, row)).intersection(self.header) if self.header[0] in row else set()
        if len(shared) > 1 and any(row.index(name) != self.header.index(name) for name in shared):
            raise self.error(line, "a second header puts the columns in another order. Split the file there.")
        spare = list(filter(None, row[width - 1 :]))
        if (self.joins_last_cells or width == 1) and all(_BEAT.fullmatch(cell) for cell in spare):
            return [*(row + [""] * width)[: width - 1], " ".join(spare)]
        if self.separator in ", " and any(cell[:1].isdigit() for cell in row[width:]):
            raise self.error(
                line,
                f"{len(row)} cells under {width} column names, as when decimal commas meet comma separators. "
                "Save the file with semicolons, or name every column.",
            )
        return (row + [""] * width)[:width]
