"""What an LSL stream is: which bed it belongs to, and which roles its channels have."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import msgspec

from replay.errors import InputError
from replay.roles import ROLES
from replay.signal_names import find_label, listed, recognise
from stream.core.bed_names import as_bed_name, check_bed_name
from stream.core.limits import MAX_RATE_HZ, MIN_RATE_HZ
from stream.core.settings import Settings

MAX_STREAM_CHANNELS = 512
PLAYBACK_FORMAT = 1
_SEPARATORS = r"\s_.:/\-"
_SECONDS = ("s", "sec", "second", "seconds")


class StreamMap(Settings, frozen=True):
    """An [[lsl.map]] entry. `name` may hold * and ?; a channel is a label, or a number from 1."""

    name: str
    bed: str | None = None
    channels: dict[str, str | int] | None = None

    def __post_init__(self) -> None:
        if self.bed is not None:
            check_bed_name(self.bed)
        if not set(self.channels or ()) <= set(ROLES):
            raise ValueError(f"the keys of channels are roles: {', '.join(ROLES)}")


class LslSettings(Settings, frozen=True):
    #: Put every stream in this bed, unless `map` says otherwise.
    bed: str | None = None
    map: tuple[StreamMap, ...] = ()

    def __post_init__(self) -> None:
        if self.bed is not None:
            check_bed_name(self.bed)


class Playback(msgspec.Struct, frozen=True):
    """What `publish` adds to a stream's description, so that a night keeps its own clock and its end."""

    #: The stamp `zero_stamp` stands for the Unix time `start`.
    start: float
    zero_stamp: float
    last_stamp: float
    samples: int
    simulated: bool
    end_night: bool
    format: int = PLAYBACK_FORMAT

    def write(self, description: Any) -> None:
        description.append_child_value("apneastream", msgspec.json.encode(self).decode())

    @classmethod
    def read(cls, description: Any) -> "Playback | None":
        try:
            playback = msgspec.json.decode(description.child_value("apneastream"), type=cls)
        except (msgspec.DecodeError, RecursionError):
            return None
        return playback if playback.format == PLAYBACK_FORMAT else None


class Column(NamedTuple):
    position: int
    scale: float = 1.0


class Stream(NamedTuple):
    name: str
    source_id: str
    bed: str
    rate_hz: float
    columns: dict[str, Column]
    playback: Playback | None


def load_pylsl() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"LSL cannot be loaded ({cause}). Install liblsl, or set PYLSL_LIB.") from None
    return pylsl


def describe(info: Any, settings: LslSettings) -> Stream:
    """Read a full pylsl StreamInfo. A stream that is none of our business has no columns."""
    name, count, rate_hz = info.name(), info.channel_count(), info.nominal_srate()
    rule = next((rule for rule in settings.map if fnmatchcase(name, rule.name)), StreamMap(name))
    description = info.desc()
    labels, types, units = _channel_fields(description, min(count, MAX_STREAM_CHANNELS))
    if info.channel_format() == load_pylsl().cf_string:
        positions = {}
    elif rule.channels is not None:
        positions = {role: _named_position(wanted, labels) for role, wanted in rule.channels.items()}
    else:
        positions = _recognised_positions(name, info.type(), labels, types)
    usable_rate = rate_hz == 0 or MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ
    if positions and not (usable_rate and count <= MAX_STREAM_CHANNELS):
        raise InputError(
            f"it has {count} channels at {rate_hz:g} Hz, and the limits are {MAX_STREAM_CHANNELS} and "
            f"{MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz. Send the channels with a role in a stream of their own."
        )
    columns = {
        role: Column(at, 1000.0 if role == "rr" and units[at].lower() in _SECONDS else 1.0)
        for role, at in positions.items()
    }
    declared = description.child_value("bed") or description.child("subject").child_value("id")
    bed = rule.bed or settings.bed or as_bed_name(declared or _without_role(name) or info.hostname())
    return Stream(name, info.source_id(), bed, rate_hz, columns, Playback.read(description))


def _channel_fields(description: Any, count: int) -> tuple[list[str], list[str], list[str]]:
    # pylsl's own getters print to standard output, which may be carrying records.
    labels, types, units = [], [], []
    channel = description.child("channels").child("channel")
    for _ in range(count):
        labels.append(channel.child_value("label") or channel.child_value("name"))
        types.append(channel.child_value("type"))
        units.append(channel.child_value("unit"))
        channel = channel.next_sibling("channel")
    return labels, types, units


def _named_position(wanted: str | int, labels: list[str]) -> int:
    at = wanted - 1 if isinstance(wanted, int) else find_label(wanted, labels)
    if at is None or not 0 <= at < len(labels):
        raise InputError(
            f"it has no channel {wanted!r}. Under [[lsl.map]], give a number from 1 to {len(labels)} or one "
            f"of its labels: {listed([label for label in labels if label])}."
        )
    return at


def _recognised_positions(
    name: str, kind: str, labels: Sequence[str], types: Sequence[str]
) -> dict[str, int]:
    ranked = [
        (found[1], at, found[0])
        for at, (label, channel_type) in enumerate(zip(labels, types, strict=True))
        if (found := recognise(label) or recognise(channel_type))
    ]
    if ranked:
        return {role: at for _, at, role in sorted(ranked, reverse=True)}
    found = recognise(kind)
    if found is None and len(labels) == 1:
        found = recognise(name) or recognise(re.split(f"[{_SEPARATORS}]", name)[-1])
    # Beside the role's name, words such as "PPG" or "quality" mean that it is not that signal itself.
    if found is None or (found[0] != "rr" and recognise(f"{found[0]} {kind} {labels[0]}") is None):
        return {}
    return {found[0]: 0}


def _without_role(name: str) -> str:
    """A stream's name less the role at its end or start: "bed3-SpO2" and "ECG bed3" are both "bed3"."""
    gap, word = f"[{_SEPARATORS}]+", f"[^{_SEPARATORS}]+"
    name = name[:200].strip()
    for pattern in (
        rf"(?:(?P<rest>.*?){gap})??(?P<role>(?:heart|pulse){gap}rate|nasal{gap}(?:pressure|flow))",
        rf"(?:(?P<rest>.*?){gap})?(?P<role>{word})",
        rf"(?P<role>{word}){gap}(?P<rest>.*)",
    ):
        if (found := re.fullmatch(pattern, name, re.IGNORECASE)) and _is_role(found["role"]):
            return found["rest"] or ""
    return name


def _is_role(text: str) -> bool:
    # "ECG2" may well be the second bed, and two beds must never be taken for one.
    return recognise(text) is not None and not re.search(r"(?<![oO])\d|\d\d", text)
