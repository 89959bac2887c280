"""The base of every config table."""

import msgspec


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Base of every config table. Check values with `msgspec.Meta`, or raise ValueError after init."""
