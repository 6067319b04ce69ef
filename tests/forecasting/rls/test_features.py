"""The default model's features for each kind of series, and the scorecard."""

from datetime import date, timedelta

import numpy as np
import pytest

from forecasting.core.calendar import Calendar
from forecasting.core.model import Forecast, Subject
from forecasting.core.series import Series
from forecasting.evaluation.backtest import backtest
from forecasting.evaluation.scorecard import Scorecard
from forecasting.rls.absence import detect_presence
from forecasting.rls.history import History
from forecasting.rls.model import RlsModel
from tests.support.sites import MONDAY

HOURS = np.arange(24 * 400)
CLOCK = HOURS % 24


def forecast(kind, values, day, inputs=None, ahead=None, calendar=None, hour=0):
    end, inputs = 24 * day + hour, inputs or {}
    highest = 1 if kind == "ev" else np.inf
    model = RlsModel(Subject(3600, calendar or Calendar(), 0, 0, highest, kind, tuple(inputs)))
    model.learn(MONDAY, values[:end], {name: each[:end] for name, each in inputs.items()})
    if ahead is None:
        ahead = {name: each[end : end + 48] for name, each in inputs.items()}
    return model.forecast(MONDAY + 3600 * end, 48, ahead)


def rmse(found, values, day):
    return np.sqrt(np.mean((found.mean - values[24 * day : 24 * day + 48]) ** 2))


@pytest.mark.parametrize(("kind", "standby"), [("load", 0.1), ("hot-water", 0.0)])
def test_an_absence_is_followed_and_does_not_spoil_the_return(kind, standby):
    values = standby + (3 - 12 * standby) * np.isin(CLOCK, (7, 19))
    values *= np.random.default_rng(0).gamma(25, 1 / 25, len(values))
    values[28 * 24 : 42 * 24] = 0.3 / 24
    kwh = {day: forecast(kind, values, day).mean[:24].sum() for day in (28, 30, 41, 43)}
    assert kwh[30] < 2
    assert kwh[41] < 1
    assert [kwh[28], kwh[43]] == pytest.approx([6, 6], rel=0.15)


def test_a_bridge_day_is_a_day_off():
    calendar, epoch = Calendar(holidays={date(2027, 5, 6)}), date(1970, 1, 1)
    week = [calendar.describe((date(2027, 5, day) - epoch).days)[0] for day in range(3, 10)]
    assert week == [0, 1, 2, 6, 5, 5, 6]


def test_school_holidays_get_a_profile_of_their_own():
    off = HOURS // 24 // 7 % 3 == 2
    days = {date(2027, 1, 4) + timedelta(days=int(day)) for day in HOURS[off] // 24}
    values = 0.2 + 1.0 * (np.where(off, 10, 6) == CLOCK)
    knowing, unaware = (
        forecast("load", values, 140, calendar=Calendar(school_holidays=known))
        for known in (days, ())
    )
    assert rmse(knowing, values, 140) < 0.5 * rmse(unaware, values, 140)


def test_bands_recalibrate_to_errors_that_past_days_do_not_show():
    random = np.random.default_rng(0)
    values = 10 + np.repeat(random.normal(0, 1, 800), 12) + random.normal(0, 0.3, len(HOURS))
    model, inside, sums = RlsModel(Subject(3600)), [], []
    model.learn(MONDAY, values[:2400])
    for end in range(2400, len(values) - 48, 25):
        model.learn(MONDAY, values[:end])
        found, actual = model.forecast(MONDAY + 3600 * end, 48), values[end : end + 48]
        inside.append((found.quantiles[:, 0] <= actual) & (actual <= found.quantiles[:, -1]))
        sums.append(found.totals[-1, 0] <= actual.sum() <= found.totals[-1, -1])
    assert [np.mean(inside), np.mean(sums)] == pytest.approx([0.9, 0.9], abs=0.04)
    assert np.ptp(found.totals[-1]) < 0.7 * np.ptp(found.quantiles.sum(axis=0))


OUTDOOR = 10 + np.interp(HOURS, HOURS[::30], np.random.default_rng(1).normal(0, 7, 320))
HEATING = 0.1 + 0.12 * np.maximum(15 - OUTDOOR, 0)


def test_a_heat_pump_follows_the_cold_but_not_the_warmth_above_its_limit():
    def at(celsius):
        ahead = {"outdoor_c": np.full(48, celsius)}
        return forecast("heat-pump", HEATING, 80, {"outdoor_c": OUTDOOR}, ahead).mean[24:].mean()

    assert [at(0.0), at(10.0), at(20.0), at(28.0)] == pytest.approx([1.9, 0.7, 0.1, 0.1], abs=0.12)


def test_steps_without_an_input_are_forecast_as_if_there_were_none():
    plain, informed = (
        forecast("heat-pump", HEATING, 40, each) for each in ({}, {"outdoor_c": OUTDOOR})
    )
    ahead = {"outdoor_c": np.r_[OUTDOOR[960:984], np.full(24, np.nan)]}
    partly = forecast("heat-pump", HEATING, 40, {"outdoor_c": OUTDOOR}, ahead)
    assert np.array_equal(partly.quantiles[24:], plain.quantiles[24:])
    assert partly.mean[24:] == pytest.approx(plain.mean[24:])
    # The sunshine is judged from the next 14 hours' temperatures, which the last steps lack.
    assert partly.mean[:10] == pytest.approx(informed.mean[:10])
    assert partly.mean[10:24] == pytest.approx(informed.mean[10:24], abs=0.01)


def clear_sky(latitude):
    tilt = -0.409 * np.cos(2 * np.pi * (HOURS / 24 + 13) / 365)
    angle, latitude = np.pi * (CLOCK - 11.5) / 12, np.radians(latitude)
    height = np.sin(latitude) * np.sin(tilt) + np.cos(latitude) * np.cos(tilt) * np.cos(angle)
    return 6 * np.maximum(height, 0)


@pytest.mark.parametrize("latitude", [52, -35])
def test_pv_keeps_up_with_the_season_and_is_zero_at_night(latitude):
    values = clear_sky(latitude)
    found, actual = forecast("pv", values + 0.002, 80), values[80 * 24 : 82 * 24]
    assert found.mean.sum() == pytest.approx(actual.sum(), rel=0.06)
    night = (CLOCK[:48] < 4) | (CLOCK[:48] > 19)
    assert not found.mean[night].any()
    assert not found.quantiles[night].any()


def test_pv_comes_back_after_weeks_under_snow():
    values = clear_sky(48)
    values[30 * 24 : 60 * 24] = 0
    assert forecast("pv", values, 63).mean.sum() > 0.4 * values[63 * 24 : 65 * 24].sum()


@pytest.mark.parametrize(("name", "factor"), [("forecast_kw", 1.6), ("irradiance_w_m2", 150)])
def test_pv_corrects_an_outside_forecast_for_its_size_and_shade(name, factor):
    cloudy = clear_sky(48) * np.repeat(np.random.default_rng(0).uniform(0.1, 1, 400), 24)
    values = cloudy * np.where(CLOCK < 10, 0.4, 1)
    guided, alone = (forecast("pv", values, 60, each) for each in ({name: factor * cloudy}, {}))
    assert rmse(guided, values, 60) < 0.15 * rmse(alone, values, 60)


def test_a_cars_chance_depends_on_its_state_and_on_how_long_that_has_lasted():
    random = np.random.default_rng(0)
    spans = [(np.zeros(random.integers(5, 40)), np.ones(10)) for _ in range(90)]
    past = np.concatenate([part for pair in spans for part in pair])[-24 * 80 :]

    def chance(hours_in):
        values = np.r_[past[:-24], np.zeros(24 - hours_in), np.ones(hours_in)]
        return forecast("ev", values, 80).mean[3]

    assert chance(1) > 0.7
    assert chance(9) < 0.3
    assert chance(0) < 0.5


def test_the_scorecard_compares_with_repeating_the_last_day():
    card, bands = Scorecard(43200), np.tile([0.0, 1, 2, 3, 4], (4, 1))
    for step, value in enumerate([1.0, 2.0]):
        card.record_value(43200 * step, value)
    assert card.tally() is None
    card.record_forecast(86400, Forecast(np.full(4, 3.0), bands, None, None, None), 4)
    for step, value in enumerate([np.nan, 5.0], 2):
        card.record_value(43200 * step, value)
    assert vars(card.tally()) == pytest.approx(
        {"steps": 1, "rmse": 2, "mae": 2, "bias": -2, "cover90": 0, "persistence_rmse": 3}
    )


def test_history_spread_from_a_coarser_step_teaches_the_mean_and_not_the_bands():
    values = np.random.default_rng(0).gamma(2, 0.25, 50 * 96)
    smooth = np.repeat(values.reshape(-1, 96).mean(axis=1), 96)
    model = RlsModel(Subject(900))
    model.learn(MONDAY, smooth[: 40 * 96], {"spread": np.ones(40 * 96)})
    for days in (40, 44):
        model.learn(MONDAY, values[: days * 96])
        forecast, actual = model.forecast(MONDAY + days * 86400, 192), values[days * 96 :][:192]
        assert forecast.mean.mean() == pytest.approx(0.5, abs=0.06)
        inside = (forecast.quantiles[:, 0] <= actual) & (actual <= forecast.quantiles[:, -1])
        assert inside.mean() > 0.8


def test_a_home_that_bathes_now_early_and_now_late_is_not_taken_for_away():
    random = np.random.default_rng(0)
    values = 4.0 * (np.repeat(random.choice([6, 22], 400), 24) == CLOCK)
    history = History(3600, Calendar())
    history.write(MONDAY, values[: 90 * 24])
    away = [
        detect_presence(history.window(MONDAY + 3600 * hour, 48)).away
        for hour in range(1440, 2160, 7)
    ]
    assert max(away) < 0.1
    history.write(MONDAY + 90 * 86400, np.zeros(72))
    assert detect_presence(history.window(MONDAY + 93 * 86400, 48)).long_away == 1


def test_a_flat_that_is_empty_each_weekend_is_expected_back_on_monday():
    values = 3.0 * np.isin(CLOCK, (7, 19)) * (HOURS // 24 % 7 < 5)
    days = forecast("hot-water", values, 83).mean.reshape(2, 24).sum(axis=1)
    assert days == pytest.approx([0, 6], abs=1)


def test_a_timer_keeps_its_edges_in_the_mean_and_the_quantiles():
    values = 0.2 * np.random.default_rng(0).gamma(4, 0.25, len(HOURS)) + 3 * (CLOCK == 2)
    found = forecast("load", values, 40)
    assert found.mean[1:4] == pytest.approx([0.2, 3.2, 0.2], abs=0.1)
    assert np.ptp(found.quantiles[1:4, 1:], axis=1).max() < 0.5


def test_a_cycle_that_ignores_the_clock_is_continued():
    values = 0.1 + 2.0 * (HOURS % 5 < 2)
    found = forecast("heat-pump", values, 60)
    assert np.array_equal(found.mean[:8] > values.mean(), values[1440:1448] > 1)


@pytest.mark.parametrize("kind", ["charging", "hot-water"])
def test_the_mean_of_a_series_that_is_mostly_zero_is_unbiased(kind):
    random, values = np.random.default_rng(0), np.zeros(170 * 24)
    for day in np.flatnonzero(random.random(169) < 0.25):
        values[24 * day + random.integers(15, 22) :][: random.integers(1, 5)] = 11
    model, origins = RlsModel(Subject(3600, lowest=0, kind=kind)), range(50 * 24, 168 * 24, 25)
    trials = backtest(model, Series(MONDAY, 3600, values), origins, 48)
    expected, measured = np.sum(
        [(each.mean, values[each.origin :][:48]) for each in trials], (0, 2)
    )
    assert expected == pytest.approx(measured, rel=0.15)


def test_the_band_of_a_rare_charges_energy_reaches_down_to_zero():
    values, model = np.zeros((40, 96)), RlsModel(Subject(900, lowest=0, kind="charging"))
    values[::4, 73:79] = 11
    model.learn(MONDAY, values.ravel())
    assert not model.forecast(MONDAY + 40 * 86400, 96).totals[:, 0].any()
