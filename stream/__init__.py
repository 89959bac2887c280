"""apneastream: real-time sleep-apnea scoring. A research and screening aid, not a medical device.

The names below are the public Python API, with the few that docs/ shows. The rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from replay.chunk import Chunk
    from replay.errors import InputError
    from stream.core.frame import Frame
    from stream.core.messages import EndNight, Output, Packet
    from stream.core.settings import Settings
    from stream.core.state import State
    from stream.engine.config import Config
    from stream.engine.engine import Engine
    from stream.engine.scoring import score
    from stream.operators.base import Operator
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
    "stream.engine.config": ("Config",),
    "stream.engine.engine": ("Engine",),
    "stream.core.frame": ("Frame",),
    "stream.core.messages": ("EndNight", "Output", "Packet"),
    "stream.core.settings": ("Settings",),
    "stream.core.state": ("State",),
    "stream.operators.base": ("Operator",),
    "stream.engine.scoring": ("score",),
    "stream.sinks.base": ("Sink",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'stream' has no attribute {name!r}")
