"""A frame: some whole seconds of one bed, on a fixed grid, and what operators made of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from replay.roles import ROLES

EPOCH_S = 30
# Whatever a device sends is resampled to these rates, so operators never see another.
GRID_HZ = {name: role.grid_hz for name, role in ROLES.items() if role.grid_hz}

#: The `method` of evidence that takes time back from everything that read SpO2: the oximeter was frozen.
FROZEN = "frozen"

NO_ROWS = np.empty((0, 2))
NO_BEATS = np.empty((0, 3))


class Evidence(NamedTuple):
    """A method's share of an AHI: so many `events` in so many valid `seconds`.

    It counts towards the 30 s epoch that holds `onset`, which may lie up to an hour back. A model
    gives expected events, so fractions; negative seconds take back time that proved to be a fault.
    """

    method: str
    decided_at: int
    onset: float
    seconds: float
    events: float


class Tick(NamedTuple):
    """The headline every 30 s: the newest settled epoch's share, and the trailing hour."""

    decided_at: int
    source: str | None
    seconds: float
    events: float
    hourly_rate: float | None
    hourly_seconds: float
    #: The SpO2 model's (seconds, events) for that epoch, when the fused model owns it.
    spo2_share: tuple[float, float] | None = None


class Feed(NamedTuple):
    """What intake knows of a live feed, beyond its samples. It holds for the whole of a frame."""

    #: The samples are a backlog. They count, and may raise an alert, but they are not the present.
    old: bool = False
    #: By role: why it gives no signal, in words.
    causes: dict[str, str] = {}
    #: Samples arrive, and cannot be used.
    faulty: bool = False
    #: By the name of an alert that was reported from outside: its message and value.
    conditions: dict[str, tuple[str, float | None]] = {}
    #: SpO2 readings that have just come with stamps of no use, and so are in no signal.
    unplaced: tuple[float, ...] = ()
    #: The Unix time of the night's second 0 by the present clock. None for a recording.
    zero: float | None = None
    #: SpO2 comes so seldom that it may be sent on change only, and nobody has declared that.
    may_rest: bool = False


_RECORDING = Feed()


class Frame:
    """Seconds `start` up to `end` of a night. Operators read it and add to it, in graph order.

    What second `k` settles has `decided_at` `k + 1`. A frame is empty (`start == end`) when it only
    carries `final` or `silent_s`; such records have `decided_at` `end`.
    """

    __slots__ = (
        "beats",
        "blind_s",
        "end",
        "evidence",
        "feed",
        "final",
        "held",
        "notes",
        "records",
        "rr",
        "shed",
        "signals",
        "silent_s",
        "start",
        "ticks",
        "valid",
    )

    def __init__(
        self, start: int, end: int, signals: dict[str, np.ndarray], rr: np.ndarray | None = None
    ) -> None:
        self.start = start
        self.end = end
        #: float32 with NaN where lost. Every role seen so far this night, at `GRID_HZ`, as received.
        #: Operators add 1 Hz signals under new names and never write into an array they were given.
        self.signals = signals
        #: Rows of (time_s, rr_ms) from the `rr` role; None until the bed has sent that role.
        self.rr = rr
        #: Rows of (time_s, rr_s or NaN after a break, decided_at), from `ecg` or `rr`.
        self.beats = NO_BEATS
        #: One bool per second for each role: is the signal usable?
        self.valid: dict[str, np.ndarray] = {}
        self.records: list[dict[str, Any]] = []
        self.evidence: list[Evidence] = []
        self.ticks: list[Tick] = []
        #: (decided_at, key, value): from then on, index records carry this field.
        self.notes: list[tuple[int, str, Any]] = []
        self.final = False
        self.silent_s = 0.0
        self.shed = False
        self.feed = _RECORDING
        #: By role, for readings that come seldom: the one that stands in each second. Alerts and
        #: displays go by these, even where they are too far apart to be scored.
        self.held: dict[str, np.ndarray] | None = None
        #: For how long, at `end`, no sensor has been usable.
        self.blind_s = 0

    def reading(self, role: str) -> float | None:
        """The `spo2` or `pulse` to show as the present one. None if it is lost, doubted or old."""
        values = self.held[role] if self.held and role in self.held else self.signals.get(f"{role}_clean")
        if values is None or self.feed.old or not len(values) or math.isnan(values[-1]):
            return None
        return round(float(values[-1]), 1)

    def usable(self) -> dict[str, bool]:
        """By role: whether it shows the sleeper now."""
        usable = {
            role: not self.feed.old and len(mask) > 0 and mask.item(-1) for role, mask in self.valid.items()
        }
        return usable | {role: self.reading(role) is not None for role in self.held or ()}

    @classmethod
    def of(cls, start: int = 0, **signals: np.ndarray) -> "Frame":
        """A frame from arrays at `GRID_HZ` (1 Hz for other names), to run an operator by itself."""
        arrays = {name: np.ascontiguousarray(values, np.float32) for name, values in signals.items()}
        lengths = {len(values) / GRID_HZ.get(name, 1) for name, values in arrays.items()}
        if len(lengths) != 1 or not (seconds := lengths.pop()).is_integer():
            raise ValueError(f"signals must cover the same whole seconds at these rates: {GRID_HZ}")
        return cls(start, start + int(seconds), arrays)

    def emit(self, type: str, decided_at: int, **fields: Any) -> None:
        """Add a record of plain Python values, None for unknown. The bed adds its name, id and time."""
        self.records.append({"type": type, "decided_at": decided_at, **fields})
