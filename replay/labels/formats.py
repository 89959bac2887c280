"""Readers for each format of labels. Times are seconds from the recording's start."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from replay.base import MAX_DURATION_S
from replay.clock import DAY_S, HOUR_S
from replay.edf.file import EdfFile
from replay.errors import InputError
from replay.signal_names import words
from replay.text.dates import parse_stamp
from replay.text.numbers import NumberColumn, number
from replay.text.table import Table, check_size, open_text, read_bytes, trim

_KINDS = {"hypopnea": r"h[iy]popn|^hyp\b", "apnea": r"apn(ea|oe|ee|eu|eia)"}
_CAUSES = {
    "obstructive": r"obstru|ostru|\bobs\b| o$",
    "central": r"[cz]entra|\bcnt\b| c$",
    "mixed": r"mix|misch| m$",
}
# Annotations that mention an event without being one.
_ABOUT_AN_EVENT = re.compile(r"arousal|desat|\b(no|not|non|end|ends|stop|index|possible|snor\w*)\b")
# What came with an event does not make it something else: "Hypopnea with arousal", "Hypopnea (4% desat)".
_WITH = re.compile(r" (with|without|w|w o|no|\d+) (\w+ ){0,3}(arousal|desat).*")
_OTHER_EVENTS = re.compile(r"arousal|desat|rera|snor|artifact|artefact|normal")
# Neither the units under a header, nor the totals at the foot.
_IS_DATA = re.compile(r"(?!\W*(total|sum|mean|average|count))\D*\d", re.IGNORECASE)
_APNEIC = dict.fromkeys(("true", "yes", "y", "a", "wahr", "verdadero", "vrai"), 1.0) | dict.fromkeys(
    ("false", "no", "n", "falsch", "falso", "faux"), 0.0
)
_WFDB_LABELS = {1: 0.0, 8: 1.0}  # the codes of N and A
_WFDB_SKIP, _WFDB_AUX = 59, 63


class LabelledEvent(NamedTuple):
    """`kind` is apnea or hypopnea; `cause` is obstructive, central, mixed or None."""

    onset: float
    duration: float
    kind: str
    cause: str | None


def _first_match(patterns: dict[str, str], text: str) -> str | None:
    return next((name for name, pattern in patterns.items() if re.search(pattern, text)), None)


def _event(onset: float, duration: float, description: str) -> LabelledEvent | None:
    text = _WITH.sub("", words(description[:200]))
    kind = _first_match(_KINDS, text)
    if not kind or _ABOUT_AN_EVENT.search(text):
        return None
    return LabelledEvent(float(onset), float(duration), kind, _first_match(_CAUSES, text))


class _Columns:
    """One of our label tables, whole. A row that cannot be read is an error, never a missing label."""

    def __init__(self, path: Path, required: tuple[str, ...], encoding: str | None) -> None:
        def names(cells: list[str]) -> list[str]:
            return [re.sub(r" (s|sec|seconds)$", "", words(cell)) for cell in cells]

        wanted = f"Name the columns {','.join(required)}."
        self.table = Table(path, lambda cells: set(required) <= set(names(cells)), wanted, encoding)
        header = names(self.table.header)
        self.lines: list[int] = []
        self.cells: dict[str, list[str]] = {name: [] for name in header}
        for lines, columns in self.table.batches():
            rows = [
                row for row, cells in enumerate(zip(*columns, strict=True)) if _IS_DATA.match(" ".join(cells))
            ]
            self.lines += [lines[row] for row in rows]
            for name, cells in self.cells.items():
                cells += [trim(columns[header.index(name)][row]) for row in rows]

    def seconds(self, name: str) -> np.ndarray:
        cells = self.cells[name]
        values = np.array(list(map(number, cells))) if name == "duration" else NumberColumn().read(cells)
        for row in np.flatnonzero(~((values >= 0) & (values <= MAX_DURATION_S))):
            raise self.error(int(row), name, f"seconds, from 0 to {MAX_DURATION_S}")
        return values

    def error(self, row: int, name: str, expected: str) -> InputError:
        return self.table.error(
            self.lines[row], f"{name} is {self.cells[name][row][:40]!r}. Give {expected}."
        )


def read_epochs_csv(path: Path, encoding: str | None = None) -> np.ndarray:
    """Rows of onset, duration and apneic. An epoch with an empty label is unlabelled."""
    columns = _Columns(path, ("onset", "duration", "apneic"), encoding)
    cells = columns.cells["apneic"]
    apneic = np.array([_APNEIC.get(cell.casefold(), number(cell)) for cell in cells])
    for row in np.flatnonzero((apneic != 0) & (apneic != 1)):
        if words(cells[row]) not in ("", "na", "n a", "nan", "null"):
            raise columns.error(int(row), "apneic", "0 or 1, or nothing for an unlabelled epoch")
    rows = np.column_stack([columns.seconds("onset"), columns.seconds("duration"), apneic])
    rows = np.unique(rows[~np.isnan(apneic)], axis=0)
    for row in np.flatnonzero(rows[1:, 0] < rows[:-1, 0] + rows[:-1, 1] - 0.01):
        raise InputError(
            f"{path}: the epochs at {rows[row, 0]:g} s and {rows[row + 1, 0]:g} s overlap. Give each one "
            "label, with onset and duration in seconds."
        )
    return rows


def read_events_csv(path: Path, encoding: str | None = None) -> list[LabelledEvent]:
    columns = _Columns(path, ("onset", "duration", "kind"), encoding)
    onsets, durations = columns.seconds("onset"), columns.seconds("duration")
    causes = columns.cells.get("cause", [""] * len(onsets))
    events = []
    for row, kind in enumerate(columns.cells["kind"]):
        if event := _event(onsets[row], durations[row], kind):
            events.append(
                event._replace(cause=_first_match(_CAUSES, f" {words(causes[row])}") or event.cause)
            )
        elif not _OTHER_EVENTS.search(words(kind)):
            raise columns.error(row, "kind", "apnea or hypopnea")
    if len(set(events)) > 4 and sum(event.duration for event in set(events)) > 2 * (onsets + durations).max():
        raise InputError(f"{path}: the events overlap. Give onsets in seconds, without thousands separators.")
    return events


def read_beats_csv(path: Path, encoding: str | None = None) -> np.ndarray:
    return np.unique(_Columns(path, ("time",), encoding).seconds("time"))


def read_edf_events(file: EdfFile, zero_s: float) -> list[LabelledEvent]:
    """`zero_s` is the recording's start, counted from this file's header."""
    events = (_event(onset_s - zero_s, duration_s, text) for onset_s, duration_s, text in file.annotations())
    return [event for event in events if event]


def read_nsrr_events(path: Path) -> list[LabelledEvent]:
    """The NSRR's XML, and the Profusion XML that it is made from."""
    from defusedxml import ElementTree

    check_size(path)
    try:
        try:
            root = ElementTree.fromstring(read_bytes(path).lstrip())
        except (ElementTree.ParseError, ValueError):  # the declared encoding is stale, or beyond the parser
            with open_text(path) as file:
                root = ElementTree.fromstring(file.read().lstrip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(
            f"{path}: not plain, well-formed XML ({error}). Export the annotations again."
        ) from None
    if root.find(".//{*}ScoredEvents") is None:
        raise InputError(f"{path}: no ScoredEvents element. Give NSRR XML, or move this file elsewhere.")
    events = []
    for element in root.iterfind(".//{*}ScoredEvent"):
        fields = {child.tag.rpartition("}")[2]: (child.text or "").strip() for child in element}
        concept = fields.get("EventConcept") or fields.get("Name", "")
        # Some NSRR cohorts file a class of hypopneas under "Unsure", which is also a sleep stage's name.
        if concept.casefold().startswith("unsure") and "stage" not in fields.get("EventType", "").casefold():
            concept = "hypopnea"
        if event := _event(number(fields.get("Start", "")), number(fields.get("Duration", "")), concept):
            if not (event.onset >= 0 and event.duration >= 0):
                raise InputError(
                    f"{path}: a {concept[:40]!r} lacks a Start or Duration in seconds. Correct it."
                )
            events.append(event)
    return events


def read_ucddb_events(path: Path, start_s: float) -> list[LabelledEvent]:
    """UCDDB's `_respevt.txt`, which gives times of day. `start_s` is the recording's, after midnight."""
    with open_text(path) as file:
        lines = file.read().split("\n")
    events = []
    for line_number, line in enumerate(lines, 1):
        if not re.search(r"APNEA|HYP", line, re.IGNORECASE):
            continue
        found = re.match(r"\W*(\d[\d:]+)\s+(\S+)\s+(?:[A-Za-z]+\s+)*(\d+(?:[.,]\d+)?)", line[:200])
        stamp = parse_stamp(found[1]) if found else None
        if not found or not stamp:
            if re.match(r"\W*\d", line):
                raise InputError(f"{path}, line {line_number}: unreadable. Write it like 00:22:11 HYP-O 16.")
            continue
        onset = (stamp.seconds - start_s + HOUR_S) % DAY_S - HOUR_S
        if event := _event(onset, number(found[3]), found[2]):
            events.append(event)
    if not events and not any("respiratory event" in words(line) for line in lines[:10]):
        raise InputError(f"{path}: not a UCDDB respiratory event list. Copy it again, or move it elsewhere.")
    return events


def read_wfdb_epochs(path: Path) -> np.ndarray:
    """Apnea-ECG's `.apn`: an A or N at the start of each minute, in WFDB's MIT annotation format."""
    check_size(path)
    raw = read_bytes(path)
    cells = np.frombuffer(raw[: len(raw) // 2 * 2], "<u2").tolist()
    marks, sample, at = [], 0, 0
    while at < len(cells) and cells[at]:
        code, step = divmod(cells[at], 1024)
        at += 1
        if code == _WFDB_SKIP:  # a signed 32-bit step follows, high half first
            sample += int.from_bytes(b"".join(cell.to_bytes(2) for cell in cells[at : at + 2]), signed=True)
            at += 2
        elif code == _WFDB_AUX:
            at += (step + 1) // 2
        elif code < _WFDB_SKIP:
            sample += step
            if code in _WFDB_LABELS:
                marks.append((sample, _WFDB_LABELS[code]))
    if at >= len(cells) or not marks:
        raise InputError(f"{path}: truncated, or not a WFDB file of A and N labels. Copy it again.")
    samples, apneic = np.array(marks).T
    onsets = samples / _wfdb_rate_hz(path)
    minutes = np.diff(onsets) / 60
    if not (np.all(minutes > 0.99) and 0 <= onsets[0] <= onsets[-1] <= MAX_DURATION_S) or (
        len(minutes) and minutes.min() > 1.01
    ):
        raise InputError(f"{path}: the labels are not a minute apart. Put the record's .hea file beside it.")
    return np.column_stack([onsets, np.full(len(onsets), 60.0), apneic])


def _wfdb_rate_hz(path: Path) -> float:
    header = path.with_suffix(".HEA" if path.suffix.isupper() else ".hea")
    if header.is_file():
        with open_text(header) as file:
            found = re.search(r"^[^#\s]\S* +\d+ +([\d.]+)", file.read(4096), re.MULTILINE)
        if found and 1 <= (rate_hz := number(found[1])) < math.inf:
            return rate_hz
    return 100.0  # Apnea-ECG's
