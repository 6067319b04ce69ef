"""Which of an offer's steps become its windows."""

import numpy as np
import pytest

from forecasting.flexibility.offer import Offer, Shift, windows
from forecasting.flexibility.plan import NO_PLAN
from forecasting.flexibility.scenarios import Level, promise, promise_in_ticks, restrict
from forecasting.flexibility.steering import Caution

STEPS, HOUR, DAY = 192, 3600, 86400


def pauses(hold_s, power_kw, firm_kw, daily_s=None):
    """Return an offer of the same pause at every step, with a recovery as long as the pause."""
    values = hold_s, power_kw, firm_kw, power_kw * hold_s / HOUR, hold_s
    reduce = Shift(*(each * np.ones(STEPS) for each in values))
    nothing = Offer.empty(np.zeros(STEPS))
    return Offer(nothing.baseline_kw, reduce, nothing.increase, None, daily_pause_s=daily_s)


def test_a_window_gives_the_firm_power_of_its_step():
    firm_kw = np.where(np.arange(STEPS) == 40, 0.8, 0.0)
    (window,) = windows(pauses(HOUR, 1.0, firm_kw), 900)
    assert (window.start_s, window.power_kw, window.firm_kw) == (40 * 900, 1.0, 0.8)


@pytest.mark.parametrize("terms", [(DAY, 0.22, 0.15), (6 * HOUR, 0.15, 0.12), (HOUR, 2.0, 0.0)])
def test_neither_a_trickle_nor_a_doubtful_power_is_a_window(terms):
    assert windows(pauses(*terms), 900) == []


@pytest.mark.parametrize("seed", range(20))
def test_the_windows_of_any_24_hours_fit_the_daily_limit_together(seed):
    random = np.random.default_rng(seed)
    hold_s, power_kw = 900 * random.integers(2, 9, STEPS), random.uniform(1, 2, STEPS)
    chosen = windows(pauses(hold_s, power_kw, 0.5, np.full(STEPS, 7200.0)), 900)
    paused = np.zeros(STEPS + 8)
    for window in chosen:
        paused[window.start_s // 900 : window.end_s // 900] = 900
    assert chosen
    assert np.convolve(paused, np.ones(96)).max() <= 7200


def test_the_daily_limit_is_there_again_a_day_later():
    chosen = windows(pauses(7200, 1.0, 1.0, np.full(STEPS, 7200.0)), 900)
    assert [window.start_s for window in chosen] == [900, 900 + 7200 + DAY]


def promised(steps, level):
    """Return a shift in which each of 30 scenarios could hold for so many steps."""
    moved_kw, shares = np.random.default_rng(0).gamma(4, 0.5, (30, 288)), np.full(30, 1 / 30)
    longest, starts = np.full((30, STEPS), steps), np.arange(STEPS)
    return promise(longest, moved_kw, np.ones(288), starts, shares, level, 900, NO_PLAN)


def test_a_shorter_hold_is_promised_as_if_it_were_the_whole_one():
    level = Level(0.95, firm=Caution(5, 0.35))
    shorter = promised(20, level).shorter
    for short, steps in zip(shorter, (4, 8, 16), strict=True):
        for name in "hold_s", "power_kw", "firm_kw", "rebound_kwh", "recovery_s":
            assert getattr(short, name) == pytest.approx(getattr(promised(steps, level), name))


def test_a_start_that_is_not_allowed_has_no_shorter_window_either():
    reduce = restrict(promised(96, Level(0.95)), np.arange(STEPS) == 40)
    nothing = Offer.empty(np.zeros(STEPS))
    (window,) = windows(Offer(nothing.baseline_kw, reduce, nothing.increase, None), 900)
    assert window.start_s == 40 * 900


def test_powers_by_step_are_promised_like_the_same_powers_by_tick():
    random = np.random.default_rng(0)
    moved_kw, weights = 3 * random.random((30, 288)), np.full(30, 1 / 30)
    longest, level = random.integers(0, 400, 192) + random.random((30, 192)), Level(0.95)
    by_step = promise_in_ticks(
        longest, moved_kw, np.ones(288), weights, level, NO_PLAN, moved_kw / 2
    )
    by_tick_kw, terms = (
        moved_kw.repeat(3, axis=1),
        (3 * np.arange(192), weights, level, 300, NO_PLAN),
    )
    by_tick = promise(longest, by_tick_kw, np.ones(864), *terms, by_tick_kw / 2)
    assert by_tick.hold_s.max() == 86400
    for name in ("hold_s", "power_kw", "firm_kw", "recovery_s"):
        assert getattr(by_step, name) == pytest.approx(getattr(by_tick, name))
