"""apneastream: real-time sleep-apnea scoring. A research and screening aid, not a medical device.

The names below are the public Python API, with the few that docs/ shows. The rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from replay.chunk import Chunk
    from replay.errors import InputError
    from stream.config import Config
    from stream.engine import Engine
    from stream.frame import Frame
    from stream.messages import EndNight, Output, Packet
    from stream.operators.base import Operator, Settings, State
    from stream.scoring import score
    from stream.sinks.base import Sink

__all__ = [
    "Chunk",
    "Config",
    "EndNight",
    "Engine",
    "Frame",
    "InputError",
    "Operator",
    "Output",
    "Packet",
    "Settings",
    "Sink",
    "State",
    "score",
]

# Imported on first use, so that `apneastream --help` does not wait for NumPy and numba.
_HOMES = {
    "replay.chunk": ("Chunk",),
    "replay.errors": ("InputError",),
    "stream.config": ("Config",),
    "stream.engine": ("Engine",),
    "stream.frame": ("Frame",),
    "stream.messages": ("EndNight", "Output", "Packet"),
    "stream.operators.base": ("Operator", "Settings", "State"),
    "stream.scoring": ("score",),
    "stream.sinks.base": ("Sink",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'stream' has no attribute {name!r}")
