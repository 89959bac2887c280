"""Topic filters that overlap. A broker may send a message once for each subscription that it matches."""

from collections.abc import Iterable
from itertools import zip_longest


def without_overlap(filters: Iterable[str], widen: bool) -> list[str]:
    """Leaves out each filter that another covers. With `widen`, two that partly overlap become one."""
    kept: list[str] = []
    waiting = list(filters)
    while waiting:
        name = waiting.pop(0)
        for other in kept:
            both = _covering(name, other)
            if both is not None and (widen or both in (name, other)):
                kept.remove(other)
                waiting.insert(0, both)
                break
        else:
            kept.append(name)
    return kept


def _covering(one: str, other: str) -> str | None:
    """A narrow filter that covers both, or None if no topic matches both."""
    if one.startswith("$") != other.startswith("$"):  # No wildcard stands for a leading $.
        return None
    levels: list[str] = []
    for a, b in zip_longest(one.split("/"), other.split("/")):
        if "#" in (a, b):
            return "/".join([*levels, "#"])
        if a is None or b is None or (a != b and "+" not in (a, b)):
            return None
        levels.append(a if a == b else "+")
    return "/".join(levels)
