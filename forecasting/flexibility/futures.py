"""From what each plausible future would allow, to what can be promised."""

import numpy as np

from forecasting.arrays import HOUR_S, Floats, Ints, weighted_quantiles
from forecasting.flexibility.offer import LONGEST_HOLD_S, Shift


def assured(samples: Floats, weights: Floats, confidence: float) -> Floats:
    """Futures x cases: for each case, what a new future reaches with that probability.

    A new future falls below the least of n samples once in n + 1 times, so few samples must
    be read further out in their tail.
    """
    count = weights.sum() ** 2 / (weights**2).sum()
    level = max((1 - confidence) * (count + 1) / count - 0.5 / count, 1e-9)
    return weighted_quantiles(samples.T, weights, np.array([level]))[:, 0]


def promise(
    longest: Floats,
    moved_kw: Floats,
    rebound_kw: Floats,
    starts: Ints,
    weights: Floats,
    confidence: float,
    tick_s: int,
) -> Shift:
    """One direction of an offer. Time runs in ticks, and the weights add up to 1.

    `longest` is futures x starts: how many ticks an activation could last.
    `moved_kw` is futures x ticks: by how much it would differ from the baseline.
    `rebound_kw` is per tick: how fast that can be undone afterwards.
    """
    hours = tick_s / HOUR_S
    holds = np.clip(assured(longest, weights, confidence), 0, LONGEST_HOLD_S // tick_s).astype(int)
    ends = starts + holds
    summed = np.zeros((len(moved_kw), moved_kw.shape[1] + 1))
    np.cumsum(moved_kw, axis=1, out=summed[:, 1:])
    mean_kw = (summed[:, ends] - summed[:, starts]) / np.maximum(holds, 1)
    power_kw = np.maximum(weights @ mean_kw, 0)
    energy_kwh = power_kw * holds * hours
    undone = np.concatenate([[0], np.cumsum(np.maximum(rebound_kw, 0))]) * hours
    recovered = np.minimum(np.searchsorted(undone, undone[ends] + energy_kwh), len(rebound_kw))
    return Shift(
        hold_s=holds * float(tick_s),
        power_kw=power_kw,
        firm_kw=np.clip(assured(mean_kw, weights, confidence), 0, power_kw),
        rebound_kwh=energy_kwh,
        recovery_s=np.maximum(recovered - ends, 0) * float(tick_s),
    )
