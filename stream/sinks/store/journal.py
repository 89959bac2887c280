"""A batch of the engine's input as MessagePack, exact enough to score it again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from replay.chunk import Chunk
from stream.core.messages import Condition, EndNight, Message, Packet, Shed, Silence

_PACKET, _SILENCE, _END_NIGHT, _SHED, _CONDITION = range(5)
# A row is its kind and then the message's fields. Fields are only ever appended, each with a default,
# so the shorter rows of format 1 read as they always did.
_KINDS: dict[type, int] = {Silence: _SILENCE, EndNight: _END_NIGHT, Shed: _SHED, Condition: _CONDITION}
_TYPES: dict[int, Any] = {kind: message_type for message_type, kind in _KINDS.items()}
_VALUES, _TIMES = np.dtype("<f4"), np.dtype("<f8")


class Batch(NamedTuple):
    #: Whether models were shed when the batch began.
    shed: bool
    #: (bed, id) of each night that it began.
    nights: list[tuple[str, str]]
    messages: Sequence[Message]


def _plain(number: np.generic) -> Any:
    return number.item()


_encoder = msgspec.msgpack.Encoder(enc_hook=_plain)


def encode(batch: Batch) -> bytes:
    rows: list[tuple[Any, ...]] = []
    for message in batch.messages:
        if isinstance(message, Packet):
            chunks = [
                (
                    role,
                    t,
                    rate_hz,
                    np.asarray(values, _VALUES).tobytes(),
                    None if times is None else np.asarray(times, _TIMES).tobytes(),
                )
                for role, t, rate_hz, values, times in message.chunks
            ]
            rows.append((_PACKET, message.bed, chunks, *message[2:]))
        else:
            rows.append((_KINDS[type(message)], *message))
    return _encoder.encode((batch.shed, batch.nights, rows))


def decode(data: bytes) -> Batch:
    """Raises ValueError for anything that `encode` did not write."""
    try:
        shed, nights, rows = msgspec.msgpack.decode(data)
        return Batch(shed, [(bed, night) for bed, night in nights], [_message(*row) for row in rows])
    except (msgspec.DecodeError, TypeError, KeyError) as error:
        raise ValueError(f"not a journal entry: {error}") from error


def _message(kind: int, *fields: Any) -> Message:
    if kind != _PACKET:
        return _TYPES[kind](*(tuple(field) if isinstance(field, list) else field for field in fields))
    bed, rows, span, *rest = fields
    # Copies, because kernels are compiled for writable arrays.
    chunks = [
        Chunk(
            role,
            t,
            rate_hz,
            np.frombuffer(values, _VALUES).astype(np.float32),
            None if times is None else np.frombuffer(times, _TIMES).astype(np.float64),
        )
        for role, t, rate_hz, values, times in rows
    ]
    return Packet(bed, chunks, None if span is None else (span[0], span[1]), *rest)
