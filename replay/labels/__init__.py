"""Reference labels, from the files that lie beside a recording."""

from typing import Any


def __getattr__(name: str) -> Any:
    # On first use, since opening a recording needs `files` from here, and `reference` opens recordings.
    if name == "find_labels":
        from replay.labels.reference import find_labels

        return find_labels
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
