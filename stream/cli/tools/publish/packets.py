"""Cutting a recording into the packets that a device would send."""

import math
from collections.abc import Iterator

import numpy as np

from replay.base import sample_at
from replay.chunk import Chunk
from replay.errors import InputError
from replay.recording import Recording
from stream.core.limits import MAX_RATE_HZ

# Brokers queue about 1,000 messages for a subscriber and drop the rest, so speed comes from longer
# packets rather than from more of them.
PACKETS_PER_S = 2
LONGEST_PACKET_S = 600
# Keeps a JSON packet within the payload limit, however many digits its values have.
MAX_PACKET_SAMPLES = 80_000
# The channels of one packet begin within this time of each other, as a device's would.
MAX_STAGGER_S = 5.0
_IRREGULAR_HZ = 10.0


def packet_length_s(recording: Recording, speed: float | None) -> int:
    for role, channel in recording.channels.items():
        if channel.rate_hz > MAX_RATE_HZ:
            raise InputError(
                f"{recording.name}: {role} has {channel.rate_hz:g} Hz, and a live feed may have "
                f"{MAX_RATE_HZ:g}. Use replay for this file."
            )
    samples_per_s = sum(channel.rate_hz or _IRREGULAR_HZ for channel in recording.channels.values())
    wanted_s = math.inf if speed is None else speed / PACKETS_PER_S
    return max(int(min(wanted_s, LONGEST_PACKET_S, MAX_PACKET_SAMPLES / samples_per_s)), 1)


def device_packets(chunks: list[Chunk]) -> Iterator[list[Chunk]]:
    """A slice's chunks as packets in time order, each with one chunk per role at most."""
    while chunks:
        chunks = sorted(chunks, key=lambda chunk: chunk.t)
        roles: set[str] = set()
        for chunk in chunks:
            if chunk.role in roles or chunk.t > chunks[0].t + MAX_STAGGER_S:
                break
            roles.add(chunk.role)
        else:
            yield chunks
            return
        halves = [_split(early, chunk.t) for early in chunks[: len(roles)]]
        yield [head for head, _ in halves]
        chunks = [tail for _, tail in halves if tail is not None] + chunks[len(roles) :]


def sample_times(chunk: Chunk, zero: float) -> np.ndarray:
    """Seconds from the Unix time `zero` to each sample."""
    if chunk.times is not None:
        return chunk.times - zero
    return chunk.t - zero + np.arange(len(chunk.values)) / chunk.rate_hz


def _split(chunk: Chunk, t: float) -> tuple[Chunk, Chunk | None]:
    """The samples before `t`, of which there is at least one, and the rest."""
    role, first_t, rate_hz, values, times = chunk
    count = max(sample_at(t - first_t, rate_hz) if times is None else int(times.searchsorted(t)), 1)
    if count >= len(values):
        return chunk, None
    if times is None:
        tail = Chunk(role, first_t + count / rate_hz, rate_hz, values[count:])
        return chunk._replace(values=values[:count]), tail
    tail = Chunk(role, float(times[count]), 0.0, values[count:], times[count:])
    return chunk._replace(values=values[:count], times=times[:count]), tail
