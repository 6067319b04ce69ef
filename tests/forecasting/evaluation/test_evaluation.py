from datetime import date, datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from forecasting.core.calendar import Calendar
from forecasting.core.model import Subject
from forecasting.core.series import Series
from forecasting.evaluation import origins
from forecasting.evaluation.analysis.days import Days
from forecasting.evaluation.backtest import Outcomes, Trial, backtest
from forecasting.evaluation.comparison import compare
from forecasting.evaluation.costs import Valuation, daily_profile, resample
from forecasting.evaluation.metrics import measure
from forecasting.reference.registry import DEFAULT_MODEL
from tests.support.sites import MONDAY


def score(series, trials):
    outcomes = Outcomes.of_trials(series, trials)
    return measure(outcomes, outcomes.same_weekdays(), series.step_s / 3600)


def test_no_forecast_sees_its_future():
    values = np.random.default_rng(0).gamma(2, 1, 24 * 30)
    spoilt = np.r_[values[:500], -1000 * values[500:]]
    honest, other = (
        list(
            backtest(DEFAULT_MODEL(Subject(3600)), Series(MONDAY, 3600, each), [475, 500, 525], 48)
        )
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
    assert (scores.mase, scores.r2) == pytest.approx((2 / (15 / 6), 1 - 5 / 4))
    assert (scores.relative_error["q50"], scores.relative_error["q90"]) == pytest.approx(
        (0.8, 0.96)
    )
    assert (scores.energy_deviation, scores.cover50) == (48, 0.5)
    assert scores.calibration == {"q05": 0, "q25": 0.25, "q50": 0.5, "q75": 0.5, "q95": 0.5}


def test_a_peak_at_the_wrong_time_cancels_in_sums():
    actual, mean = np.zeros((2, 96))
    actual[3], mean[4] = 8, 8
    actual[50:60] = np.nan
    scores = score(Series(0, 900, actual), [Trial(0, mean, np.zeros((96, 5)), np.empty(0))])
    assert (scores.summed[1].spans, scores.summed[1].mae) == (21, pytest.approx(4 / 21))
    assert (scores.summed[4].spans, scores.summed[4].mae) == (5, 0)
    assert scores.energy_deviation is None, "too much of the day is missing"


def compared(values, every, steps, calendar=None, valuation=None, **forecasts):
    series = Series(MONDAY, 3600, values)
    starts = np.array(origins.spaced(series, 0, every, steps))
    frame = Outcomes(series, starts, np.zeros((len(starts), steps)))
    entrants = {name: frame.with_column(each) for name, each in forecasts.items()}
    return compare(entrants, Days.of(series, calendar or Calendar()), 1.0, valuation)


def test_errors_are_booked_to_their_local_hour_day_and_season():
    calendar = Calendar(ZoneInfo("Europe/Vienna"), {date(2027, 6, 2)})
    wrong = np.zeros(24 * 200)
    wrong[(int(datetime.fromisoformat("2027-06-02T01:00+02:00").timestamp()) - MONDAY) // 3600] = 1
    found = compared(wrong * 0, 24, 24, calendar, own=wrong).results["own"].breakdown
    booked = [[key for key, part in parts.items() if part.mae] for parts in vars(found).values()]
    assert booked == [[24], [1], ["sunday"], ["jun-aug"]]


def test_a_real_lead_is_significant_and_luck_is_not():
    noise = np.random.default_rng(0).normal(size=(3, 24 * 100))
    found = compared(noise[0] * 0, 25, 48, poor=1.2 * noise[0], one=noise[1], twin=noise[2])
    assert list(found.results)[-1] == "poor"
    assert [each.significant for each in found.differences] == [False, True, True]
    lowest = min(found.differences, key=lambda each: each.p_value)
    assert lowest.adjusted_p_value == 3 * lowest.p_value


def test_issuing_more_often_adds_no_evidence():
    noise = np.random.default_rng(1).normal(size=(2, 24 * 100))
    daily, hourly = (
        compared(noise[0] * 0, every, 48, a=noise[0], b=1.03 * noise[1]).differences[0].p_value
        for every in (48, 1)
    )
    assert 0.5 < hourly / daily < 2


def test_skipping_the_hard_hours_does_not_pay():
    load = np.tile([0.0, 10], 120)
    found = compared(load, 24, 24, honest=load * 0 + 1, picky=np.where(load, np.nan, 2))
    assert {name: each.scores.mae for name, each in found.results.items()} == {
        "honest": 1,
        "picky": 2,
    }
    assert found.lacking == {"picky": 120}


def test_money_keeps_its_sign_and_counts_each_hour_once():
    prices = np.array([10.0, -20, np.nan, 5])
    valuation = Valuation({"prices": prices}, np.arange(1.0, 25))
    found = compared(np.array([2.0, 3, 5, 0]), 1, 2, valuation=valuation, own=np.ones(4))
    costs = found.results["own"].costs
    assert (costs.money["prices"].signed, costs.money["prices"].share) == (10 - 40 - 5, 0.75)
    assert (costs.bec, costs.mbec) == (1 + 4 + 12 + 4, 21 / 4)


def test_prices_are_brought_to_the_series_step():
    hourly = Series(3600, 3600, np.array([10.0, -30, np.nan]))
    nan = np.nan
    assert resample(hourly, 1800, 1800, 6) == pytest.approx(
        [nan, 10, 10, -30, -30, nan], nan_ok=True
    )
    assert resample(hourly, 5400, 3600, 2) == pytest.approx([-10, nan], nan_ok=True)


def test_the_price_profile_is_local_and_positive():
    calendar = Calendar(ZoneInfo("Australia/Sydney"))
    hour = calendar.local_steps(MONDAY, 24 * 200, 3600) % 24
    prices = Series(MONDAY, 3600, 20 + 50 * np.cos((hour - 13) * np.pi / 12))
    profile = daily_profile(prices, calendar, 3600)
    assert (profile.prices.argmax(), profile.floored) == (13, True)
    assert profile.prices.max() == pytest.approx(70, abs=1)
    assert profile.prices.min() > 0
    assert daily_profile(Series(MONDAY, 3600, np.ones(12)), calendar, 3600) is None


def test_daily_origins_follow_the_local_clock():
    zone, series = ZoneInfo("Europe/Vienna"), Series(MONDAY, 3600, np.zeros(24 * 120))
    found = origins.daily(series, 24, time(12), zone, 48)
    assert {datetime.fromtimestamp(series.time_s(n), zone).hour for n in found} == {12}
    assert sorted(set(np.diff(found))) == [23, 24]
