"""The statistics, against statsmodels and SciPy, and against what chance alone gives."""

import numpy as np
import pytest

from forecasting.evaluation.analysis import statistics
from forecasting.evaluation.analysis.statistics import (
    autocorrelation,
    mean_test,
    partial_autocorrelation,
    unit_root,
    whiteness,
)
from forecasting.evaluation.costs import savitzky_golay

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def peer(module):
    return pytest.importorskip(module, reason="needs the extra `models`")


def process(memory, count=600, seed=0):
    values = np.random.default_rng(seed).normal(size=count + 1)
    values = values[1:] + 0.4 * memory * values[:-1]
    for n in range(1, count):
        values[n] += memory * values[n - 1]
    return 40 + values


def test_autocorrelations_are_those_of_statsmodels():
    tools, values = peer("statsmodels.tsa.stattools"), process(0.7)
    plain = autocorrelation(values, 50)
    assert plain == pytest.approx(tools.acf(values, nlags=50))
    assert partial_autocorrelation(plain) == pytest.approx(tools.pacf(values, 50, method="ywm"))
    values[100:130] = values[::17] = np.nan
    gappy = tools.acf(values, nlags=50, missing="conservative")
    assert autocorrelation(values, 50) == pytest.approx(gappy)


@pytest.mark.parametrize("count", [60, 600])
@pytest.mark.parametrize("memory", [0, 0.9, 0.99, 1, 1.002])
def test_the_unit_root_test_is_that_of_statsmodels(memory, count):
    values = process(memory, count)
    statistic, p_value, lags, *_ = peer("statsmodels.tsa.stattools").adfuller(values)
    found = unit_root(values)
    assert (found.statistic, found.lags) == (pytest.approx(statistic), lags)
    assert found.p_value == pytest.approx(p_value, abs=1e-9)


def test_the_unit_root_test_bears_gaps_and_declines_what_has_no_noise():
    steady, walk = process(0.5, 2000), process(1, 2000)
    steady[::15] = walk[::15] = np.nan
    assert unit_root(steady).stationary
    assert not unit_root(walk).stationary
    assert unit_root(np.arange(100.0)) is unit_root(np.ones(100)) is unit_root(walk[:10]) is None


@pytest.mark.parametrize("count", [25, 300])
def test_ljung_box_is_that_of_statsmodels(count):
    found = whiteness(errors := process(0.1, count))
    theirs = peer("statsmodels.stats.diagnostic").acorr_ljungbox(errors, lags=[found.lags])
    assert [found.ljung_box, found.ljung_box_p] == pytest.approx(theirs.to_numpy()[0])


def test_noise_is_white_and_a_pattern_is_not():
    passed = [whiteness(process(0, 200, seed)).white for seed in range(300)]
    assert 0.92 <= np.mean(passed) < 1
    found = whiteness(process(0.4, 200))
    assert not found.white
    assert found.periodogram_p < 0.01
    assert found.pacf_outside[0] == 1


def test_the_variance_of_a_mean_is_that_of_statsmodels():
    found = mean_test(values := process(0.6) - 39.8, overlap=2)
    fit = peer("statsmodels.regression.linear_model").OLS(values, np.ones(len(values)))
    theirs = fit.fit(cov_type="HAC", cov_kwds={"maxlags": found.lags, "use_correction": False})
    assert found.statistic == pytest.approx(theirs.tvalues[0])


@pytest.mark.parametrize(("count", "overlap"), [(30, 0), (40, 1), (300, 1), (300, 23)])
def test_overlap_does_not_make_chance_look_significant(count, overlap):
    noise = np.random.default_rng(0).normal(size=(1000, count + overlap))
    sums = [np.convolve(each, np.ones(overlap + 1), "valid") for each in noise]
    assert 0.03 < np.mean([mean_test(each, overlap).p_value < 0.05 for each in sums]) < 0.08
    assert mean_test(sums[0][: 7 * (overlap + 1)], overlap) is None


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 25, 400])
def test_tail_probabilities_are_those_of_scipy(freedom):
    stats = peer("scipy.stats")
    for value in (0, 0.1, 0.9, 2.5, 30, 500):
        pairs = (
            (statistics.student_beyond(-value, freedom), 2 * stats.t.sf(value, freedom)),
            (statistics.chi_square_above(value, freedom), stats.chi2.sf(value, freedom)),
            (statistics.kolmogorov_above(value), stats.kstwobign.sf(value)),
        )
        assert [own for own, _ in pairs] == pytest.approx([p for _, p in pairs], abs=1e-10)


def test_the_price_profile_is_smoothed_as_by_scipy():
    values = process(0.8, 96)
    assert savitzky_golay(values) == pytest.approx(
        peer("scipy.signal").savgol_filter(values, 87, 6)
    )
