"""Seeded nights with known events. They test logic, not accuracy."""

from replay.simulator.sensors import simulate

__all__ = ["simulate"]
