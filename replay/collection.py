"""The nights of a folder, with who slept them."""

import logging
import math
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from replay.base import DEFAULT_OPTIONS, ReadOptions, bed_name
from replay.devices.resmed import card_nights, card_of
from replay.errors import InputError
from replay.recording import INDEX_NAME, find_recordings, is_card, night_name
from replay.signal_names import words
from replay.text.numbers import number
from replay.text.table import Table, trim

log = logging.getLogger(__name__)


class NightEntry(NamedTuple):
    """`collection` is the night's folder and `ahi` the source's own figure. Split data by `subject`."""

    collection: str
    name: str
    subject: str
    ahi: float | None
    group: str
    paths: list[Path]
    #: Where `ahi` is per hour of sleep, the hours slept.
    sleep_hours: float | None = None


def list_nights(folder: str | os.PathLike[str], options: ReadOptions = DEFAULT_OPTIONS) -> list[NightEntry]:
    """Every night under a folder, described by a nights.csv in its own folder or the one above."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: not a folder. Give the folder that holds the nights.")
    indexes: dict[Path, dict[tuple[str, str], NightEntry]] = {}
    nights = []
    for name, sleeper, home, paths in _nights_in(Path(folder), options):
        for place in (home, home.parent):
            if place not in indexes:
                indexes[place] = _read_index(place / INDEX_NAME, options)
        rows = indexes[home] or indexes[home.parent]
        entry = rows.get(_key(home.name, name)) or rows.get(_key("", name))
        if not entry:  # a collection's folder may have been renamed, or its files copied together
            same_name = [row for key, row in rows.items() if key[1] == _key("", name)[1]]
            entry = same_name[0] if indexes[home] and len(same_name) == 1 else None
        if rows and not entry:
            log.warning("%s is not in %s, so it counts as a person of its own.", paths[0], INDEX_NAME)
        entry = entry or NightEntry("", name, "", None, "", [])
        collection = home.name if words(entry.collection) in ("", words(home.name)) else entry.collection
        subject = entry.subject or sleeper
        nights.append(entry._replace(collection=collection, name=name, subject=subject, paths=paths))
    return nights


def _nights_in(folder: Path, options: ReadOptions) -> Iterator[tuple[str, str, Path, list[Path]]]:
    """Each night's name, its sleeper's, its folder and its files."""
    for paths in find_recordings([folder], options):
        name, card = night_name(paths), card_of(paths[0])
        if card and is_card(paths):
            nights = card_nights(paths, options)
            for files in nights:
                yield name if len(nights) == 1 else f"{name}-{files[0].name[:15]}", name, card.parent, files
        else:
            yield name, name, Path(os.path.abspath(paths[0])).parent, paths


def _key(collection: str, night: str) -> tuple[str, str]:
    # A spreadsheet turns the name 007 into 7.
    return words(collection), night.lstrip("0") if night.isdigit() else _folded(night)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _read_index(path: Path, options: ReadOptions) -> dict[tuple[str, str], NightEntry]:
    if not os.path.isfile(path):
        return {}
    wanted = "Name the columns night,subject and optionally collection,ahi,group."
    table = Table(
        path, lambda cells: len(cells) > 1 and "night" in map(words, cells), wanted, options.encoding
    )
    header = [words(name) for name in table.header]
    entries = {}
    subjects: dict[str, str] = {}  # one spelling for each, so that nobody is split in two
    for lines, columns in table.batches():
        for line, *cells in zip(lines, *columns, strict=True):
            row = dict.fromkeys(("collection", "subject", "ahi", "group", "sleep hours"), "")
            row |= zip(header, map(trim, cells), strict=True)
            ahi = number(row["ahi"])
            if not ahi >= 0 and any(character.isdigit() for character in row["ahi"]):
                raise table.error(line, f"ahi is {row['ahi'][:40]!r}. Give events per hour, or nothing.")
            hours = number(row["sleep hours"])
            if not hours > 0 and any(character.isdigit() for character in row["sleep hours"]):
                raise table.error(
                    line, f"sleep_hours is {row['sleep hours'][:40]!r}. Give hours, or nothing."
                )
            name = bed_name(Path(row["night"]))
            subject = subjects.setdefault(_folded(row["subject"]), row["subject"])
            entries[_key(row["collection"], name)] = NightEntry(
                row["collection"],
                name,
                subject,
                None if math.isnan(ahi) else ahi,
                row["group"],
                [],
                hours if hours > 0 else None,
            )
    return entries
