"""What is remembered between frames, and saved with the night."""

import msgspec


class State(msgspec.Struct):
    """Base of what an operator remembers between frames; its size does not grow with the night.

    Fields are plain values, `np.ndarray`, and lists, dicts and structs of those. It is saved and
    restored by its annotations, so a field added later needs a default.
    """
