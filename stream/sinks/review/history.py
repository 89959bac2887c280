"""Stored nights with their final figures, for `nights list` and the dashboard."""

from stream.core.messages import Record
from stream.core.severity import severity_words
from stream.sinks.review.view import NightView
from stream.sinks.store.archive import Archive, StoredNight

FIGURES = (
    *("ahi", "ahi_low", "ahi_high", "ahi_source", "severity", "severity_low", "severity_high"),
    *("valid_hours", "odi3", "odi4", "t90", "spo2_nadir", "ahi_note", "caveat"),
)


def night_row(archive: Archive, night: StoredNight) -> Record:
    index = NightView(archive, night.bed, night.id).index
    return {
        "bed": night.bed,
        "night": night.id,
        "state": "in progress" if not night.ended else "ended" if index.get("final") else "cut short",
        **{name: getattr(night, name) for name in ("start", "duration_s", "profile", "simulated")},
        **{name: index.get(name) for name in FIGURES},
        "severity_words": severity_words(index),
        "reviewed": bool(index.get("reviewed")),
        "note": archive.note(night.bed, night.id),
    }


def night_rows(archive: Archive, bed: str | None = None) -> list[Record]:
    return [night_row(archive, night) for night in archive.nights(bed)]
