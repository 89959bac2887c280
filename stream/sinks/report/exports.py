"""A night's events as CSV and as EDF+ annotations."""

from __future__ import annotations

import csv
import io
import unicodedata
from datetime import datetime, tzinfo
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import msgspec

from stream.core.messages import Record
from stream.core.words import DISCLAIMER
from stream.sinks.review.view import NightView

if TYPE_CHECKING:
    from stream.sinks.store.archive import Archive

EVENT_FIELDS = ("onset", "duration", "kind", "cause", "spo2_drop", "spo2_nadir", "pulse")
EDF_YEARS = range(1985, 2085)
EDF_CODE_LENGTH = 70


def events_csv(archive: Archive, bed: str, night_id: str, zone: tzinfo | None = None) -> bytes:
    view = NightView(archive, bed, night_id, zone)
    text = io.StringIO()
    # Text is always quoted, so that a spreadsheet set to semicolons cannot split a name into a formula.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    text.write(",".join(("bed", "night", "time", *EVENT_FIELDS, "note")) + "\r\n")
    for event in view.events():
        time = datetime.fromisoformat(event["time"]).astimezone(zone).isoformat(timespec="seconds")
        notes = (
            "simulated" if view.night.simulated else None,
            _unconfirmed(event),
            event.get("caveat"),
            "reviewed" if view.edits else None,
            event["review"],
        )
        cells = (bed, night_id, time, *map(event.get, EVENT_FIELDS), "; ".join(filter(None, notes)))
        writer.writerow(map(as_text, cells))
    content = text.getvalue()
    # Without the mark, Excel reads other alphabets as its own code page.
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def events_edf(archive: Archive, bed: str, night_id: str, zone: tzinfo | None = None) -> bytes:
    """An annotations-only file that starts with the night, to be opened beside its recording."""
    import edfio

    view = NightView(archive, bed, night_id, zone)
    start = view.moment()
    notes = (
        f"Scored by software. {DISCLAIMER}",
        view.night.simulated and "Simulated",
        view.index.get("caveat"),
        view.index.get("review_note"),
    )
    annotations = [edfio.EdfAnnotation(0, None, note) for note in notes if note]
    annotations += [
        edfio.EdfAnnotation(event["onset"], event["duration"], _annotation(event)) for event in view.events()
    ]
    edf = edfio.Edf(
        [],
        # Header fields are ASCII without spaces.
        patient=edfio.Patient(code=quote(bed, safe="")[:EDF_CODE_LENGTH]),
        recording=edfio.Recording(
            startdate=start.date() if start.year in EDF_YEARS else None, equipment_code="apneastream"
        ),
        starttime=start.time(),
        annotations=annotations,
    )
    file = io.BytesIO()
    edf.write(file)
    return file.getvalue()


def records_jsonl(archive: Archive, bed: str, night_id: str) -> bytes:
    """Every record as it was scored. After them, a reviewed night has its edits and its reviewed index."""
    view, records = NightView(archive, bed, night_id), archive.records(bed, night_id)
    if view.edits:
        stamp = {key: view.index.get(key) for key in ("bed", "night", "time", "decided_at")}
        review = {"edits": view.edits, "events": view.events(), "index": view.index}
        records.append({"type": "review", "id": f"{bed}/{night_id}/review", **stamp, **review})
    return msgspec.json.Encoder().encode_lines(records)


def _unconfirmed(event: Record) -> str | None:
    return "unconfirmed" if event.get("unconfirmed") else None


def _annotation(event: Record) -> str:
    text = " ".join(filter(None, (event.get("cause"), event["kind"], _unconfirmed(event)))).capitalize()
    return "".join(filter(str.isprintable, text))  # Control characters are the format's separators.


def as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    if isinstance(cell, str) and unicodedata.normalize("NFKC", cell).lstrip().startswith(tuple("=+-@")):
        return f"'{cell}"
    return cell
