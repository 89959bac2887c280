"""What an LSL stream is: which bed it belongs to, and which roles its channels have."""

import contextlib
import math
import re
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import msgspec

from replay.base import too_slow
from replay.errors import InputError
from replay.roles import ROLES
from replay.sensors import NAME_SEPARATORS, Sensor, claim, scale_of, stream_sensors
from replay.signal_names import find_label, listed, recognise
from stream.core.bed_names import as_bed_name, check_bed_name
from stream.core.limits import MAX_RATE_HZ, MIN_RATE_HZ
from stream.core.settings import Settings

MAX_STREAM_CHANNELS = 512
PLAYBACK_FORMAT = 1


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
    #: Why channels did not get the role that their names suggest.
    passed_over: tuple[str, ...] = ()


def load_pylsl() -> Any:
    try:
        # pylsl prints about a library that does not suit it, and standard output may be carrying records.
        with contextlib.redirect_stdout(sys.stderr):
            import pylsl
    except (ImportError, RuntimeError, OSError, AttributeError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"LSL cannot be loaded ({cause}). On some machines, such as a Raspberry Pi, pylsl comes without "
            "its library: install liblsl (conda install -c conda-forge liblsl, or build it from source), and "
            "set PYLSL_LIB to the path of its file."
        ) from None
    return pylsl


def describe(info: Any, settings: LslSettings) -> Stream:
    """Read a full pylsl StreamInfo. A stream that is none of our business has no columns."""
    name, count, rate_hz = info.name(), info.channel_count(), info.nominal_srate()
    rule = next((rule for rule in settings.map if fnmatchcase(name, rule.name)), StreamMap(name))
    description = info.desc()
    channels = _channel_fields(description, min(count, MAX_STREAM_CHANNELS))
    if playback := Playback.read(description):  # `publish` has settled the roles, perhaps by --channel
        channels = [(label, kind, "") for label, kind, _ in channels]
    sensors, passed_over = stream_sensors(name, info.type(), rate_hz, channels), list[str]()
    if info.channel_format() == load_pylsl().cf_string:
        positions = {}
    elif rule.channels is not None:
        labels = [sensor.label for sensor in sensors]
        positions = {role: _named_position(wanted, labels) for role, wanted in rule.channels.items()}
        for role in positions:
            if fault := too_slow(role, rate_hz or math.inf):
                raise InputError(f"it {fault}. Under [[lsl.map]], name another stream.")
    else:
        positions, passed_over = _recognised_positions(sensors)
    usable_rate = rate_hz == 0 or MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ
    if (positions or passed_over) and not (usable_rate and count <= MAX_STREAM_CHANNELS):
        raise InputError(
            f"it has {count} channels at {rate_hz:g} Hz, and the limits are {MAX_STREAM_CHANNELS} and "
            f"{MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz. Send the channels with a role in a stream of their own."
        )
    columns = {role: Column(at, scale_of(role, sensors[at].unit)) for role, at in positions.items()}
    declared = description.child_value("bed") or description.child("subject").child_value("id")
    bed = rule.bed or settings.bed or as_bed_name(declared or _without_role(name) or info.hostname())
    return Stream(name, info.source_id(), bed, rate_hz, columns, playback, tuple(passed_over))


def _channel_fields(description: Any, count: int) -> list[tuple[str, str, str]]:
    """Each channel's label, type and unit."""
    # pylsl's own getters print to standard output, which may be carrying records.
    fields = []
    channel = description.child("channels").child("channel")
    for _ in range(count):
        label = channel.child_value("label") or channel.child_value("name")
        fields.append((label, channel.child_value("type"), channel.child_value("unit")))
        channel = channel.next_sibling("channel")
    return fields


def _named_position(wanted: str | int, labels: list[str]) -> int:
    at = wanted - 1 if isinstance(wanted, int) else find_label(wanted, labels)
    if at is None or not 0 <= at < len(labels):
        raise InputError(
            f"it has no channel {wanted!r}. Under [[lsl.map]], give a number from 1 to {len(labels)} or one "
            f"of its labels: {listed([label for label in labels if label])}."
        )
    return at


def _recognised_positions(sensors: Sequence[Sensor]) -> tuple[dict[str, int], list[str]]:
    claims = [(found, at) for at, sensor in enumerate(sensors) if (found := claim(sensor, sensors))]
    allowed = sorted(((found.rank, at, found.role) for found, at in claims if not found.fault), reverse=True)
    passed_over = [
        f"{sensors[at].label or f'channel {at + 1}'!r} is not used as {found.role}: it {found.fault}"
        for found, at in claims
        if found.fault
    ]
    return {role: at for _, at, role in allowed}, passed_over


def _without_role(name: str) -> str:
    """A stream's name less the role at its end or start: "bed3-SpO2" and "ECG bed3" are both "bed3"."""
    gap, word = f"[{NAME_SEPARATORS}]+", f"[^{NAME_SEPARATORS}]+"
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
