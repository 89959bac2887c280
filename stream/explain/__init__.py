"""Which stretches of signal drove a model's output."""

from stream.explain.explanation import HeatMap, heat_map

__all__ = ["HeatMap", "heat_map"]
