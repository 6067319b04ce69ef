"""Each published method does what its paper says."""

from datetime import date, timedelta

import numpy as np
import pytest

from forecasting.core.calendar import EPOCH, Calendar
from forecasting.core.model import Subject
from forecasting.core.series import Series
from forecasting.reference.arx import calendar_terms, summer_index
from forecasting.reference.forgetting_regression import (
    FORGETTING,
    RIDGE,
    day_features,
    fit_with_forgetting,
)
from forecasting.reference.holt_winters import smooth
from forecasting.reference.price_arima import Elasticities
from forecasting.reference.shared.point_model import Setup
from forecasting.reference.weather_regression import least_absolute
from tests.support.models import expected, household, installed
from tests.support.sites import MONDAY

FIRST_DAY = MONDAY // 86400
FIRST_DATE = EPOCH + timedelta(days=FIRST_DAY)


def noise(count, size, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def working_week(days):
    """By the hour: 2 kW from 08:00 to 17:00 on working days, else 1 kW."""
    hours = np.arange(days * 24)
    return 1.0 + ((hours // 24 % 7 < 5) & (hours % 24 >= 8) & (hours % 24 < 17))


@pytest.mark.parametrize(
    ("name", "window", "wanted"),
    [
        ("persistence", None, [14, 15]),  # days 7, 14 and 21
        ("persistence", 14, [17.5, 18.5]),
        ("persistence-days", None, [24, 24]),
        ("persistence-yesterday", None, [27, 27]),
    ],
)
def test_persistence_averages_earlier_days(name, window, wanted):
    _, mean = expected(name, np.arange(28.0).repeat(24), 48, setup=[Setup(window)])
    assert mean == pytest.approx(np.repeat(wanted, 24))


def test_the_weighted_update_ends_where_the_textbook_recursion_does():
    rows = noise((3000, 3), 1)
    targets = (rows * np.linspace([1, 2, 3], [3, 0, 1], 3000)).sum(axis=1) + noise(3000, 0.1, 1)
    weights, spread = np.zeros(3), np.eye(3) * FORGETTING**3000 / RIDGE
    for row, target in zip(rows, targets, strict=True):
        gain = spread @ row / (FORGETTING + row @ spread @ row)
        weights += gain * (target - row @ weights)
        spread = (spread - np.outer(gain, row @ spread)) / FORGETTING
    assert fit_with_forgetting(rows, targets, np.zeros(3)) == pytest.approx(weights, abs=1e-4)


def test_persistence_gives_the_autoregression_its_weekend():
    values = working_week(56) + noise(56 * 24, 0.05)
    noons = {name: expected(name, values[:-48], 48)[1][12] for name in ("ar", "ar-persistence")}
    assert noons["ar-persistence"] == pytest.approx(1, abs=0.25)
    assert noons["ar"] > noons["ar-persistence"] + 0.2


def test_the_features_of_a_worked_day():
    day = np.ones(96)
    day[4:8], day[8] = [2, 4, 6, 0], 0.1
    found = day_features(np.array([np.ones(96), day]))[1]
    mean = day.mean()
    assert found[6] == pytest.approx([6, (1 + 1 + 2 + 4) / 4, 12, 6 / mean, 12 - 4, 0, 1])
    assert found[8] == pytest.approx([0.1, 3, 3.1, 0.1 / mean, 3.1 - 12, 1, 0])


def test_smoothing_agrees_with_statsmodels():
    methods = pytest.importorskip("statsmodels.tsa.holtwinters", reason="needs the extra `models`")
    values, season = household(9, 12) + np.arange(108) / 50, noise(12, 0.1)
    peer = methods.ExponentialSmoothing(
        values,
        trend="add",
        seasonal="add",
        seasonal_periods=12,
        initialization_method="known",
        initial_level=0.4,
        initial_trend=0.0,
        initial_seasonal=season,
    ).fit(0.3, 0.1, 0.2, optimized=False)
    level, trend, offsets = smooth(values, (0.4, 0.0, season.tolist()), 0.3, 0.1, 0.2)
    assert level + trend * np.arange(1, 12) + offsets[:11] == pytest.approx(peer.forecast(11))


@pytest.mark.parametrize("kind", ["load", "hot-water"])
def test_sarima_forecasts_as_the_kalman_filter_of_statsmodels_would(kind):
    installed("sarima")
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    drift = np.convolve(noise(56 * 6, 0.3), 0.7 ** np.arange(20))[: 56 * 6]
    values = 5 + np.tile([0.0, 1, 3, 1, 2, 0], 56) + drift
    model, mean = expected("sarima", values, 12, Subject(14400, kind=kind))
    fit = model.fit_for(model.past_at(MONDAY + 56 * 86400, 12, {})[0])
    wanted = ((1, 1, 1), (1, 1, 1, 6)) if kind == "load" else ((2, 0, 0), (0, 0, 1, 6))
    assert (fit.spec.order, fit.spec.seasonal_order) == wanted
    peer = SARIMAX(values - values.mean(), order=wanted[0], seasonal_order=wanted[1])
    assert mean == pytest.approx(peer.filter(fit.params).forecast(12) + values.mean(), abs=0.05)


@pytest.mark.parametrize("name", ["arx", "iarima", "arimax", "typical-day", "weighted-l1"])
def test_a_first_public_holiday_is_forecast_like_a_sunday(name):
    calendar = Calendar(holidays={FIRST_DATE + timedelta(days=58)})  # a Wednesday
    values = np.repeat(np.resize([2.0] * 5 + [1.5, 1], 58), 24) + noise(58 * 24, 0.05)
    _, mean = expected(name, values, 48, Subject(3600, calendar))
    assert mean.reshape(2, 24).mean(axis=1) == pytest.approx([1, 2], abs=0.2)


@pytest.mark.parametrize("name", ["arx", "linear", "tree", "forest", "svr", "mlp", "weighted-l1"])
def test_the_cold_raises_the_forecast(name):
    outdoor = np.r_[noise(120, 5).repeat(24), np.full(72, -6.0)]
    values = 3 - 0.1 * outdoor[:-72] + noise(120 * 24, 0.05, 1)
    subject = Subject(3600, inputs=("outdoor_c",))
    model, mean = expected(name, values, 72, subject, {"outdoor_c": outdoor})
    assert mean[24:].mean() == pytest.approx(3.6, abs=0.2)
    assert abs(model.expect(MONDAY + 120 * 86400, 72).mean() - 3) < 0.7  # without a forecast


def test_the_calendar_terms_mark_a_bridge_day_and_christmas():
    calendar, first = Calendar(holidays={date(2027, 5, 6)}), (date(2027, 5, 3) - EPOCH).days
    holiday, short, *_ = calendar_terms(calendar.describe, first, 14)
    assert np.flatnonzero(holiday).tolist() == [3]
    assert 5.5 * (1 - np.sqrt(short[[0, 4, 8]])) == pytest.approx([3, 1.5, 5.5])
    _, _, core, fringe, *_ = calendar_terms(
        calendar.describe, (date(2027, 12, 20) - EPOCH).days, 20
    )
    assert np.flatnonzero(core).tolist() == [4, 5, 7, 8, 9, 10, 11, 12]  # Sunday apart
    assert np.flatnonzero(fringe).tolist() == [1, 2, 3, 14, 15, 16, 17]


def test_the_summer_index_moves_with_the_holidays():
    holidays = {*range(200, 242), *range(550, 592)}
    means = np.array([1 - 0.3 * (day in holidays) for day in range(400)])
    index = summer_index(lambda day: (0, day in holidays), 0, means, 700)
    assert index[571] - index[532] == pytest.approx(-0.3)
    assert not index[300:500].any()


def test_typical_day_finds_the_groups_and_says_so():
    model, mean = expected("typical-day", working_week(84) + noise(84 * 24, 0.05), 168)
    assert mean == pytest.approx(working_week(7), abs=0.1)
    assert len(model.notes()) == 7
    assert not any("all days" in note for note in model.notes())
    assert "public holidays" in model.notes()[6]


@pytest.mark.parametrize("name", ["typical-day", "typical-day-slots"])
def test_typical_day_narrows_its_window_to_follow_the_seasons_for_a_year(name):
    seasons = 2 + np.cos(np.arange(1096 * 2) * np.pi / 365.25)
    values = seasons[:-730] + noise(731 * 2, 0.05)
    model, mean = expected(name, values, 730, Subject(43200))
    assert np.abs(mean - seasons[-730:]).mean() < 0.06
    assert "days of that date" in model.notes()[0]


def priced(days, own, after):
    """By the hour, with the load's true response."""
    prices = np.random.default_rng(3).choice([5.0, 10, 10, 10, 20], days * 8).repeat(3)
    change, usual = prices / 10 - 1, np.tile(1 + np.arange(24) / 24, days)
    earlier = np.convolve(change, [0, 1 / 3, 1 / 3, 1 / 3])[: len(change)]
    response = usual * (own * change + after * earlier)
    return usual + response + noise(days * 24, 0.03), prices, response


def test_known_elasticities_are_recovered_with_their_time_of_day():
    own = np.tile(np.where(np.arange(24) < 12, -0.1, -0.3), 300)
    values, prices, _ = priced(300, own, 0.08)
    found = Elasticities.fit(values.reshape(-1, 24), prices.reshape(-1, 24), np.zeros(300, int))
    dearer_now, dearer_before, dearer_after = found.weights[0, [6, 18], :3].T
    assert dearer_now == pytest.approx([-0.1, -0.3], abs=0.03)
    assert dearer_before == pytest.approx(0.08, abs=0.02)
    assert dearer_after == pytest.approx(0, abs=0.02)


def test_iarima_parts_the_response_from_the_rest_and_beats_arimax_on_shifted_load():
    values, prices, response = priced(82, -0.2, 0.15)
    subject, errors = Subject(3600, inputs=("price",)), {}
    for name in ("arimax", "iarima"):
        model, mean = expected(name, values[:-48], 48, subject, {"price": prices})
        errors[name] = np.abs(mean - values[-48:]).mean()
    assert errors["iarima"] < 0.6 * errors["arimax"] < 0.6 * np.abs(response).mean()
    found = model.response(MONDAY + 80 * 86400, 48, {"price": prices[-48:]})
    assert found == pytest.approx(response[-48:], abs=0.04)


@pytest.mark.parametrize("name", ["iarima", "arimax"])
@pytest.mark.parametrize("price", [0.0, 10.0, -3.0])
def test_a_flat_price_changes_nothing(name, price):
    values, subject = household(30, 24), Subject(3600, inputs=("price",))
    _, mean = expected(name, values, 48, subject, {"price": np.full(32 * 24, price)})
    assert mean == pytest.approx(expected(name, values, 48)[1])


def test_reweighting_reaches_the_linear_programmes_optimum():
    peer = pytest.importorskip("sklearn.linear_model", reason="needs the extra `models`")
    random = np.random.default_rng(0)
    rows, weights = np.c_[random.normal(size=(400, 4)), np.ones(400)], random.uniform(0.1, 3, 400)
    targets = rows @ [1, -2, 0, 0.5, 1] + random.exponential(1, 400)
    exact = peer.QuantileRegressor(alpha=0, fit_intercept=False).fit(rows, targets, weights).coef_
    own, least = (
        weights @ np.abs(targets - rows @ each)
        for each in (least_absolute(rows, targets, weights), exact)
    )
    assert own == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("name", ["weighted-l1", "tree", "forest"])
def test_prices_draw_the_fit_to_the_dear_hours(name):
    # More shapes than the learner can hold, so it must choose where to be right.
    values = np.tile(np.random.default_rng(0).uniform(1, 2, 168), 9)
    dear = np.arange(24) >= 20
    plain, weighted = (
        np.abs(expected(name, values[:-168], 168, subject)[1] - values[:168])[np.tile(dear, 7)]
        for subject in (Subject(3600), Subject(3600, error_costs=tuple(1 + 99.0 * dear)))
    )
    assert weighted.mean() < 0.95 * plain.mean()


@pytest.mark.parametrize("name", ["ffnn", "lstm"])
def test_other_homes_teach_a_network_but_not_with_the_days_to_come(name):
    other, values = household(90, 12, seed=1), household(3, 12)

    def train(series):
        setup = Setup(other_homes=(Series(MONDAY - 60 * 86400, 7200, series),))
        return expected(name, values, 12, Subject(7200), setup=[setup])

    model, mean = train(other)
    assert model.notes() == ["It was also trained on 1 other series."]
    assert mean.argmax() == 9
    if name == "ffnn":
        assert np.array_equal(train(np.r_[other[: 63 * 12], 50 * other[63 * 12 :]])[1], mean)


def test_arimax_stays_calm_on_white_noise():
    for seed in range(40):
        _, mean = expected("arimax", 5 + noise(120, 1, seed), 24, Subject(21600))
        assert np.abs(mean - 5).max() < 2.5
