"""The fast correlation-based filter (Yu and Liu 2003), and its vote over bootstrap samples."""

import numpy as np

BINS = 4


def discretise(features: np.ndarray) -> np.ndarray:
    """Each column as the number of its quantile bin."""
    edges = np.quantile(features, np.arange(1, BINS) / BINS, axis=0)
    return (features[None] > edges[:, None]).sum(axis=0)


def _entropy(codes: np.ndarray) -> float:
    shares = np.bincount(codes) / len(codes)
    shares = shares[shares > 0]
    return float(-shares @ np.log(shares))


def symmetrical_uncertainty(a: np.ndarray, b: np.ndarray) -> float:
    """Mutual information of two arrays of small integers, scaled to 0..1."""
    apart = _entropy(a) + _entropy(b)
    return 2 * (apart - _entropy(a * (b.max() + 1) + b)) / apart if apart else 0.0


def fcbf(codes: np.ndarray, classes: np.ndarray) -> list[int]:
    """Columns by relevance, less those that are tied closer to a kept one than to the class."""
    relevance = [symmetrical_uncertainty(column, classes) for column in codes.T]
    kept: list[int] = []
    for i in np.argsort(np.negative(relevance), kind="stable").tolist():
        if relevance[i] and all(
            symmetrical_uncertainty(codes[:, i], codes[:, j]) < relevance[i] for j in kept
        ):
            kept.append(i)
    return kept


def votes(features: np.ndarray, classes: np.ndarray, bootstraps: int, rng: np.random.Generator) -> np.ndarray:
    """For each column, the share of bootstrap samples in which the filter keeps it."""
    codes = discretise(features)
    counts = np.zeros(features.shape[1])
    for _ in range(bootstraps):
        rows = rng.integers(len(classes), size=len(classes))
        counts[fcbf(codes[rows], classes[rows])] += 1
    return counts / bootstraps
