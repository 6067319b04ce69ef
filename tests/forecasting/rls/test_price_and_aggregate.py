"""The default model on homes that answer prices, and on the sum of many homes."""

import json
from datetime import date

import numpy as np
import pytest

from forecasting.core.calendar import Calendar
from forecasting.core.model import Subject
from forecasting.core.series import Series
from forecasting.evaluation.backtest import backtest
from forecasting.rls.model import RlsModel
from tests.support.sites import MONDAY

HOURS = np.arange(150 * 24)
HABIT = 0.6 + 0.3 * np.sin(HOURS * np.pi / 12)
ORIGINS = range(110 * 24, len(HOURS) - 48, 49)
PRICED = Subject(3600, inputs=("price_ct",))


def changes(seed=0):
    """Relative to the usual price, in blocks of three hours."""
    return np.repeat(np.random.default_rng(seed).uniform(-0.5, 0.5, len(HOURS) // 3), 3)


def chance(shape, seed=1):
    return np.random.default_rng(seed).gamma(shape, 1 / shape, len(HOURS))


def tried(values, prices=None):
    model, inputs = RlsModel(PRICED), {} if prices is None else {"price_ct": prices}
    return model, list(backtest(model, Series(MONDAY, 3600, values), ORIGINS, 48, inputs))


def coming(values):
    return np.array([values[origin : origin + 48] for origin in ORIGINS])


def rmse(trials, values):
    return np.sqrt(np.mean((np.array([each.mean for each in trials]) - coming(values)) ** 2))


@pytest.mark.parametrize(("own", "cross"), [(-0.3, 0.15), (-0.1, 0.0)])
def test_known_elasticities_are_recovered_and_the_two_parts_told_apart(own, cross):
    change = changes()
    two_hours_before = np.convolve(change, [0, 0.5, 0.5])[: len(change)]
    response = HABIT * (own * change + cross * two_hours_before)
    model, trials = tried((HABIT + response) * chance(200), 30 * (1 + change))
    found = [float(word.strip(".;")) for word in model.notes()[0].split() if word[0] in "+-"]
    assert found == pytest.approx([own, cross], abs=0.04)
    answered = np.array([each.response for each in trials])
    uninfluenced = np.array([each.mean for each in trials]) - answered
    assert np.abs(answered - coming(response)).mean() < 0.3 * np.abs(response).mean()
    assert np.abs(uninfluenced - coming(HABIT)).mean() < 0.02


@pytest.mark.parametrize("price", [0.0, 30.0, -5.0])
def test_flat_prices_change_nothing(price):
    values = HABIT * chance(3)
    model, trials = tried(values, np.full(len(HOURS), price))
    assert rmse(trials, values) == rmse(tried(values)[1], values)
    assert model.notes() == ["It has found no response to prices."]


@pytest.mark.parametrize(
    "prices",
    [30 * (1 + changes()), 10 * changes(2), np.where(HOURS % 24 < 12, 35.0, 15.0)],
    ids=["dynamic", "about zero", "the same every day"],
)
def test_prices_that_nobody_answers_do_no_harm(prices):
    values = HABIT * chance(3)
    assert rmse(tried(values, prices)[1], values) < 1.003 * rmse(tried(values)[1], values)


def test_what_was_learnt_of_prices_survives_a_restart_and_needs_no_coming_price():
    change, end_s = changes(), MONDAY + 60 * 86400
    values, prices = (HABIT * (1 - 0.4 * change) * chance(50))[:1440], 30 * (1 + change[:1440])
    prices[:200] = prices[900:1000] = np.nan
    model, reborn = RlsModel(PRICED), RlsModel(PRICED)
    assert model.response(MONDAY, 48) is None
    model.learn(MONDAY, values, {"price_ct": prices})
    reborn.restore(json.loads(json.dumps(model.state(), allow_nan=False)))
    dear = {"price_ct": np.r_[np.full(12, 30.0), np.full(3, 45.0), np.full(33, np.nan)]}
    forecast = reborn.forecast(end_s, 48, dear)
    assert np.array_equal(forecast.mean, model.forecast(end_s, 48, dear).mean)
    assert forecast.mean == pytest.approx(reborn.expect(end_s, 48, dear))
    share = reborn.response(end_s, 48, dear) / HABIT[:48]
    assert share[12:15] == pytest.approx(-0.2, abs=0.06)
    assert share[24:] == pytest.approx(0, abs=0.08)


def test_wild_prices_leave_it_finite():
    random = np.random.default_rng(0)
    prices = random.standard_cauchy(len(HOURS)) * 10.0 ** np.repeat(
        random.integers(-40, 40, 150), 24
    )
    model, trials = tried(HABIT * chance(3), prices)
    assert all(np.isfinite(each.quantiles).all() and each.mean.max() < 3 for each in trials)
    json.dumps(model.state(), allow_nan=False)


@pytest.mark.parametrize("weather", [False, True])
def test_a_region_is_forecast_closely_through_weekends_holidays_and_seasons(weather):
    holiday = 126  # a Monday
    free = (HOURS // 24 % 7 >= 5) | (holiday == HOURS // 24)
    outdoor = 8 + np.interp(HOURS, HOURS[::48], np.random.default_rng(0).normal(0, 4, 75))
    values = 50 + 20 * HABIT * np.where(free, 0.3, 1) - HOURS / 400 + weather * (17 - outdoor)
    values *= chance(40_000)
    inputs = {"outdoor_c": outdoor} if weather else {}
    calendar = Calendar(holidays={date.fromordinal(719_163 + MONDAY // 86400 + holiday)})
    model = RlsModel(Subject(3600, calendar, inputs=tuple(inputs)))
    trials = list(backtest(model, Series(MONDAY, 3600, values), ORIGINS, 48, inputs))
    assert rmse(trials, values) < 0.012 * values.mean()
