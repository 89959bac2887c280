"""[[mqtt.map]]: reading the topics and JSON that a user's devices already send."""

import math
from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from replay.chunk import Chunk
from replay.errors import InputError
from replay.roles import ROLES
from stream.core import limits
from stream.core.bed_names import check_bed_name
from stream.core.settings import Settings
from stream.transport.mqtt import payloads

BED_LEVEL = "{bed}"
_ABSENT: Any = object()
_any_json = msgspec.json.Decoder()


class ChannelMap(Settings, frozen=True):
    """Where one role is in a payload: a dotted path, or "" for the whole payload."""

    field: str = ""
    rate_hz: Annotated[float, msgspec.Meta(ge=limits.MIN_RATE_HZ, le=limits.MAX_RATE_HZ)] | None = None
    scale: Annotated[float, msgspec.Meta(ge=-1e6, le=1e6)] = 1.0
    #: Values that the device sends when it has no reading, before scaling.
    lost: tuple[float, ...] = ()


class TopicMap(Settings, frozen=True):
    topic: Annotated[str, msgspec.Meta(min_length=1, max_length=1000)]
    channels: dict[str, str | ChannelMap]
    bed: str | None = None
    bed_field: str | None = None
    time_field: str | None = None
    time_unit: Literal["s", "ms"] = "s"
    #: For a device that sends SpO2 and the pulse only when they change: how long a value stands.
    hold_s: Annotated[float, msgspec.Meta(ge=1, le=86400)] | None = None

    def __post_init__(self) -> None:
        levels = self.topic.split("/")
        plain = [level for level in levels if level not in ("+", "#", BED_LEVEL)]
        if "#" in levels[:-1] or any(mark in level for level in plain for mark in "+#{}\0"):
            raise ValueError(f"in topic, +, {BED_LEVEL} and a final # must each fill a whole level")
        if levels.count(BED_LEVEL) + (self.bed is not None) + (self.bed_field is not None) != 1:
            raise ValueError(f"name the bed in one way: {BED_LEVEL} in topic, or bed, or bed_field")
        if self.bed is not None:
            check_bed_name(self.bed)
        if not self.channels or not set(self.channels) <= set(ROLES):
            raise ValueError(f"channels needs one or more of these keys, and no others: {', '.join(ROLES)}")

    def filter(self, bed: str = "+") -> str:
        """What to subscribe to for one bed, or for all."""
        return self.topic.replace(BED_LEVEL, bed)

    def matches(self, levels: list[str]) -> bool:
        wanted = self.filter().split("/")
        if wanted[-1] == "#":
            wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
        return len(wanted) == len(levels) and all(
            w in ("+", got) for w, got in zip(wanted, levels, strict=True)
        )

    def bed_in(self, levels: list[str]) -> str | None:
        """The bed of a matching topic, unless the payload names it."""
        wanted = self.topic.split("/")
        return levels[wanted.index(BED_LEVEL)] if BED_LEVEL in wanted else self.bed

    def read(self, payload: bytes, arrived: float) -> tuple[str | None, list[Chunk]]:
        """The bed that the payload names, if it does, and its samples."""
        limits.check_size(len(payload))
        if payload.lstrip()[:1] in (b"{", b"[", b'"'):
            document = payloads.read_json(payload, _any_json, "send JSON or one number")
        else:
            document = payloads.read_number(payload)
        channels = {r: ChannelMap(c) if isinstance(c, str) else c for r, c in self.channels.items()}
        found = {r: raw for r, c in channels.items() if (raw := _look_up(document, c.field)) is not _ABSENT}
        if not found:
            fields = ", ".join(channel.field for channel in channels.values())
            raise InputError(f"it has none of the fields {fields}; check channels under [[mqtt.map]]")
        t = None if self.time_field is None else self._time(_look_up(document, self.time_field))
        chunks = [_chunk(role, channels[role], raw, t, arrived) for role, raw in found.items() if raw != []]
        if self.bed_field is None:
            return None, chunks
        bed = _look_up(document, self.bed_field)
        if type(bed) not in (str, int):
            raise InputError(f"it has no name at {self.bed_field}; check bed_field under [[mqtt.map]]")
        return str(bed), chunks

    def untimed(self) -> "TopicMap":
        """Reads the same values whatever their stamps and rate, for a message that was refused."""
        channels: dict[str, str | ChannelMap] = {
            role: msgspec.structs.replace(
                ChannelMap(c) if isinstance(c, str) else c, rate_hz=limits.MAX_RATE_HZ
            )
            for role, c in self.channels.items()
        }
        return msgspec.structs.replace(self, channels=channels, time_field=None)

    def _time(self, stamp: Any) -> float:
        try:
            if isinstance(stamp, str) and ":" in stamp:
                return datetime.fromisoformat(stamp).timestamp()
            return float(stamp) / (1000 if self.time_unit == "ms" else 1)
        except (TypeError, ValueError, OverflowError, OSError):
            raise InputError(
                f"it has no Unix or ISO 8601 time at {self.time_field}; check time_field under [[mqtt.map]]"
            ) from None


def _look_up(document: Any, path: str) -> Any:
    if isinstance(document, dict) and path in document:  # a key may itself hold dots
        return document[path]
    for key in path.split(".") if path else ():
        if isinstance(document, dict) and key in document:
            document = document[key]
        elif isinstance(document, list) and key.isdecimal() and int(key) < len(document):
            document = document[int(key)]
        else:
            return _ABSENT
    return document


def _number(raw: Any, channel: ChannelMap) -> float:
    if isinstance(raw, str):
        raw = payloads.read_number(raw.encode())
    if raw is None or raw in channel.lost:
        return math.nan
    if type(raw) not in (int, float) or abs(raw) > limits.MAX_VALUE:
        raise InputError(f"{channel.field or 'it'} holds no readings; check channels under [[mqtt.map]]")
    return float(raw * channel.scale)


def _chunk(role: str, channel: ChannelMap, raw: Any, t: float | None, arrived: float) -> Chunk:
    values = np.array([_number(v, channel) for v in (raw if isinstance(raw, list) else [raw])], np.float32)
    # Without a stamp of its own, a packet is taken to have been sent right after its last sample.
    if role == "rr":
        t = arrived - limits.beat_offsets_s(values)[-1] if t is None else t
    elif channel.rate_hz:
        t = arrived - (len(values) - 1) / channel.rate_hz if t is None else t
    elif len(values) == 1:
        t = arrived if t is None else t
        return limits.checked_chunk(role, t, None, values, np.array([t]))
    else:
        raise InputError(f"{role} is a list of samples; give its rate_hz under [[mqtt.map]]")
    return limits.checked_chunk(role, t, channel.rate_hz, values)
