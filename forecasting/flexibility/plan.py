"""The activations that are already booked for an asset, which its offers have to allow for."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.model import Forecast
from forecasting.core.time import DAY_S, STEP_H, STEP_S

SETTLED_KWH, CHANGED_KW = 0.05, 0.01


class Span(NamedTuple):
    """A booked activation. Its times count from the offer's start."""

    start_s: float
    end_s: float
    sign: int  # -1 to reduce, 1 to increase, 0 while it only may not be offered
    target_kw: float | None = None  # the set point, if it is to run at a part of its power


@dataclass(frozen=True)
class Plan:
    spans: tuple[Span, ...] = ()
    # Whether an activation or its rebound is under way, and what has yet to be taken back of it.
    is_disturbed: bool = False
    owed_kwh: float = 0.0

    def __bool__(self) -> bool:
        return self.is_disturbed or any(span.sign for span in self.spans)

    def shares(self, count: int, tick_s: int = STEP_S) -> tuple[Floats, Floats]:
        """Return the share of each tick that is booked to reduce, and to increase."""
        edges, shares = tick_s * np.arange(count + 1), np.zeros((2, count))
        for start_s, end_s, sign, _ in self.spans:
            if sign:
                shares[int(sign > 0)] += np.diff(np.clip(edges, start_s, end_s)) / tick_s
        return shares[0], shares[1]

    def targets_kw(self, tick_s: int) -> dict[int, float]:
        """Return the set point of each tick that has one."""
        return {
            tick: target_kw
            for start_s, end_s, sign, target_kw in self.spans
            if sign and target_kw is not None
            for tick in range(int(start_s // tick_s), math.ceil(end_s / tick_s))
        }

    def free_until(self, starts: Ints, tick_s: int) -> Floats:
        """Return, for each start, the tick by which a new activation and its recovery must end."""
        until = np.full(len(starts), np.inf)
        for start_s, end_s, *_ in self.spans:
            until = np.where(starts * tick_s < end_s, np.minimum(until, start_s // tick_s), until)
        return until

    def affected_steps(self, steps: int) -> Flags:
        """Return which steps lie in an activation, or within a day after one."""
        is_taken = np.add(*self.shares(steps)) > 0
        is_taken[0] |= self.is_disturbed
        return np.convolve(is_taken, np.ones(DAY_S // STEP_S + 1))[:steps] > 0


NO_PLAN = Plan()


def recovery_steps(plan: Plan, free_kw: Floats, planned_kw: Floats) -> Flags:
    """Return which steps begin before the mean power has made up for nearly all that was moved."""
    moved_kwh = (free_kw - planned_kw) * STEP_H
    differs = np.abs(moved_kwh) > max(0.05 * np.abs(moved_kwh).max(), SETTLED_KWH * STEP_H)
    owed_kwh = np.abs(plan.owed_kwh + moved_kwh.cumsum() - moved_kwh)
    # What is never taken back, as by a car that has left, does not count for ever.
    will_differ = np.convolve(differs, np.ones(48))[47:] > 0
    is_owed = (owed_kwh > max(0.1 * owed_kwh.max(), SETTLED_KWH)) & will_differ
    return np.asarray(differs | is_owed | (plan.is_disturbed & (np.arange(len(free_kw)) < 2)))


def overlay_plan(forecast: Forecast, free_kw: Floats, planned_kw: Floats) -> Forecast:
    """Return a load's forecast, with the steps that a plan changes taken from `planned_kw`."""
    shares = forecast.shares
    is_changed = shares @ np.abs(planned_kw - free_kw) > CHANGED_KW
    return forecast.overlay(Forecast.of_paths(planned_kw, shares), is_changed).clip(0, np.inf)
