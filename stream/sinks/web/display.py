"""What the pages are told besides the records: the declared vocabulary, and an index in words."""

from replay.roles import ROLES
from stream.core.alerts import ALERTS, PRIORITIES, priority_of
from stream.core.events import EVENT_KINDS
from stream.core.index_words import ahi_against_odi, rule_words
from stream.core.messages import Record
from stream.core.severity import severity_words
from stream.core.words import WORDS
from stream.sinks.report import figures
from stream.sinks.web.answers import Json

NOTE_LENGTH = 500
HEADLINE_FIELDS = (
    *("ahi", "ahi_low", "ahi_high", "ahi_source", "severity", "severity_low", "severity_high"),
    *("hourly_rate", "valid_hours", "caveat"),
)


def vocabulary() -> Json:
    """The pages' module `words.js`, by the name of each export."""
    groups = {name: role.group for name, role in ROLES.items()} | {"heart_rate": ROLES["pulse"].group}
    declared = {
        "kinds": {name: {"needs": kind.needs, "causes": kind.causes} for name, kind in EVENT_KINDS.items()},
        "roles": {name: {"group": group} for name, group in groups.items()},
        "alerts": {
            name: {"unit": alert.unit, "ward_wide": alert.ward_wide} for name, alert in ALERTS.items()
        },
        "priorities": PRIORITIES,
        "note_length": NOTE_LENGTH,
    }
    return {"WORDS": WORDS, "DECLARED": declared}


def headline(index: Record) -> Json:
    """The part of a ward's row that comes from the index record."""
    return {
        **{name: index.get(name) for name in HEADLINE_FIELDS},
        "severity_words": severity_words(index),
        "withheld": figures.withheld(index),
        "warnings": figures.warnings(index),
        "reviewed": bool(index.get("reviewed")),
    }


def with_priority(alert: Record) -> Record:
    return alert | {"priority": priority_of(alert)}


def of_index(index: Record) -> Json:
    explanations = (rule_words(index), ahi_against_odi(index), index.get("machine_note"))
    return {
        "explanations": [text for text in explanations if text],
        "warnings": figures.warnings(index),
        "methods": figures.methods(index),
        "figures": figures.night_figures(index),
    }


def of_bed(index: Record, recent: list[Record], traces: Json) -> Json:
    """What a bed's own route adds to its row."""
    return {"index": index or None, "recent": recent, "traces": traces, "display": of_index(index)}
