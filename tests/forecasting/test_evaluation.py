from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from forecasting.evaluation import origins
from forecasting.evaluation.backtest import Series, Trial, backtest
from forecasting.evaluation.metrics import score
from forecasting.models.base import Subject
from forecasting.models.registry import MODELS
from tests.support.sites import MONDAY


@pytest.mark.parametrize("kind", MODELS.values())
def test_no_forecast_sees_its_future(kind):
    values = np.random.default_rng(0).gamma(2, 1, 24 * 30)
    spoilt = np.r_[values[:500], -1000 * values[500:]]
    honest, other = (
        list(backtest(kind(Subject(3600)), Series(MONDAY, 3600, each), [475, 500, 525], 48))
        for each in (values, spoilt)
    )
    unchanged = [
        np.array_equal(a.mean, b.mean) and np.array_equal(a.quantiles, b.quantiles)
        for a, b in zip(honest, other, strict=True)
    ]
    assert unchanged == [True, True, False]


def test_scores_of_a_worked_example():
    series = Series(0, 86400, np.array([3.0, 9, 3, 0, 0, 0, 0, 1, np.nan, 5]))
    bands = np.tile([0.0, 1, 2, 3, 4], (3, 1))
    scores = score(series, [Trial(7, np.array([2.0, 2, 2]), bands, np.empty(0))])
    assert (scores.steps, scores.mae, scores.bias, scores.cover90) == (2, 2, -1, 0.5)
    assert scores.rmse == pytest.approx(5**0.5)
    assert scores.pinball == pytest.approx((1.2 + 5.2) / 10)
    assert scores.relative_rmse == pytest.approx((10 / 8) ** 0.5)


def test_daily_origins_follow_the_local_clock():
    zone, series = ZoneInfo("Europe/Vienna"), Series(MONDAY, 3600, np.zeros(24 * 120))
    found = origins.daily(series, 24, time(12), zone, 48)
    assert {datetime.fromtimestamp(series.time_s(n), zone).hour for n in found} == {12}
    assert sorted(set(np.diff(found))) == [23, 24]
