"""What one MQTT message may hold. Every payload form is held to the same limits."""

import re
from collections.abc import Callable

import numpy as np

from replay.base import MAX_STEP_S
from replay.chunk import Chunk
from replay.errors import InputError

MAX_PAYLOAD_BYTES = 2 * 1024 * 1024
MAX_NESTING = 16
MAX_CHANNELS = 16
MIN_RATE_HZ = 1 / MAX_STEP_S
MAX_RATE_HZ = 10_000.0
# A device that was out of reach may send what it has stored in one piece.
MAX_PACKET_S = 3600.0
MAX_VALUE = 1e30
# The year 5138. Stamps in milliseconds have been past it since 1973, so that mistake is caught.
MAX_UNIX_S = 1e11

_JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class OverLimit(InputError):
    """A message that is well formed as far as it was read, but past a stated limit."""


def check_size(size: int) -> None:
    if size > MAX_PAYLOAD_BYTES:
        raise OverLimit(f"{size} bytes is over the limit of {MAX_PAYLOAD_BYTES}; send shorter packets")


def check_channel_count(count: int) -> None:
    if count > MAX_CHANNELS:
        raise OverLimit(f"{count} channels is over the limit of {MAX_CHANNELS}; send only those with a role")


def check_nesting(payload: bytes) -> None:
    if payload.count(b"[") + payload.count(b"{") <= MAX_NESTING:
        return
    brackets = np.frombuffer(_JSON_STRING.sub(b"", payload).translate(None, _NOT_BRACKETS), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise OverLimit(f"JSON is nested deeper than the limit of {MAX_NESTING}; send a flatter object")


def checked_chunk(
    role: str, t: float, rate_hz: float | None, values: np.ndarray, times: np.ndarray | None = None
) -> Chunk:
    """A chunk of at least one sample, timed by `times`, else by its own intervals (`rr`), else by rate."""
    if times is None and role != "rr":
        if not rate_hz:
            raise InputError(f'{role} has no sample rate; give "rate" in Hz, or "times" in Unix seconds')
        if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            raise OverLimit(
                f"{role} has a rate of {rate_hz:g} Hz; give one from {MIN_RATE_HZ:.3f} to {MAX_RATE_HZ:g}"
            )
        span_s = (len(values) - 1) / rate_hz
    else:
        if times is None:
            times = t + beat_offsets_s(values)
        elif len(times) != len(values):
            raise InputError(f"{role} has {len(values)} values but {len(times)} times; give one for each")
        elif len(times) > 1 and not (times[1:] >= times[:-1]).all():
            raise InputError(f"the times of {role} do not ascend; send samples in order")
        t, rate_hz = float(times[0]), 0.0
        span_s = float(times[-1]) - t
    if not 0 <= t < MAX_UNIX_S:
        mistake = ", not milliseconds" if t > 0 else ", 0 or later"
        raise OverLimit(f"{role} is stamped {t:g}; give Unix time in seconds{mistake}")
    if not span_s <= MAX_PACKET_S:
        raise OverLimit(
            f"{role} spans {span_s:g} s, over the limit of {MAX_PACKET_S:g} s; send shorter packets"
        )
    return Chunk(role, t, rate_hz, values, times)


def untimed_chunk(
    role: str, t: float, rate_hz: float | None, values: np.ndarray, times: np.ndarray | None = None
) -> Chunk:
    """In place of `checked_chunk`, for the values of a message that was refused. It must not be scored."""
    return Chunk(role, 0.0, 0.0, values)


MakeChunk = Callable[[str, float, float | None, np.ndarray, np.ndarray | None], Chunk]


def beat_offsets_s(rr_ms: np.ndarray) -> np.ndarray:
    """Seconds from the first beat to each beat. A lost interval is taken to be like its neighbours."""
    steps_s = rr_ms.astype(np.float64) / 1000
    known = steps_s > 0
    if not known.all():
        steps_s[~known] = np.median(steps_s[known]) if known.any() else 1.0
    steps_s[0] = 0.0
    return steps_s.cumsum()
