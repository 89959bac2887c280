"""The base of every config table."""

from collections.abc import Collection, Iterable

import msgspec


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Base of every config table. Check values with `msgspec.Meta`, or raise ValueError after init."""


def check_names(key: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{key} holds {name!r}. Use any of {', '.join(known)}")
