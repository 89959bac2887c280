"""The released path of `write_edf`."""

from replay.edf.writer import write_edf

__all__ = ["write_edf"]
