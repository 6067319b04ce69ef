"""Properties that every model must have."""

import json
import subprocess
import sys
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from forecasting.core.calendar import Calendar
from forecasting.core.model import PATHS, Subject
from forecasting.reference.registry import LIGHT, NAMES
from tests.support.models import expected, household, installed, same
from tests.support.sites import MONDAY

STEP, DAY = 7200, 12
SUBJECT = Subject(STEP, usual=0.3, inputs=("outdoor_c", "price"))
every_model = pytest.mark.parametrize("name", NAMES)
light_models = pytest.mark.parametrize("name", LIGHT)
# The networks differ only in their layers, and training takes time.
all_but_lstm = pytest.mark.parametrize("name", [name for name in NAMES if name != "lstm"])


def beside(count, seed=1):
    random = np.random.default_rng(seed)
    return {"outdoor_c": random.normal(10, 3, count), "price": random.choice([5.0, 10, 30], count)}


def assert_sound(forecast, steps):
    assert forecast.mean.shape == (steps,)
    assert forecast.paths.shape == (PATHS, steps)
    assert all(np.isfinite(part).all() for part in vars(forecast).values())
    assert (np.diff(forecast.quantiles) >= 0).all()
    assert (np.diff(forecast.totals) >= 0).all()


@all_but_lstm
def test_the_forecast_depends_on_the_past_alone_however_it_was_learnt(name):
    values, inputs, end = household(24, DAY), beside(26 * DAY), 23 * DAY + 5
    values[50:80] = values[200:203] = np.nan
    ahead = MONDAY + end * STEP, 24, {key: each[end : end + 24] for key, each in inputs.items()}
    whole, mean = expected(name, values[:end], 24, SUBJECT, inputs)
    forecast = whole.forecast(*ahead)
    assert_sound(forecast, 24)
    assert whole.name == name
    assert np.array_equal(forecast.mean, mean)

    model = installed(name)(SUBJECT)
    for at in range(end):
        now = {key: each[at : at + 1] for key, each in inputs.items()}
        model.learn(MONDAY + at * STEP, values[at : at + 1], now)
        if at == 100:
            saved, model = json.dumps(model.state(), allow_nan=False), installed(name)(SUBJECT)
            model.restore(json.loads(saved))
        if at in (150, 260):  # too early, and far ahead: nothing of these may stick
            model.forecast(MONDAY + (at + 1) * STEP, 24)
            model.expect(MONDAY + (at + 100) * STEP, 1)
    model.learn(MONDAY, np.zeros(100))  # already learnt
    assert same(model.forecast(*ahead), forecast)

    if name != "rls":  # whose weights move on with what it learns
        model.learn(MONDAY + end * STEP, np.full(3 * DAY, -1000.0))
        assert same(model.forecast(*ahead), forecast)


@every_model
def test_it_learns_a_habit_at_its_local_time_across_a_clock_change(name):
    zone = ZoneInfo("Europe/Amsterdam")
    origin = int(datetime(2027, 3, 27, 12, tzinfo=zone).timestamp())
    times = range(origin - 40 * 86400, origin + 2 * 86400, 3600)
    showers = np.array([datetime.fromtimestamp(t, zone).hour == 7 for t in times])
    values = (0.3 + 4 * showers) * np.random.default_rng(0).gamma(100, 0.01, len(times))
    _, mean = expected(name, values[:-48], 48, Subject(3600, Calendar(zone)), start=times[0])
    assert np.array_equal(mean > 2, showers[-48:])


@all_but_lstm
@pytest.mark.parametrize("step_s", [60, 2700, 86400])
def test_any_step_that_divides_a_day_from_the_first_value_on(name, step_s):
    per_day = 86400 // step_s
    values, model = household(16, per_day), installed(name)(Subject(step_s, usual=0.3))
    for end in (0, 1, per_day + 1, 5 * per_day, 16 * per_day)[: 4 if step_s == 60 else 5]:
        model.learn(MONDAY, values[:end])
        mean = model.expect(MONDAY + end * step_s, 2 * per_day)
        assert 0.02 < mean.mean() < 2
        assert all(isinstance(note, str) for note in model.notes())


@pytest.mark.parametrize("name", [name for name in LIGHT if name != "rls"])  # it has its own
@pytest.mark.parametrize("what", ["constant", "zero", "wild"])
def test_years_of_constant_zero_or_wild_input_leave_it_finite_and_bounded(name, what):
    random, count = np.random.default_rng(0), 3 * 365 * 2
    values = np.full(count, 0.7 * (what == "constant"))
    if what == "wild":
        values = random.standard_cauchy(count) * 10.0 ** random.integers(
            -40, 40, count // 10
        ).repeat(10)
        values[random.integers(0, count, 60)] = [np.inf, np.nan, 1e308] * 20
    inputs = dict.fromkeys(SUBJECT.inputs, values[::-1])
    model = installed(name)(Subject(43200, inputs=SUBJECT.inputs))
    model.learn(MONDAY, values, inputs)
    ahead = MONDAY + count * 43200, 4, dict.fromkeys(inputs, values[:4])
    if what == "wild":
        assert_sound(model.forecast(*ahead), 4)
    else:
        assert model.expect(*ahead) == pytest.approx(values[0], abs=1e-3)
    assert model.history_days < 850
    json.dumps(model.state(), allow_nan=False)


@light_models
def test_after_months_of_silence_it_still_knows_the_level_and_learns_on(name):
    model, _ = expected(name, household(20, DAY), 1, SUBJECT)
    later = MONDAY + 110 * 86400
    assert model.expect(later, DAY).mean() == pytest.approx(0.325, rel=0.4)
    model.learn(later, household(2, DAY))
    assert model.expect(later + 2 * 86400, DAY).mean() == pytest.approx(0.325, rel=0.5)


@pytest.mark.parametrize("kind", ["load", "hot-water", "heat-pump", "pv", "ev", "charging"])
@pytest.mark.parametrize("days", [0, 2, 30])
def test_offers_get_whole_futures_within_the_series_limits(kind, days):
    values = 1.0 * (household(days) > 0.3)
    model = installed("persistence")(Subject(900, usual=0.2, lowest=0, highest=1, kind=kind))
    model.learn(MONDAY, values[:-30])
    forecast = model.forecast(MONDAY + max(len(values) - 30, 0) * 900, 300)
    assert_sound(forecast, 300)
    assert 0 <= forecast.paths.min() <= forecast.paths.max() <= 1
    assert (forecast.path_weights > 0).sum() >= 20 * (days == 30)
    assert forecast.totals[-1, 0] < forecast.mean.sum() < forecast.totals[-1, -1]
    if kind == "ev":
        assert set(forecast.paths[forecast.path_weights > 0].ravel()) <= {0, 1}


def test_bands_from_past_errors_hold_what_they_claim():
    values, model = household(200, 24), installed("persistence-days")(Subject(3600))
    inside = []
    for end in range(70 * 24, 198 * 24, 25):
        model.learn(MONDAY, values[:end])
        forecast, actual = model.forecast(MONDAY + end * 3600, 48), values[end : end + 48]
        below = (actual[:, None] < forecast.quantiles).mean(axis=0)
        inside.append([*below, forecast.totals[-1, 0] < actual.sum() < forecast.totals[-1, -1]])
    assert np.mean(inside, axis=0)[:5] == pytest.approx([0.05, 0.25, 0.5, 0.75, 0.95], abs=0.02)
    assert np.mean(inside, axis=0)[5] == pytest.approx(0.9, abs=0.07)
    assert np.ptp(forecast.quantiles, axis=1).max() > 5 * np.ptp(forecast.quantiles, axis=1).min()


def test_a_module_is_imported_only_with_its_model_and_light_ones_need_numpy_alone():
    code = """import sys; from forecasting.reference import registry; print(*sys.modules)
[registry.find_model(name) for name in registry.LIGHT]; print(*sys.modules)"""
    output = subprocess.check_output(
        [sys.executable, "-c", code], text=True, cwd=Path(__file__).parents[3]
    )
    before, after = (set(line.split()) for line in output.splitlines())
    assert not {"forecasting.reference.shared", "forecasting.reference.arx"} & before
    assert "forecasting.reference.arx" in after
    assert not {"scipy", "sklearn", "statsmodels", "torch", "numpy.random"} & after
