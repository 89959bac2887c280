"""Measures of agreement. Each is None where it is not defined."""

import numpy as np

BEAT_TOLERANCE_S = 0.15


def kappa(reference: np.ndarray, estimate: np.ndarray) -> float | None:
    """Cohen's kappa, unweighted."""
    if not len(reference):
        return None
    chance = sum(np.mean(reference == value) * np.mean(estimate == value) for value in np.unique(reference))
    return None if chance == 1 else float((np.mean(reference == estimate) - chance) / (1 - chance))


def icc(reference: np.ndarray, estimate: np.ndarray) -> float | None:
    """ICC(2,1): absolute agreement of single measures, so that a bias counts against it."""
    nights = len(reference)
    if nights < 3:
        return None
    difference = estimate - reference
    between_nights = np.var(estimate + reference, ddof=1) / 2
    between_raters = nights * difference.mean() ** 2 / 2
    residual = np.var(difference, ddof=1) / 2
    spread = between_nights + residual + 2 * (between_raters - residual) / nights
    return float((between_nights - residual) / spread) if spread > 0 else None


def matched_beats(reference: np.ndarray, found: np.ndarray) -> int:
    """Pairs within the tolerance, using each beat once. Both are sorted times."""
    matches = i = j = 0
    expected, seen = reference.tolist(), found.tolist()
    while i < len(expected) and j < len(seen):
        if abs(expected[i] - seen[j]) <= BEAT_TOLERANCE_S:
            matches, i, j = matches + 1, i + 1, j + 1
        elif expected[i] < seen[j]:
            i += 1
        else:
            j += 1
    return matches
