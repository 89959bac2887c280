"""The released path of `Archive`."""

from stream.sinks.store.archive import Archive

__all__ = ["Archive"]
