"""Reading back the JSON that was stored, which a bad disk or a stray edit may have damaged."""

from typing import Any

import msgspec

from stream.core.messages import Record

_OBJECT = msgspec.json.Decoder(dict[str, Any])
_EVERY_RECORD: dict[str, Any] = {"type": str, "bed": str, "id": str, "decided_at": (int, float)}
_NUMBER_OR_NULL = (int, float, type(None))
_EVERY_INDEX = {
    **_EVERY_RECORD,
    **dict.fromkeys(("ahi", "ahi_low", "ahi_high", "odi3", "valid_hours"), _NUMBER_OR_NULL),
    **dict.fromkeys(("estimates", "counts", "quality"), dict),
    "final": bool,
}


def decode_object(text: str | bytes) -> dict[str, Any]:
    """Raises ValueError if it is damaged."""
    try:
        return _OBJECT.decode(text)
    except (msgspec.DecodeError, TypeError) as error:
        raise ValueError(str(error)) from error


def decode_record(text: str | bytes) -> Record:
    """Raises ValueError if it is damaged."""
    record = decode_object(text)
    for name, kind in (_EVERY_INDEX if record.get("type") == "index" else _EVERY_RECORD).items():
        if not isinstance(record.get(name, ...), kind):
            raise ValueError(f"it has no usable `{name}`")
    return record
