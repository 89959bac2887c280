"""The payloads of the sample topics: a JSON packet, a binary packet, or one bare number."""

import math
import struct
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from replay.chunk import Chunk
from replay.errors import InputError
from replay.roles import ROLES
from stream.core import limits
from stream.core.messages import LOSS, Condition

# No JSON text starts with this byte, so both kinds of packet can share a topic.
BINARY_MAGIC = b"\xa5"
BINARY_VERSION = 1
# Positions are the role codes on the wire: only ever append.
BINARY_ROLES = ("spo2", "pulse", "ecg", "rr", "flow", "thorax", "abdomen")
_HEADER = struct.Struct("<cBBB")  # magic, version, packet flags, channel count
_CHANNEL = struct.Struct("<BBIdd")  # role, channel flags, sample count, t, rate
_SCALE = struct.Struct("<f")
_SIMULATED = 1
_INT16, _TIMES = 1, 2
_INT16_LOST = -32768
_FLOAT32, _FLOAT64, _SHORT = np.dtype("<f4"), np.dtype("<f8"), np.dtype("<i2")

_EXAMPLE = '{"t": 1773444600.0, "channels": {"spo2": {"rate": 1, "values": [97, 96]}}}'
_LOST_WORDS = (b"null", b"nan", b"none", b"unknown", b"unavailable")

Value = Annotated[float, msgspec.Meta(ge=-limits.MAX_VALUE, le=limits.MAX_VALUE)]


class _JsonChannel(msgspec.Struct, omit_defaults=True, gc=False):
    values: list[Value | None]
    rate: float | None = None
    t: float | None = None
    times: list[float] | None = None


class _JsonPacket(msgspec.Struct, omit_defaults=True, gc=False):
    t: float
    channels: dict[str, _JsonChannel]
    simulated: bool = False


class _JsonCondition(msgspec.Struct):
    name: str
    text: Annotated[str, msgspec.Meta(max_length=200)] | None
    roles: Annotated[tuple[str, ...], msgspec.Meta(max_length=limits.MAX_CHANNELS)] = ()
    value: Value | None = None


_packet_decoder = msgspec.json.Decoder(_JsonPacket)
_condition_decoder = msgspec.json.Decoder(_JsonCondition)
_DEVICE_CONDITIONS = (LOSS, "battery_low")


class Samples(NamedTuple):
    """What a payload held. `unknown` names its channels that are not roles, which were left out."""

    chunks: list[Chunk]
    simulated: bool = False
    unknown: tuple[str, ...] = ()


def read_packet(payload: bytes, make: limits.MakeChunk = limits.checked_chunk) -> Samples:
    """Read a JSON or binary packet, or raise InputError."""
    limits.check_size(len(payload))
    if payload[:1] == BINARY_MAGIC:
        return _read_binary(payload, make)
    packet = read_json(payload, _packet_decoder, f"send JSON like {_EXAMPLE}")
    limits.check_channel_count(len(packet.channels))
    chunks = []
    unknown: tuple[str, ...] = ()
    for role, channel in packet.channels.items():
        if role not in ROLES:
            unknown += (role,)
        elif channel.values:
            t = packet.t if channel.t is None else channel.t
            times = None if channel.times is None else np.array(channel.times, np.float64)
            values = np.array(channel.values, np.float32)
            chunks.append(make(role, t, channel.rate, values, times))
    return Samples(chunks, packet.simulated, unknown)


def read_json(payload: bytes, decoder: msgspec.json.Decoder[Any], remedy: str) -> Any:
    limits.check_nesting(payload)
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        # Not JSON, but it is how Python's json module writes a lost reading.
        if b"NaN" in payload:
            return read_json(payload.replace(b"NaN", b"null"), decoder, remedy)
        raise InputError(f"{error}; {remedy}") from None


def read_number(text: bytes) -> float:
    """One number as text. NaN for the words that devices send in place of a lost reading."""
    limits.check_size(len(text))
    if text.strip().lower() in _LOST_WORDS:
        return math.nan
    try:
        value = float(text[:64]) if len(text) <= 64 else math.inf
    except ValueError:
        value = math.inf
    if not abs(value) <= limits.MAX_VALUE:
        shown = text[:20].decode(errors="replace")
        raise InputError(f"{shown!r} is not a reading; send one number such as 97, or null")
    return value


def read_bare(role: str, payload: bytes, arrived: float) -> Samples:
    """Read one bare number, stamped with the Unix time of its arrival."""
    if role not in ROLES:
        return Samples([], unknown=(role,))
    values = np.array([read_number(payload)], np.float32)
    return Samples([Chunk(role, arrived, 0.0, values, np.array([arrived]))])


def read_condition(bed: str, payload: bytes) -> Condition:
    """Read what a device says of itself."""
    remedy = 'send JSON like {"name": "loss", "text": "the finger is out", "roles": ["spo2"]}'
    said = read_json(payload, _condition_decoder, remedy)
    if said.name not in _DEVICE_CONDITIONS or not set(said.roles) <= set(ROLES):
        raise InputError(f"name must be {' or '.join(_DEVICE_CONDITIONS)}, and roles must be roles; {remedy}")
    return Condition(bed, said.name, said.text, said.roles, said.value)


def write_condition(condition: Condition) -> bytes:
    return msgspec.json.encode(_JsonCondition(*condition[1:]))


def _read_binary(payload: bytes, make: limits.MakeChunk) -> Samples:
    try:
        _, version, packet_flags, channel_count = _HEADER.unpack_from(payload)
        if version != BINARY_VERSION:
            raise InputError(f"binary packet version {version} is unknown; send version {BINARY_VERSION}")
        limits.check_channel_count(channel_count)
        at = _HEADER.size
        chunks = []
        unknown: tuple[str, ...] = ()
        for _ in range(channel_count):
            code, flags, count, t, rate_hz = _CHANNEL.unpack_from(payload, at)
            values, times, at = _read_arrays(payload, at + _CHANNEL.size, flags, count)
            if code >= len(BINARY_ROLES):
                unknown += (f"code {code}",)
            elif count:
                chunks.append(make(BINARY_ROLES[code], t, rate_hz, values, times))
    except InputError:
        raise
    except (struct.error, ValueError):
        raise InputError("the binary packet is cut short; check its channel and sample counts") from None
    if at != len(payload):
        raise InputError("the binary packet has bytes left over; check its channel and sample counts")
    return Samples(chunks, bool(packet_flags & _SIMULATED), unknown)


def _read_arrays(
    payload: bytes, at: int, flags: int, count: int
) -> tuple[np.ndarray, np.ndarray | None, int]:
    if flags & ~(_INT16 | _TIMES):
        raise InputError(f"binary channel flags {flags} are unknown; use 0 to 3")
    if flags & _INT16:
        (scale,) = _SCALE.unpack_from(payload, at)
        if not abs(scale) * -_INT16_LOST <= limits.MAX_VALUE:
            raise InputError(f"a binary channel has the scale {scale:g}; give the value of one step")
        steps = np.frombuffer(payload, _SHORT, count, at + _SCALE.size)
        values = steps * np.float32(scale)
        values[steps == _INT16_LOST] = np.nan
        at += _SCALE.size + 2 * count
    else:
        # A copy, because kernels want writable, aligned arrays.
        values = np.frombuffer(payload, _FLOAT32, count, at).astype(np.float32)
        if np.count_nonzero(np.abs(values) > limits.MAX_VALUE):
            raise InputError("a binary channel holds an infinite or huge value; send NaN for a lost reading")
        at += 4 * count
    if not flags & _TIMES:
        return values, None, at
    return values, np.frombuffer(payload, _FLOAT64, count, at).astype(np.float64), at + 8 * count


def write_binary(chunks: Sequence[Chunk], simulated: bool = False) -> bytes:
    """A binary packet that reads back as exactly these chunks."""
    parts = [_HEADER.pack(BINARY_MAGIC, BINARY_VERSION, _SIMULATED * simulated, len(chunks))]
    for role, t, rate_hz, values, times in chunks:
        flags = 0 if times is None else _TIMES
        parts.append(_CHANNEL.pack(BINARY_ROLES.index(role), flags, len(values), t, rate_hz))
        parts.append(values.astype(_FLOAT32).tobytes())
        if times is not None:
            parts.append(times.astype(_FLOAT64).tobytes())
    return b"".join(parts)


def write_json(chunks: Sequence[Chunk], simulated: bool = False) -> bytes:
    """A JSON packet that reads back as exactly these chunks, of which there is one per role at most."""
    first = float(min(chunk.t for chunk in chunks))
    channels = {}
    for role, t, rate_hz, values, times in chunks:
        wide = values.astype(np.float64)
        short = wide.round(6)  # half the text, wherever it stands for the same float32
        channel = _JsonChannel(np.where(short.astype(np.float32) == values, short, wide).tolist())
        if times is None:
            channel.rate, channel.t = float(rate_hz), None if t == first else float(t)
        else:
            channel.times = times.tolist()
        channels[role] = channel
    return msgspec.json.encode(_JsonPacket(first, channels, simulated))
