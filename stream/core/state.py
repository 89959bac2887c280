"""What is remembered between frames, and saved with the night."""

from typing import Any

import msgspec

#: A state as it was saved: a dict for each struct, and for an array with named fields a dict of arrays.
Saved = dict[str, Any]


class State(msgspec.Struct):
    """Base of what an operator remembers between frames; its size does not grow with the night.

    Fields are plain values, `np.ndarray`, and lists, dicts and structs of those. It is saved and
    restored by its annotations, so a field added later needs a default.
    """
