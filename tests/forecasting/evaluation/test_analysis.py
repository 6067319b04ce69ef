from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from forecasting.core.calendar import Calendar
from forecasting.core.series import Series
from forecasting.evaluation.analysis.days import Days
from forecasting.evaluation.analysis.statistics import Periodicity
from forecasting.evaluation.analysis.summary import expected_error, summarise
from tests.support.sites import MONDAY

HOURS = np.arange(24 * 7 * 30)
NOISE = np.random.default_rng(0).normal(0, 0.1, len(HOURS))
EVENING = (HOURS % 24 >= 18).astype(float)


def summary(values, calendar=None, outdoor=None, **prices):
    series = Series(MONDAY, 3600, np.asarray(values, dtype=float))
    return summarise(series, Days.of(series, calendar or Calendar()), outdoor, prices)


def test_a_worked_example():
    values = np.repeat([1.0, 3, 1, 3], 24)
    values[[5, 29, 53, 77]], values[[6, 30, 54, 78]] = np.nan, np.nan
    found = summary(values)
    assert (found.total, found.mean, found.peak, found.peak_s) == (176, 2, 3, MONDAY + 86400)
    assert (found.gaps.count, found.gaps.steps, found.gaps.longest_s) == (4, 8, 7200)
    assert found.gaps.longest_from_s == MONDAY + 5 * 3600
    assert found.dispersion.steps == found.dispersion.daily_energy == 0.5
    assert found.typical_days["workday"].mean[4:8] == [2, None, None, 2]
    assert found.periodicity.day == pytest.approx(-1)
    assert "sunday" not in found.typical_days


def test_typical_days_follow_the_local_clock_and_holidays():
    calendar = Calendar(ZoneInfo("Europe/Vienna"), {date(2027, 1, 6)})
    local = calendar.local_steps(MONDAY, len(HOURS), 3600)
    found = summary(local % 24 == 7, calendar).typical_days
    assert found["dec-feb"].mean == found["jun-aug"].mean == [hour == 7 for hour in range(24)]
    assert (found["saturday"].days, found["sunday"].days) == (30, 31)


def test_rhythms_are_found_and_none_is_invented():
    waves = np.sin(HOURS * 2 * np.pi / 24) + 0.5 * np.sin(HOURS * 2 * np.pi / 168)
    day, week = summary((waves + NOISE)[:-31]).periodicity.periods
    assert (day.hours, week.hours) == (24, 168)
    assert day.share == pytest.approx(0.5 / 0.635, abs=0.01)
    assert summary(NOISE).periodicity.periods == []


def test_known_dependences_are_recovered():
    random = np.random.default_rng(1)
    outdoor, price = (
        np.repeat(random.normal(5, 5, 210), 24),
        random.choice([5.0, 10, 40], len(HOURS)),
    )
    free = [n for n in range(210) if n // 7 % 4 == 0]
    calendar = Calendar(school_holidays={date(2027, 1, 4) + timedelta(n) for n in free})
    causes = {"temperature": outdoor, "price": price, "school_holidays": np.isin(HOURS // 24, free)}
    for name, slope in zip(causes, (-0.02, -0.01, 0.5), strict=True):
        load = 3 + EVENING + slope * causes[name] + NOISE
        found = summary(load, calendar, outdoor, price=price).dependence[name]
        assert found.slope == pytest.approx(slope, rel=0.05)
        assert found.significant


def test_dear_evenings_are_not_taken_for_a_response():
    market = 10 + 20 * EVENING + np.random.default_rng(2).normal(0, 2, len(HOURS))
    prices = {"market": market, "fixed": 10 + 20 * EVENING, "flat": np.full(len(HOURS), 0.3)}
    found = summary(1 + EVENING + NOISE, **prices).dependence
    assert found["market"].correlation > 0.9
    assert not found["market"].significant
    assert found["fixed"].slope is found["flat"] is None


def test_the_score_is_deegs_regression():
    window = -0.1207 * 37 + 0.001267 * 37**2 - 0.0002721 * 37 * 50 - 8.744e-7 * 37**2 * 50
    rest = 15.86 + 0.0078 + 10.26 - 0.84425 + 5.3925 - 3.3888 - 1.64088
    found = expected_error(0.5, 1, Periodicity(0.4, -0.5, None, []), -0.2)
    assert found == pytest.approx((window + rest) / 100, abs=1e-5)
    regular, wild = (summary(2 + EVENING + size * NOISE).expected_error for size in (1, 10))
    assert regular < wild
