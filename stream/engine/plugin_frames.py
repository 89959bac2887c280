"""Keeps a user's operator from harming the rest: it works on a copy, and what it adds is checked."""

from numbers import Real
from typing import Any

import msgspec
import numpy as np

from replay.roles import ROLES
from stream.core.frame import Frame
from stream.core.messages import Record
from stream.operators.base import Operator

#: What the index and the sinks read of each type of record, and so what it must have.
_REQUIRED: dict[str, dict[str, type]] = {
    "event": {"kind": str, "onset": Real, "duration": Real},
    "alert": {"name": str, "state": str, "message": str},
    "epoch": {"model": str, "onset": Real, "duration": Real},
    "window": {"model": str, "onset": Real, "duration": Real},
    "beat": {"onset": Real},
}
#: These are null when left out.
_OPTIONAL: dict[str, dict[str, type]] = {
    "event": {"cause": str, "spo2_drop": Real, "spo2_nadir": Real, "pulse": Real},
    "alert": {"value": Real},
    "epoch": {"p_apneic": Real},
}
#: Set by the bed and the index, whose readers rely on them.
_RESERVED = frozenset(
    {
        *(
            "bed",
            "night",
            "id",
            "time",
            "final",
            "caveat",
            "simulated",
        ),
        *(
            "review",
            "edit",
            "reviewed",
            "models",
        ),
        *("earlier_models", "failed_operators", "severity_per_h", "ended_by"),
    }
)
_OUR_SIGNALS = frozenset((*ROLES, "spo2_clean", "pulse_clean", "heart_rate", "pause_s"))
_MAX_TIME_S = 1e9


def copy_of(frame: Frame) -> Frame:
    """With arrays and records of its own."""
    own = Frame(frame.start, frame.end, _copies(frame.signals), None if frame.rr is None else frame.rr.copy())
    own.final, own.silent_s, own.blind_s = frame.final, frame.silent_s, frame.blind_s
    own.feed, own.shed = frame.feed, frame.shed
    if frame.valid:
        own.valid = _copies(frame.valid)
    if frame.held:
        own.held = _copies(frame.held)
    if len(frame.beats):
        own.beats = frame.beats.copy()
    if frame.records or frame.evidence:
        own.records, own.evidence = list(map(dict, frame.records)), list(frame.evidence)
    return own


def _copies(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values.copy() for name, values in arrays.items()}


def process_apart(operator: Operator, frame: Frame) -> None:
    """Raises, and leaves the frame as it was, if the operator adds something unusable."""
    own = copy_of(frame)
    earlier = own.records[:]
    try:
        operator.process(own)
    except SystemExit as error:
        raise RuntimeError(f"it called exit({error})") from error
    if own.records or own.notes:
        known = set(map(id, earlier))
        records = [_checked(record) for record in own.records if id(record) not in known]
        notes = [(int(at), str(key), _plain(value)) for at, key, value in own.notes]
        for record, annotated in zip(frame.records, earlier, strict=True):
            if added := annotated.keys() - record.keys() - _RESERVED:
                record |= _plain({key: annotated[key] for key in added})
        frame.records += records
        frame.notes += [note for note in notes if _is_own(*note[1:])]
    for name, values in own.signals.items():
        if name not in _OUR_SIGNALS:
            frame.signals[name] = values


def _is_own(key: str, value: Any) -> bool:
    """The index lets no note replace one of its figures."""
    is_sentence = key.endswith(("_note", "_withheld"))
    return key not in (*_RESERVED, "type", "decided_at") and (
        isinstance(value, str | None) or not is_sentence
    )


def _checked(record: Record) -> Record:
    record = {key: value for key, value in _plain(record).items() if key not in _RESERVED}
    kind = record.get("type")
    if not isinstance(kind, str) or kind == "index" or not kind.isprintable() or set(kind) & set("/+#"):
        raise ValueError(f"{kind!r} cannot be the type of an operator's record")
    if kind == "event":  # Without a length it is a moment.
        record["onset"] = record.get("onset", record.get("decided_at"))
        record["duration"] = record.get("duration") or 0.0
    for key, wanted in _OPTIONAL.get(kind, {}).items():
        if not isinstance(record.setdefault(key, None), wanted | None):
            raise ValueError(f"{key} of a record of type {kind} cannot be {record[key]!r}")
    times = {key: Real for key in ("decided_at", "onset") if key in record or key == "decided_at"}
    for key, wanted in (times | _REQUIRED.get(kind, {})).items():
        value = record.get(key)
        if not isinstance(value, wanted) or (isinstance(value, int | float) and abs(value) > _MAX_TIME_S):
            what = "text" if wanted is str else "seconds of the night"
            raise ValueError(f"a record of type {kind} needs {key} as {what}, not {value!r}")
    if record.get("duration") is not None and kind in _REQUIRED and record["duration"] < 0:
        raise ValueError(f"a record of type {kind} cannot last {record['duration']} s")
    return record


def _plain(value: Any) -> Any:
    """As JSON would give it back: NumPy's values as Python's, and None for NaN."""
    return msgspec.json.decode(msgspec.json.encode(value, enc_hook=_from_numpy))


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a record cannot hold a {type(value).__name__}")
