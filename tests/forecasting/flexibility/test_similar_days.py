"""The guard's scenarios follow the day of the week, and what has just been drawn."""

import numpy as np
import pytest

from forecasting.assets.tank.physics import Tank
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, STEP_S
from forecasting.flexibility.similar_days import SimilarDays
from forecasting.rls.history import History
from tests.support.sites import MONDAY

TANK, SHOWER_KW = Tank(200, 3.0, 60, 75), 14.0


def similar_days(shower_hours, today):
    """Each past day has one shower, and the history ends at midnight before the day `today`."""
    draw_kw = np.zeros((len(shower_hours), 96))
    draw_kw[np.arange(len(draw_kw)), 4 * np.array(shower_hours, dtype=int)] = SHOWER_KW
    history, origin_s = History(STEP_S, Calendar()), MONDAY + today * DAY_S
    if len(draw_kw):
        history.write(origin_s - len(draw_kw) * DAY_S, draw_kw.ravel())
    days = SimilarDays(TANK, history.window(origin_s, 288))
    days.note(96, np.zeros(96))
    return days


def shower_chance(days, hour, hours=3):
    draw_kw, weights = days.scenarios(4 * hour, 4 * hours)
    return weights @ (draw_kw.max(axis=1) > 0)


def test_a_working_day_is_judged_by_working_days():
    week = [6] * 5 + [12] * 2
    monday, saturday = similar_days(week * 8, 0), similar_days(week * 8 + week[:5], 5)
    assert shower_chance(monday, 5) > 0.8
    assert shower_chance(saturday, 5) < 1 / 3
    assert monday.scenarios(20, 12)[1].sum() == pytest.approx(1)


def test_a_shower_that_has_come_early_is_not_expected_again():
    days = similar_days([6, 9] * 28, 0)
    assert shower_chance(days, 8) > 0.8
    days.note(4 * 8, np.eye(12)[4] * SHOWER_KW)
    assert shower_chance(days, 8) < 0.1


def test_a_running_shower_is_not_counted_twice():
    draw_kw, weights = similar_days([7] * 56, 0).scenarios(4 * 7, 8, drawn_kwh=3.0)
    assert weights[draw_kw.sum(axis=1) / 4 <= SHOWER_KW / 4 - 3.0].sum() > 0.9


def test_a_new_home_may_draw_at_any_hour_and_its_first_habit_counts_in_full():
    assert shower_chance(similar_days([], 0), 2) == pytest.approx(3 / 12)
    days = similar_days([7] * 3, 0)
    assert shower_chance(days, 6) > 0.9
    assert shower_chance(days, 14) > 0.2


@pytest.mark.parametrize(("step", "steps"), [(0, 4), (191, 96)])
def test_scenarios_reach_as_far_as_the_guard_asks(step, steps):
    draw_kw, weights = similar_days([7] * 100, 0).scenarios(step, steps)
    assert draw_kw.shape == (len(weights), steps)
    assert np.isfinite(draw_kw).all()
    assert weights.sum() == pytest.approx(1)
