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
    #: The Unix time of its arrival. A live service fills it in.
    arrived: float | None = None
    #: For a device that sends a reading only when it changes: how long one stands.
    hold_s: float | None = None


class Silence(NamedTuple):
    """For this long on the wall clock, a bed has sent no samples that could be taken for the present."""

    bed: str
    seconds: float
    #: Why, if its messages were refused before they reached the engine.
    cause: str | None = None
    #: The network has evidently failed, so this is no sleeper who got up.
    outage: bool = False
    #: Set to only report refused messages, whatever else is heard: the Unix time, at which a bed without
    #: a night gets an empty one to alert in, and the SpO2 readings that they held.
    refused_at: float | None = None
    spo2: tuple[float, ...] = ()


#: The name of the condition that explains why a device gives no signal.
LOSS = "loss"


class Condition(NamedTuple):
    """Something that holds for a bed until it is sent again with `text` None. Repeats change nothing.

    `LOSS` gives the cause that alerts will name if `roles` are lost, as in "the finger is out".
    The name of an alert, such as `battery_low`, fires that alert with `text` as its message.
    """

    bed: str
    name: str
    text: str | None
    #: The roles of the device that it is about.
    roles: tuple[str, ...] = ()
    value: float | None = None


class EndNight(NamedTuple):
    """Close a bed's night with a final index and forget the bed. Its next sample starts from zero."""

    bed: str
    #: `SILENT` or `STOPPED` when nobody asked for it. The engine then remembers the bed for a while.
    reason: str | None = None
    #: What the source adds to the night's final index, as JSON would hold it.
    fields: dict[str, Any] | None = None


SILENT, STOPPED = "silent", "stopped"


class Shed(NamedTuple):
    """Stop or resume the models of every bed. Detectors, the index and alerts always run."""

    on: bool


Message = Packet | Silence | Condition | EndNight | Shed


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
