"""What a heater is expected to do: first what its state dictates, then what is its habit.

Futures are drawn broadly, for the sake of their tails, so their mean has flatter peaks than the
household. One home hides that error in its noise. A pool adds it up.
"""

from dataclasses import replace

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.time import HOUR_S, STEP_S
from forecasting.flexibility.offer import Shift, summed_over

LEAD_STEPS = 4  # or the rise to the first peak would stay flat


def habit_share(power_kw: Floats, weights: Floats, steps: int) -> Floats:
    """For each step, how far habit outweighs the mean of `power_kw`, which is futures x ticks.

    A future has forgotten the present state once its thermostat has started anew.
    """
    is_on = power_kw > 0
    starts = np.pad(is_on[:, 1:] & ~is_on[:, :-1], ((0, 0), (1, 0)))
    by_step = starts.reshape(len(weights), steps, -1).any(axis=2)
    forgotten = weights @ np.logical_or.accumulate(by_step, axis=1)
    return np.asarray(np.pad(forgotten, (0, LEAD_STEPS), "edge")[LEAD_STEPS:])


def with_more(shift: Shift, more_kw: Floats) -> Shift:
    """One that is expected to move this much more in each step. Nothing becomes firmer."""
    starts = STEP_S * np.arange(len(shift.hold_s))
    gained = summed_over(more_kw, STEP_S, starts, starts + shift.hold_s)
    power_kw = np.maximum(shift.power_kw + gained / np.maximum(shift.hold_s, 1), 0)
    return replace(
        shift,
        power_kw=power_kw,
        firm_kw=np.minimum(shift.firm_kw, power_kw),
        rebound_kwh=power_kw * shift.hold_s / HOUR_S,
    )
