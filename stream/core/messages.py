"""What goes into the engine and what comes out of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from replay.chunk import Chunk
from stream.core.frame import Frame

Record = dict[str, Any]


class Packet(NamedTuple):
    """Samples of one bed that arrived together.

    A recording sets `span` to `(since, until)`: its stamps are exact and nothing before `until` is
    still to come, so the engine neither smooths jitter nor waits for late samples.
    """

    bed: str
    chunks: Sequence[Chunk]
    span: tuple[float, float] | None = None
    simulated: bool = False


class Silence(NamedTuple):
    """The watchdog heard nothing from a bed for this long on the wall clock."""

    bed: str
    seconds: float


class EndNight(NamedTuple):
    """Close a bed's night with a final index and forget the bed. Its next sample starts from zero."""

    bed: str


class Shed(NamedTuple):
    """Stop or resume the models of every bed. Detectors, the index and alerts always run."""

    on: bool


Message = Packet | Silence | EndNight | Shed


class Night(NamedTuple):
    """One night of one bed. `start` is the Unix time of its first sample."""

    bed: str
    id: str
    start: float
    profile: str
    simulated: bool


class Output(NamedTuple):
    """What one step of one bed produced. `frame.final` marks the night's last output."""

    night: Night
    frame: Frame
    records: list[Record]
