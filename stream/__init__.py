"""The engine and everything around it. The public names are in `apneastream`; these stay here too."""

import importlib
from typing import Any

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


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module("apneastream"), name)
    raise AttributeError(f"module 'stream' has no attribute {name!r}")
