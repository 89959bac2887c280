import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

from stream.evaluation.statistics import icc, kappa, matched_beats


def test_kappa_matches_scikit_learn():
    random = np.random.default_rng(1)
    reference = random.integers(0, 3, 200)
    estimate = np.where(random.random(200) < 0.6, reference, random.integers(0, 4, 200))
    assert kappa(reference, estimate) == pytest.approx(cohen_kappa_score(reference, estimate))
    assert kappa(np.zeros(9), np.zeros(9)) is None


def test_icc_matches_the_two_way_anova_and_minds_a_bias():
    random = np.random.default_rng(2)
    reference = random.uniform(0, 60, 30)
    scores = np.column_stack((reference, reference + 8 + random.normal(0, 5, 30)))
    nights, raters = scores.mean(1, keepdims=True), scores.mean(0)
    rows, columns = 2 * nights.var(ddof=1), 30 * raters.var(ddof=1)
    error = ((scores - nights - raters + scores.mean()) ** 2).sum() / 29
    assert icc(*scores.T) == pytest.approx((rows - error) / (rows + error + 2 * (columns - error) / 30))
    assert icc(reference, reference + 20) < 0.8 < icc(reference, reference)


def test_a_beat_matches_once_and_within_150_ms():
    assert matched_beats(np.array([1.0, 2.0, 3.0]), np.array([0.95, 1.05, 2.2, 3.14])) == 2
