"""The released path of the QRS detector."""

from stream.operators.heart.qrs import QrsDetector, detect_beats

__all__ = ["QrsDetector", "detect_beats"]
