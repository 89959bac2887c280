"""Sinks carry records and signals out of the engine."""
