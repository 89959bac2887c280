"""The kinds of event. A new one is declared here and emitted by an operator; the rest follows."""

from typing import NamedTuple


class EventKind(NamedTuple):
    label: str
    #: What must have had usable signal, `breathing` or `oxygen`, for a count of 0 to mean none.
    needs: tuple[str, ...]
    #: It is part of the AHI, and opens a window of hypoxic burden.
    respiratory: bool = False
    #: What its `cause` may be, besides null.
    causes: tuple[str, ...] = ()


BREATHING_CAUSES = ("obstructive", "central", "mixed")

EVENT_KINDS = {
    "apnea": EventKind("Apnea", ("breathing",), respiratory=True, causes=BREATHING_CAUSES),
    "hypopnea": EventKind("Hypopnea", ("breathing", "oxygen"), respiratory=True, causes=BREATHING_CAUSES),
    "desaturation": EventKind("Oxygen dip", ("oxygen",)),
}

RESPIRATORY_KINDS = tuple(name for name, kind in EVENT_KINDS.items() if kind.respiratory)
