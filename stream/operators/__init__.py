"""Operators: plain, synchronous steps that read a frame and add signals and records to it."""
