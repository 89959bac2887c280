"""What a reviewer can do to a night, and the events and seconds that are left after it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import numpy as np

from replay.errors import InputError
from stream.core.events import EVENT_KINDS, RESPIRATORY_KINDS
from stream.core.messages import Record

if TYPE_CHECKING:
    from stream.sinks.review.view import NightView

MAX_EVENT_S = 600
#: A dip that begins this soon after a breathing event is that event's.
DIP_LAG_S = 45

Second = Annotated[float, msgspec.Meta(ge=0, le=1e8)]


class _Edit(msgspec.Struct, tag_field="op"):
    """These are stored as JSON, so an operation keeps its name and fields for good."""


class Reject(_Edit, tag="reject"):
    event: str


class Retype(_Edit, tag="retype"):
    event: str
    kind: str
    cause: str | None = None


class Add(_Edit, tag="add"):
    kind: str
    onset: Second
    duration: Annotated[float, msgspec.Meta(ge=1, le=MAX_EVENT_S)]
    cause: str | None = None


class Exclude(_Edit, tag="exclude"):
    onset: Second
    duration: Annotated[float, msgspec.Meta(ge=1, le=1e8)]


class Lights(_Edit, tag="lights"):
    """None is the night's own start or end. The newest of these stands."""

    off: Second | None = None
    on: Second | None = None


Edit = Reject | Retype | Add | Exclude | Lights


def parse(edit: Any) -> Edit:
    try:
        parsed: Edit = msgspec.convert(edit, Edit)
    except msgspec.ValidationError as error:
        raise InputError(f"that is no edit: {error}. Use reject, retype, add, exclude or lights.") from error
    return parsed


def checked_edit(view: NightView, edit: Any) -> dict[str, Any]:
    """The edit as it is to be stored. Raises InputError when it does not fit this night."""
    parsed, end_s = parse(edit), view.night.duration_s
    if isinstance(parsed, Reject | Retype) and all(e["id"] != parsed.event for e in view.all_events()):
        raise InputError(f"this night has no event {parsed.event[:200]!r}. Load the night again.")
    if isinstance(parsed, Retype | Add):
        if parsed.kind not in EVENT_KINDS:
            raise InputError(f"{parsed.kind[:40]!r} is no kind of event. Use {', '.join(EVENT_KINDS)}.")
        if not (causes := EVENT_KINDS[parsed.kind].causes):
            parsed.cause = None
        elif parsed.cause not in (None, *causes):
            raise InputError(f"{parsed.cause!r:.40} is no cause. Use {', '.join(causes)} or null.")
    if isinstance(parsed, Add | Exclude) and parsed.onset >= end_s:
        raise InputError(f"second {parsed.onset:g} is past the night's {end_s:g} s. Choose a time within it.")
    if isinstance(parsed, Lights) and (parsed.on == 0 or (parsed.off or 0) >= min(end_s, parsed.on or end_s)):
        raise InputError("lights off must come before lights on, and within the night. Choose other times.")
    stored: dict[str, Any] = msgspec.to_builtins(parsed)
    return stored


def lights(edits: Sequence[Record]) -> Lights:
    return next((edit for edit in map(parse, reversed(edits)) if isinstance(edit, Lights)), Lights())


def kept_seconds(edits: Sequence[Record], duration_s: int) -> np.ndarray:
    """For each second: is it between lights off and on, and not excluded?"""
    kept, dark = np.zeros(duration_s, bool), lights(edits)
    kept[round(dark.off or 0) : None if dark.on is None else round(dark.on)] = True
    for edit in map(parse, edits):
        if isinstance(edit, Exclude):
            kept[round(edit.onset) : round(edit.onset + edit.duration)] = False
    return kept


def apply(view: NightView, automatic: Sequence[Record]) -> list[Record]:
    """Every event, in order of onset. `review` is None, `rejected`, `retyped`, `added` or `excluded`."""
    events = {event["id"]: event | {"review": None} for event in automatic}
    for stored in view.edits:
        edit = parse(stored)
        if isinstance(edit, Add):
            added = _added(view, edit, stored["id"])
            events[added["id"]] = added
        elif isinstance(edit, Reject) and edit.event in events:
            events[edit.event]["review"] = "rejected"
        elif isinstance(edit, Retype) and (event := events.get(edit.event)):
            event.update(kind=edit.kind, cause=edit.cause, review="added" if "edit" in event else "retyped")
            event.pop("unconfirmed", None)
    kept = view.kept
    for event in events.values():
        if event["review"] != "rejected" and len(kept) and not kept[second_of(event, len(kept))]:
            event["review"] = "excluded"
    return sorted(events.values(), key=lambda event: event["onset"])


def second_of(event: Record, duration_s: int) -> int:
    """An event belongs to the stretch in which it begins."""
    return min(max(int(event["onset"]), 0), duration_s - 1)


def _added(view: NightView, edit: Add, number: int) -> Record:
    night, end_s = view.night, edit.onset + edit.duration
    lag_s = DIP_LAG_S if edit.kind in RESPIRATORY_KINDS else 0
    spo2 = view.spo2[int(edit.onset) : int(end_s + lag_s) + 1]
    drop = nadir = None
    if np.isfinite(spo2).any():
        nadir = round(float(np.nanmin(spo2)), 1)
        drop = round(float(np.nanmax(np.fmax.accumulate(spo2) - spo2)), 1)
    return {
        "type": "event",
        "bed": night.bed,
        "night": night.id,
        "id": f"{night.bed}/{night.id}/event/added/{number}",
        "time": view.moment(edit.onset).isoformat(timespec="milliseconds"),
        "decided_at": int(end_s),
        "kind": edit.kind,
        "cause": edit.cause,
        "onset": edit.onset,
        "duration": edit.duration,
        "spo2_drop": drop,
        "spo2_nadir": nadir,
        "pulse": None,
        "review": "added",
        "edit": number,
    }
