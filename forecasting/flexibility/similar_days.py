"""Scenarios of a home's next draws: what followed similar moments in its past."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.assets.tank.physics import Tank
from forecasting.core.arrays import Floats, Ints, cut
from forecasting.core.calendar import SATURDAY
from forecasting.core.time import STEP_H, STEPS_PER_DAY
from forecasting.flexibility.boiler import FEWEST_DAYS, made_up_days
from forecasting.flexibility.scenarios import stratified_uniform
from forecasting.rls.history import Window

DAYS, HALF_LIFE_DAYS = 56, 28
# A past day's draws might as well have come so many steps earlier or later, with these weights.
SHIFTS, SHIFT_WEIGHTS = (-4, -2, 0, 2, 4), (0.11, 0.22, 0.24, 0.22, 0.11)
ANY_HOUR_WEIGHTS = (0.05, 0.05)  # Each day also counts twice at any other hour.
SAME_WEEKDAY_WEIGHT, OTHER_TYPE_WEIGHT = 2.0, 0.25
# A past moment is similar if about as much had been drawn in the last 3 and 12 hours. Amounts are
# compared as roots of their share of the tank, and a very different one keeps a little weight.
COMPARED_STEPS, SIMILAR_WITHIN, LEAST_SIMILARITY = (12, 48), 0.15, 0.05
KNOWN_SHARE = 0.8  # A stretch with more gaps is no scenario.
MADE_UP_DAYS = STEPS_PER_DAY // 2


class SimilarDays:
    """Holds a tank's past draws. Steps count from the origin of the `history` that it is given."""

    def __init__(self, tank: Tank, history: Window) -> None:
        self._tank = tank
        rows = DAYS + 2  # They leave room for the shifts, and for the hours before the oldest day.
        self._origin = rows * STEPS_PER_DAY + history.slot
        first = history.origin - self._origin
        self._weekdays = history.weekdays[first // STEPS_PER_DAY :]
        count = (len(self._weekdays) + 2) * STEPS_PER_DAY
        self._draw_kw = cut(history.values.ravel(), first, count).astype(np.float32)

    def note(self, step: int, draw_kw: Floats) -> None:
        """Take in the draws of the steps just before this one, which are too new to be learnt."""
        if len(draw_kw) <= (end := self._origin + step) <= len(self._draw_kw):
            self._draw_kw[end - len(draw_kw) : end] = draw_kw

    def scenarios(self, step: int, steps: int, drawn_kwh: float = 0.0) -> tuple[Floats, Floats]:
        """Return the draw in kW from a step on as scenarios x steps, and the chance of each.

        `drawn_kwh` has been drawn in this step already, and is not expected a second time. Made-up
        days of heavy use stand in for those that a new home lacks. Their chances come on top, so
        that they never hide a habit that has already been seen.
        """
        now, ages = self._origin + step, np.arange(1, DAYS + 1)
        anywhere = stratified_uniform(len(ANY_HOUR_WEIGHTS) * DAYS, 0.4142135624) - 0.5
        shifts = np.append(np.repeat(SHIFTS, DAYS), anywhere * STEPS_PER_DAY).astype(int)
        firsts = now - STEPS_PER_DAY * np.resize(ages, len(shifts)) + shifts
        draw_kw = sliding_window_view(self._draw_kw, steps)[firsts].astype(float)
        is_known = np.isfinite(draw_kw).mean(axis=1) >= KNOWN_SHARE
        firsts, draw_kw = firsts[is_known], np.nan_to_num(draw_kw[is_known])
        matched_kwh = np.minimum(draw_kw[:, 0] * STEP_H, drawn_kwh)
        draw_kw[:, 0] -= matched_kwh / STEP_H
        weights = np.outer((*SHIFT_WEIGHTS, *ANY_HOUR_WEIGHTS), self._day_weights(now, ages))
        recent = self._recent(np.append(firsts, now), np.append(matched_kwh, drawn_kwh))
        nearness = np.exp(-0.5 * ((recent[:, :-1] - recent[:, -1:]) / SIMILAR_WITHIN) ** 2)
        weights = weights.ravel()[is_known] * (LEAST_SIMILARITY + nearness).prod(axis=0)
        weights /= max(weights.sum(), 1e-300)
        if (lacking := 1 - is_known.mean() * DAYS / FEWEST_DAYS) <= 0:
            return draw_kw, weights
        made_up_kw = made_up_days(self._tank, MADE_UP_DAYS, steps)
        made_up = np.full(MADE_UP_DAYS, lacking / MADE_UP_DAYS)
        return np.vstack([draw_kw, made_up_kw]), np.append(weights, made_up)

    def _day_weights(self, now: int, ages: Ints) -> Floats:
        row = now // STEPS_PER_DAY
        today, then = self._weekdays[row], self._weekdays[row - ages]
        weights = np.where((then >= SATURDAY) == (today >= SATURDAY), 1.0, OTHER_TYPE_WEIGHT)
        weights[then == today] = SAME_WEEKDAY_WEIGHT
        return np.asarray(weights * 0.5 ** (ages / HALF_LIFE_DAYS))

    def _recent(self, firsts: Ints, more_kwh: Floats) -> Floats:
        """Return the amounts to compare, as spans x moments. A moment is `more_kwh` into a step."""
        sums = np.nancumsum(np.maximum(self._draw_kw, 0), dtype=float) * STEP_H
        kwh = sums[firsts - 1] - sums[firsts - 1 - np.array(COMPARED_STEPS)[:, None]] + more_kwh
        return np.asarray(np.sqrt(kwh / self._tank.content_kwh(self._tank.setpoint_c)))
