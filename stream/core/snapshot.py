"""State as bytes and back: MessagePack, checked against the state's annotations. Nothing is pickled."""

import contextlib
from functools import cache
from typing import Any, TypeVar

import msgspec
import numpy as np

T = TypeVar("T")


def _encode_other(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        dtype = value.dtype.descr if value.dtype.names else value.dtype.str
        return dtype, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"state cannot hold a {type(value).__name__}")


def _decode_other(kind: type, value: Any) -> Any:
    if kind is not np.ndarray:
        raise NotImplementedError(f"state cannot hold a {kind}")
    return _decode_array(value)


def _decode_array(value: Any) -> np.ndarray:
    dtype, shape, data = value
    if not isinstance(dtype, str):
        dtype = [(name, form, *map(tuple, size)) for name, form, *size in dtype]
    return np.frombuffer(data, dtype).reshape(shape).copy()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_encode_other)


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder:
    return msgspec.msgpack.Decoder(kind, dec_hook=_decode_other)


def dump(state: Any) -> bytes:
    return _ENCODER.encode(state)


def load(data: bytes, kind: type[T]) -> T:
    state: T = _decoder(kind).decode(data)  # type: ignore[arg-type]
    return state


def load_untyped(data: bytes) -> Any:
    """Dicts, lists and arrays, for a state whose class may have changed since. `dump` takes them too."""
    return _with_arrays(msgspec.msgpack.decode(data))


def _with_arrays(value: Any) -> Any:
    match value:
        case [str() | list(), list(), bytes()]:
            with contextlib.suppress(TypeError, ValueError):
                return _decode_array(value)
        case list():
            return [_with_arrays(item) for item in value]
        case dict():
            return {key: _with_arrays(item) for key, item in value.items()}
    return value
