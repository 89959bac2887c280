"""Whether sensors that go dark were taken off for the day, or lost in the night."""

from datetime import datetime

HOUR_S = 3600
#: From this local hour on: how long a night must have lasted to be over. None in the dead of night.
LASTED_S = {0: None, 5: 4 * HOUR_S, 12: 6 * HOUR_S, 22: None}
#: A clock that reads before 2001 counts from when its device was switched on, and tells no hour.
EARLIEST_TRUE_CLOCK = 1e9
LASTED_WITHOUT_CLOCK_S = 7 * HOUR_S


def is_morning(zero: float, at_s: float) -> bool:
    """`zero` is the Unix time of the night's second 0."""
    if zero < EARLIEST_TRUE_CLOCK:
        return at_s >= LASTED_WITHOUT_CLOCK_S
    hour = datetime.fromtimestamp(zero + at_s).hour
    needed_s = LASTED_S[max(since for since in LASTED_S if since <= hour)]
    return needed_s is not None and at_s >= needed_s
