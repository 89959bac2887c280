"""What the engine asks of a chunk, whichever source made it."""

import numpy as np

from replay.base import MAX_RATE_HZ, MAX_STEP_S
from replay.chunk import Chunk
from replay.errors import InputError
from replay.roles import ROLES

# The years 1900 to 6000: what lies outside is no time in seconds, and most likely one in milliseconds.
EARLIEST_STAMP, LATEST_STAMP = -2.2e9, 1.27e11


def check_chunk(chunk: Chunk) -> None:
    role, t, rate_hz, values, times = chunk
    if role not in ROLES:
        raise InputError(f"{role!r} is no channel role. Use one of {', '.join(ROLES)}.")
    if not EARLIEST_STAMP < t < LATEST_STAMP:
        raise InputError(f"the stamp {t} is no Unix time. Send seconds, not milliseconds.")
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise InputError(f"the values of {role} must be a NumPy array of one dimension.")
    if times is not None and len(times) != len(values):
        raise InputError(f"{role} has {len(values)} values and {len(times)} times. Give one time for each.")
    if rate_hz == 0:
        if times is None and role != "rr" and len(values) > 1:
            raise InputError(f"{role} has several values but no rate. Give its rate, or a time for each.")
    elif not 1 / MAX_STEP_S <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{role} at {rate_hz:g} Hz cannot be scored. Send between one sample in {MAX_STEP_S} s, "
            f"below which whole events are missed, and {MAX_RATE_HZ:g} Hz."
        )
