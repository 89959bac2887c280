"""Moved."""

from stream.sinks.review.view import OVERVIEW, NightView, envelope

__all__ = ["OVERVIEW", "NightView", "envelope"]
