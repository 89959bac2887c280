"""A replay's nights side by side: a CSV table, and an index page for their reports."""

import csv
import io
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import Any
from urllib.parse import quote

from stream.core.index_words import burden_words
from stream.core.severity import severity_words
from stream.core.text_table import figure
from stream.core.words import word
from stream.sinks.files import write_whole
from stream.sinks.report.exports import as_text
from stream.sinks.summary import NOTICE, NightSummary, interval_words, night_notes, start_of

_AS_IN_THE_INDEX = (
    *("valid_hours", "ahi", "ahi_low", "ahi_high", "ahi_source", "ahi_rule"),
    *("severity", "severity_low", "severity_high", "odi3", "odi4", "t90", "spo2_nadir", "hypoxic_burden"),
)
_COLUMNS = (
    *("bed", "night", "start", "hours", *_AS_IN_THE_INDEX, "apneas", "hypopneas", "desaturations"),
    *("machine_ahi", "alerts", "simulated", "note", "error"),
)
_GENERATOR = '<meta name="generator" content="apneastream index">'


def write_csv(
    path: Path, nights: Sequence[NightSummary], unread: Mapping[str, str], zone: tzinfo | None
) -> None:
    """A row for each night, and one for each bed in `unread` with its error. Unknown is an empty cell."""
    rows = [_row(night, zone) for night in nights] + [
        {"bed": bed, "error": why} for bed, why in unread.items()
    ]
    text = io.StringIO()
    text.write(",".join(_COLUMNS) + "\r\n")
    # Text is always quoted, so that a spreadsheet set to semicolons cannot split a name into a formula.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([as_text(row.get(name)) for name in _COLUMNS] for row in rows)
    content = text.getvalue()
    write_whole(path, content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace"))


def is_summary(path: Path) -> bool:
    """Whether `write_csv` wrote this file."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return ",".join(_COLUMNS[:4]).encode() in file.read(100)


def _row(night: NightSummary, zone: tzinfo | None) -> dict[str, Any]:
    index = night.newest
    return {
        **{name: index.get(name) for name in ("bed", "night", *_AS_IN_THE_INDEX)},
        **{f"{kind}s": count for kind, count in index["counts"].items()},
        "start": start_of(index, zone).isoformat(timespec="seconds"),
        "hours": round(index["decided_at"] / 3600, 4),
        "machine_ahi": (index.get("machine") or {}).get("ahi"),
        "alerts": night.alerts,
        "simulated": bool(index.get("simulated")),
        "note": " ".join(filter(None, (*_notes(index), burden_words(index)))),
    }


def _notes(index: dict[str, Any]) -> list[str]:
    return [note for note in (*night_notes(index), index.get("caveat")) if note]


def write_index(
    place: Path,
    nights: Sequence[NightSummary],
    reports: Mapping[tuple[str, str], Path],
    unread: Mapping[str, str],
    zone: tzinfo | None,
) -> Path:
    """`place` is what `--report` named: the page itself, or the folder that gets it."""
    import jinja2

    rows = []
    for index, alerts in nights:
        report = reports.get((index["bed"], index["night"]))
        figures = (index["odi3"], index["t90"], index["valid_hours"])
        rows.append(
            {
                "bed": index["bed"],
                "start": f"{start_of(index, zone):%Y-%m-%d %H:%M}",
                "link": report and quote(report.name),
                "ahi": figure(index["ahi"]),
                "interval": interval_words(index),
                "severity": severity_words(index),
                "source": index["ahi_source"] and word("sources", index["ahi_source"]),
                "figures": [*map(figure, figures), figure(index["spo2_nadir"], 0), alerts],
                "notes": ["Simulated."] * bool(index.get("simulated")) + _notes(index),
            }
        )
    templates = jinja2.Environment(loader=jinja2.PackageLoader("stream.sinks.report"), autoescape=True)
    page = templates.get_template("index.html").render(rows=rows, unread=unread, notice=NOTICE)
    if place.is_dir():
        place /= "index.html"
        if place.is_file() and _GENERATOR.encode() not in place.read_bytes():  # Somebody's own page.
            place = place.with_name("apneastream-index.html")
    write_whole(place, page.encode(errors="backslashreplace"))
    return place
