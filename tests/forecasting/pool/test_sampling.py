"""A sample's weighted sum, against the sum of all."""

import numpy as np
import pytest

from forecasting.pool.sampling import relative_error, systematic_weights


def test_the_sum_is_unbiased_and_its_stated_error_is_the_true_one():
    errors, stated = [], []
    for random in map(np.random.default_rng, range(200)):
        sizes = np.sort(np.append(random.lognormal(1, 0.5, 2000), [250, 250]))
        values = sizes * random.random(len(sizes)) ** 2
        weights = systematic_weights(sizes, 200)
        drawn = np.flatnonzero(weights)
        assert weights[-1] == 1 and 180 < len(drawn) <= 200
        errors.append(values @ weights / values.sum() - 1)
        stated.append(relative_error(values[drawn], weights[drawn]))
    assert abs(np.mean(errors)) < 0.015
    assert np.std(errors) == pytest.approx(np.mean(stated), rel=0.2)


@pytest.mark.parametrize("size", [0, 3])
def test_like_sites_have_no_error(size):
    weights = systematic_weights(np.full(1000, size), 100)
    assert weights.sum() == pytest.approx(1000)
    assert relative_error(np.full(100, size), weights[weights > 0]) == pytest.approx(0, abs=1e-9)
