"""Real-time sleep-apnea scoring. A research and screening aid, not a medical device.

These names are the public Python API.
"""

import importlib as _importlib
import typing as _typing

from apneastream._shadowing import check as _check

_check()

if _typing.TYPE_CHECKING:
    from replay.chunk import Chunk
    from replay.collection import list_nights
    from replay.edf.writer import write_edf
    from replay.errors import InputError
    from replay.labels.reference import find_labels
    from replay.recording import ArrayRecording, ReadOptions, merge, open_recording
    from replay.simulator import simulate
    from stream.core.frame import Frame
    from stream.core.messages import EndNight, Output, Packet
    from stream.core.settings import Settings
    from stream.core.state import State
    from stream.engine.config import Config
    from stream.engine.engine import Engine
    from stream.engine.scoring import score
    from stream.operators.base import Operator
    from stream.operators.heart.qrs import QrsDetector, detect_beats
    from stream.runtime.analysis import Analysis, analyze
    from stream.sinks.base import Sink
    from stream.sinks.store.archive import Archive
    from stream.sources.base import Source

__all__ = [
    "Analysis",
    "Archive",
    "ArrayRecording",
    "Chunk",
    "Config",
    "EndNight",
    "Engine",
    "Frame",
    "InputError",
    "Operator",
    "Output",
    "Packet",
    "QrsDetector",
    "ReadOptions",
    "Settings",
    "Sink",
    "Source",
    "State",
    "analyze",
    "detect_beats",
    "find_labels",
    "list_nights",
    "merge",
    "open_recording",
    "score",
    "simulate",
    "write_edf",
]

# Imported on first use, so that `apneastream --help` does not wait for NumPy and numba.
_HOMES = {
    "replay.chunk": ("Chunk",),
    "replay.collection": ("list_nights",),
    "replay.edf.writer": ("write_edf",),
    "replay.errors": ("InputError",),
    "replay.labels.reference": ("find_labels",),
    "replay.recording": ("ArrayRecording", "ReadOptions", "merge", "open_recording"),
    "replay.simulator": ("simulate",),
    "stream.core.frame": ("Frame",),
    "stream.core.messages": ("EndNight", "Output", "Packet"),
    "stream.core.settings": ("Settings",),
    "stream.core.state": ("State",),
    "stream.engine.config": ("Config",),
    "stream.engine.engine": ("Engine",),
    "stream.engine.scoring": ("score",),
    "stream.operators.base": ("Operator",),
    "stream.operators.heart.qrs": ("QrsDetector", "detect_beats"),
    "stream.runtime.analysis": ("Analysis", "analyze"),
    "stream.sinks.base": ("Sink",),
    "stream.sinks.store.archive": ("Archive",),
    "stream.sources.base": ("Source",),
}


def __getattr__(name: str) -> _typing.Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_importlib.import_module(module), name)
    raise AttributeError(f"module 'apneastream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
