"""The nights of a folder, with who slept them."""

import csv
import os
from pathlib import Path
from typing import NamedTuple

from replay.recording import INDEX_NAME, bed_name, find_recordings


class NightEntry(NamedTuple):
    """`ahi` is the source's own figure, if any. Split data by `subject`."""

    collection: str
    name: str
    subject: str
    ahi: float | None
    group: str
    paths: list[Path]


def list_nights(folder: str | os.PathLike[str]) -> list[NightEntry]:
    folder = Path(folder)
    rows = {}
    for index in (folder.resolve().parent / INDEX_NAME, folder / INDEX_NAME):
        if index.exists():
            rows = {(r["collection"], r["night"]): r for r in csv.DictReader(index.read_text().splitlines())}
    nights = []
    for paths in find_recordings([folder]):
        collection, name = paths[0].resolve().parent.name, bed_name(paths[0])
        row = rows.get((collection, name), {})
        ahi = float(row["ahi"]) if row.get("ahi") else None
        nights.append(
            NightEntry(collection, name, row.get("subject", name), ahi, row.get("group", ""), paths)
        )
    return nights
