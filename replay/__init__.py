"""Nights as files: readers, pacing and the simulator."""
