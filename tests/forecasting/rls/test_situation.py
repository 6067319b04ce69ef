"""What the default model reads from a history: similar days, recurring variance, and sunshine."""

import numpy as np
import pytest

from forecasting.core.calendar import Calendar
from forecasting.rls.analogues import after_similar_days, in_similar_weather
from forecasting.rls.distributions import Distributions
from forecasting.rls.history import History
from forecasting.rls.latest import last_three_days
from forecasting.rls.profiles import Profiles
from forecasting.rls.variability import variance_ratios
from forecasting.rls.weather import running_means, weather_part
from tests.support.sites import MONDAY

DAYS = 112
HOURS = np.arange(24 * (DAYS + 3))
DAY, CLOCK = HOURS // 24, HOURS % 24
NOISE = np.random.default_rng(0).normal(0, 0.1, len(HOURS))
MEDIAN, MEAN = 2, -1
WEEKDAYS, WEEKENDS, EIGHT_DAYS = 0, 1, 4


def window_of(values, hour=0):
    end, history = 24 * DAYS + hour, History(3600, Calendar())
    history.write(MONDAY, values[:end])
    return history.window(MONDAY + 3600 * end, 48, values[end : end + 48])


def ratios_of(values):
    """Return by step, over all times and in daily means x contrasts x steps, and the offsets."""
    window = window_of(values)
    found, offsets = variance_ratios(Profiles(window, window.filled, window.known, np.ones(24), 22))
    return found.reshape(3, 5, 48), offsets


def test_no_contrast_stands_out_from_pure_noise():
    ratios, offsets = ratios_of(1 + NOISE)
    assert ratios[1] == pytest.approx(0.1, abs=0.5)
    assert offsets == pytest.approx(0, abs=0.02)


def test_a_weekly_wash_stands_out_at_its_time_of_day_and_raises_its_weekday():
    ratios, offsets = ratios_of(1 + NOISE + 2.0 * (DAY % 7 == 1) * np.isin(CLOCK, (9, 10, 11)))
    assert ratios[0, WEEKDAYS, 10] > 1.5
    assert ratios[0, WEEKDAYS, 20] < 1
    assert offsets[[0, 24]] == pytest.approx([-0.25 / 7, 0.25 * 6 / 7], abs=0.03)


def test_slow_drift_stands_out_between_runs_of_days_and_not_between_weekdays():
    ratios, _ = ratios_of(1 + NOISE + 0.2 * np.sin(2 * np.pi * DAY / 30))
    assert ratios[2, EIGHT_DAYS].min() > 1
    assert ratios[2, [WEEKDAYS, WEEKENDS]].max() < 0


@pytest.mark.parametrize("hour", [0, 17])
def test_what_followed_days_like_the_last_is_expected(hour):
    # The shifts change every day, which no weekday shows.
    values = 0.2 + NOISE / 10 + 2.0 * (np.where(DAY % 2, 6, 20) == CLOCK)
    window = window_of(values, hour)
    past = Distributions(window, window.filled, window.known, np.eye(24))
    found, days = after_similar_days(window, past, window.known, standby=0.2)
    assert found[MEDIAN, :24] == pytest.approx(window.coming[:24], abs=0.15)
    assert days.min() > 10


def test_each_coming_day_is_compared_with_days_that_were_as_cold():
    by_day = np.r_[np.random.default_rng(0).choice([0.0, 14.0], DAYS), 0, 14, 0]
    celsius, values = by_day[DAY], np.where(by_day[DAY] < 5, 2.0, 0.1)
    window = window_of(values)
    past = Distributions(window, window.filled, window.known)
    found, _ = in_similar_weather(window, past, window.known, celsius[24 : 24 * DAYS + 48])
    assert found[MEAN] == pytest.approx(window.coming, abs=0.01)


def test_a_timer_that_was_set_anew_is_the_median_after_two_days_and_a_gap_is_the_usual():
    values = 3.0 * (np.where(DAY < DAYS - 2, 2, 3) == CLOCK)
    values[CLOCK == 7] = np.nan
    window = window_of(values, hour=1)
    found = last_three_days(window, window.known, usual=np.full(48, 0.5))
    assert found[MEDIAN] == pytest.approx(np.nan_to_num(window.coming, nan=0.5))


def test_a_sunny_noon_saves_heat_that_a_warm_front_does_not():
    random = np.random.default_rng(0)
    clear = random.random(DAYS + 3)[DAY]
    fronts = np.interp(HOURS, HOURS[::20], random.normal(3, 4, len(HOURS[::20])))
    celsius = fronts + 5 * clear * np.cos((CLOCK - 15) * np.pi / 12)
    saved = clear * np.exp(-0.5 * ((CLOCK - 12.5) / 3) ** 2)
    window = window_of(0.12 * (17 - celsius) - saved)
    past, _ = weather_part(window, window.filled, window.known, running_means(window_of(celsius)))
    unexplained = (window.filled - past)[3:-1, 12].std()
    assert unexplained < 0.7 * saved[CLOCK == 12].std()
