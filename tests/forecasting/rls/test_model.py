"""The default model. What all models share is in test_every_model.py."""

import json
from datetime import date, datetime
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from forecasting.core.calendar import Calendar
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.core.model import Kind, Subject
from forecasting.reference.registry import DEFAULT_MODEL
from tests.support.models import household, same
from tests.support.sites import MONDAY

STEP, DAY = 900, 96
SUBJECT = Subject(STEP, usual=0.4)
SUBJECTS = [Subject(STEP, usual=0.4, kind=kind) for kind in get_args(Kind) if kind != "ev"]
every_subject = pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.kind)


def after(kind, values, subject=SUBJECT, start=MONDAY):
    model = kind(subject)
    model.learn(start, values)
    return model, model.forecast(start + len(values) * subject.step_s, 2 * 86400 // subject.step_s)


@pytest.mark.parametrize("steps", [0, 1, 50, 3 * DAY, 30 * DAY])
@every_subject
def test_finite_and_ordered_from_the_first_day(subject, steps):
    _, forecast = after(DEFAULT_MODEL, household(30)[:steps], subject)
    assert forecast.mean.shape == (192,)
    for bands in (forecast.quantiles, forecast.totals):
        assert np.isfinite(bands).all()
        assert (np.diff(bands) >= 0).all()
        assert (bands >= 0).all()
        assert (bands[:, -1] > bands[:, 0])[forecast.mean > 0.01].all()


def test_how_values_are_cut_into_calls_makes_no_difference():
    values = household(12)
    values[300:700] = values[900:910] = np.nan
    _, whole = after(DEFAULT_MODEL, values)
    model = DEFAULT_MODEL(SUBJECT)
    for index in np.flatnonzero(np.isfinite(values)).tolist():
        model.learn(MONDAY + index * STEP, values[index : index + 1])
    model.learn(MONDAY, np.zeros(100))  # already learnt
    assert same(whole, model.forecast(MONDAY + len(values) * STEP, 192))


def test_saved_state_restores_exactly_and_forecasting_changes_nothing():
    values = household(20)
    model, _ = after(DEFAULT_MODEL, values[:1000])
    reborn = DEFAULT_MODEL(SUBJECT)
    reborn.restore(json.loads(json.dumps(model.state(), allow_nan=False)))
    reborn.learn(MONDAY + 1000 * STEP, values[1000:])
    assert same(after(DEFAULT_MODEL, values)[1], reborn.forecast(MONDAY + len(values) * STEP, 192))


def test_the_cheap_mean_is_the_forecasts_mean():
    model, forecast = after(DEFAULT_MODEL, household(10))
    assert np.array_equal(model.expect(MONDAY + 10 * DAY * STEP, 192), forecast.mean)


@pytest.mark.parametrize("what", ["constant", "zero", "wild"])
@pytest.mark.parametrize(
    ("series", "years"), [("load", 10), ("heat-pump", 1), ("pv", 1), ("ev", 1)]
)
def test_years_of_constant_zero_or_wild_input_leave_it_finite(what, series, years):
    random, count = np.random.default_rng(0), years * 365 * 4
    values = np.full(count, 0.7 * (what == "constant"))
    if what == "wild":
        values = (
            random.standard_cauchy(count)
            * 10.0 ** np.repeat(random.integers(-40, 40, count), 20)[:count]
        )
        values[random.integers(0, count, 60)] = [np.inf, np.nan, 1e308] * 20
    inputs = dict.fromkeys(("outdoor_c", "irradiance_w_m2"), values[::-1])
    model = DEFAULT_MODEL(Subject(21600, kind=series, inputs=tuple(inputs)))
    model.learn(MONDAY, values, inputs)
    forecast = model.forecast(MONDAY + count * 21600, 8, dict.fromkeys(inputs, values[:8]))
    assert all(np.isfinite(part).all() for part in vars(forecast).values())
    json.dumps(model.state(), allow_nan=False)
    if what != "wild" and series in ("load", "heat-pump"):
        assert forecast.mean == pytest.approx(values[0])


@pytest.mark.parametrize("hours_ago", [1, 100])
@pytest.mark.parametrize("kind", ["load", "hot-water", "heat-pump", "pv", "charging"])
def test_one_wild_value_counts_as_a_gap_and_no_lesser_one_doubles_the_energy(kind, hours_ago):
    def with_one(value):
        values = household(12, per_day=24)
        values[-hours_ago] = value
        return after(DEFAULT_MODEL, values, Subject(3600, usual=0.4, kind=kind))[1]

    gap = with_one(np.nan)
    assert same(with_one(65535), gap)
    assert same(with_one(-9999), gap)
    assert max(with_one(kw).mean.sum() for kw in (4, 5.5, 7)) < 2 * gap.mean.sum()


def test_a_new_level_is_not_taken_for_wild():
    values = np.r_[household(12, per_day=24), np.full(6, 40.0)]
    assert after(DEFAULT_MODEL, values, Subject(3600))[1].mean[0] > 15


@pytest.mark.parametrize("at", [300, 330], ids=["past", "coming"])
def test_one_wild_temperature_counts_as_a_gap(at):
    def with_one(value):
        celsius = 5 + 6 * np.sin(np.arange(360) / 17)
        values, celsius[at] = 2 - celsius[:312] / 8, value
        model = DEFAULT_MODEL(Subject(3600, kind="heat-pump", inputs=("outdoor_c",)))
        model.learn(MONDAY, values, {"outdoor_c": celsius[:312]})
        return model.forecast(MONDAY + 312 * 3600, 48, {"outdoor_c": celsius[312:]})

    assert same(with_one(-127), with_one(np.nan))


def test_a_gap_teaches_nothing():
    values = np.r_[household(20), np.full(3 * DAY, np.nan)]
    model, _ = after(DEFAULT_MODEL, values)
    learnt = model.state()["learners"]
    model.learn(MONDAY + len(values) * STEP, np.full(9 * DAY, np.nan))
    assert model.state()["learners"] == learnt
    assert model.forecast(MONDAY + 32 * DAY * STEP, 192).mean.mean() == pytest.approx(
        0.325, rel=0.1
    )


def test_learns_the_habit_and_its_spread():
    values = household(62)
    _, forecast = after(DEFAULT_MODEL, values[: 60 * DAY])
    assert forecast.mean[74:78] == pytest.approx(1.7, rel=0.2)
    assert forecast.mean[8:60] == pytest.approx(0.2, abs=0.06)
    samples = household(40, seed=1).reshape(-1, 192)
    inside = (forecast.quantiles[:, 0] <= samples) & (samples <= forecast.quantiles[:, -1])
    assert inside.mean() == pytest.approx(0.9, abs=0.04)


def test_its_state_does_not_grow():
    sizes = [len(json.dumps(after(DEFAULT_MODEL, household(d))[0].state())) for d in (150, 300)]
    assert sizes[1] < 1.05 * sizes[0]


def test_missing_is_not_zero():
    model, forecast = after(DEFAULT_MODEL, np.r_[np.full(10 * DAY, np.nan), np.full(5 * DAY, 0.7)])
    assert forecast.mean == pytest.approx(0.7)
    assert model.history_days == 5


def test_a_meter_that_exports_is_forecast_to():
    _, forecast = after(DEFAULT_MODEL, -household(20))
    assert forecast.mean[74:78].max() < -1


@pytest.mark.parametrize("noon", ["2027-03-27T12:00", "2027-10-30T12:00"])
def test_a_habit_keeps_its_local_time_when_the_clocks_change(noon):
    zone = ZoneInfo("Europe/Amsterdam")
    origin = int(datetime.fromisoformat(noon).replace(tzinfo=zone).timestamp())
    times = range(origin - 30 * 86400, origin + 2 * 86400, STEP)
    showers = np.array([8.0 * (datetime.fromtimestamp(t, zone).hour == 7) for t in times])
    _, forecast = after(DEFAULT_MODEL, showers[:-192], Subject(STEP, Calendar(zone)), times[0])
    assert np.array_equal(forecast.mean > 4, showers[-192:] > 4)


def test_a_public_holiday_is_forecast_like_a_sunday():
    values = np.repeat(np.tile([1.0] * 5 + [3.0] * 2, 8), DAY)
    calendar = Calendar(holidays={date(2027, 3, 1)})  # the Monday of the ninth week
    _, forecast = after(DEFAULT_MODEL, values, Subject(STEP, calendar))
    assert forecast.mean[[48, DAY + 48]] == pytest.approx([3, 1], abs=0.4)


def test_least_squares_finds_weights_forgets_them_and_survives_a_silent_feature():
    random, fit = np.random.default_rng(0), RecursiveLeastSquares(np.zeros(2), 1e-3)
    for truth in ([2.0, -1.0], [0.5, 3.0]):
        for row in random.normal(size=(2000, 1, 2)):
            fit.update(row, row @ truth, forgetting=0.99)
        assert fit.weights() == pytest.approx(truth, abs=1e-3)
    for _ in range(10_000):
        fit.update(np.array([[1.0, 0.0]]), np.array([0.5]), forgetting=0.99)
    assert fit.weights() == pytest.approx([0.5, 0], abs=1e-3)
