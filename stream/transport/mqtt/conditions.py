"""What a device says of itself, on `apneastream/<bed>/samples/condition`."""

from typing import Annotated, Literal

import msgspec

from replay.errors import InputError
from replay.roles import ROLES
from stream.core.messages import Condition

#: It lies among the bare numbers' topics, so an account that may send samples may send this too.
LEVEL = "condition"
_EXAMPLE = '{"name": "loss", "text": "the finger is out", "roles": ["spo2"]}'


class _Payload(msgspec.Struct):
    #: A device may not fire just any alert.
    name: Literal["loss", "battery_low"]
    text: Annotated[str, msgspec.Meta(max_length=300)] | None
    roles: tuple[str, ...] = ()
    value: float | None = None


def write(condition: Condition) -> bytes:
    return msgspec.json.encode({key: getattr(condition, key) for key in _Payload.__struct_fields__})


def read(bed: str, payload: bytes) -> Condition:
    try:
        said = msgspec.json.decode(payload, type=_Payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{error}; send JSON like {_EXAMPLE}") from None
    text = said.text and "".join(c if c.isprintable() else " " for c in said.text)
    return Condition(bed, said.name, text, tuple(role for role in ROLES if role in said.roles), said.value)
