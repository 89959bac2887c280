"""Intake: packets with imperfect stamps in, whole seconds on a fixed grid out."""
