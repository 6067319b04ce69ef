"""Staggers the release at an order's end, so that the assets' rebounds do not come together."""

from dataclasses import replace

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import HOUR_S, STEP_S
from forecasting.pool.turns import HOLD, IS_BATTERY, PAYBACK, POWER, Turns

LONGEST_WAIT_S, MOST_OF_ORDER = 4 * HOUR_S, 4  # Nobody waits over so many times the order's length.
TAIL_STEPS = (LONGEST_WAIT_S + 2 * HOUR_S) // STEP_S  # The rebound is levelled over so many steps.
RAMP_S = 600
MOST_GROUPS, ROUNDS = 48, 4
PEAK_NORM = 4  # A sum of such powers hangs mostly on the peak, but still guides where that is flat.
LEAST_GAIN = 0.005  # A longer wait must lower that sum by this share.


def staggered(turns: Turns, later_baseline_kw: Floats) -> Turns:
    """Return the turns, with those that last to the end lengthened to level the expected rebound.

    `later_baseline_kw` has the TAIL_STEPS after the end. No turn outlasts its hold.
    """
    last_s, duration_s = turns.edges_s[-1], turns.edges_s[-1] - turns.edges_s[0]
    edges_s = np.append(turns.edges_s, last_s + STEP_S * np.arange(1, TAIL_STEPS + 1))
    baseline_kw = np.hstack([turns.baseline_kw, later_baseline_kw])
    longer = replace(turns, edges_s=edges_s, baseline_kw=baseline_kw)
    is_last = turns.end_s >= last_s
    if not len(rows := np.flatnonzero(is_last)):
        return turns
    slack_s = np.maximum(turns.start_s + turns.figures[HOLD] - last_s, 0)
    longest_s = min(LONGEST_WAIT_S, MOST_OF_ORDER * duration_s)
    # Alike turns wait together, so that a large pool takes no longer to plan than a small one.
    likeness = np.minimum(slack_s, longest_s), *turns.figures[[PAYBACK, IS_BATTERY]]
    rows = rows[np.lexsort((turns.start_s[rows], *(each[rows] for each in likeness)))]
    groups = np.array_split(rows, min(len(rows), MOST_GROUPS))
    waits_s = np.arange(0, max(longest_s, 1), STEP_S)
    options_kw = np.array([_tails_kw(longer, group, slack_s, waits_s) for group in groups])
    ended_kw = longer.select(np.flatnonzero(~is_last)).terms()[POWER, :, -TAIL_STEPS:].sum(axis=0)
    choices = np.repeat(_level(options_kw, ended_kw), [*map(len, groups)])
    end_s = turns.end_s.copy()
    for choice in np.unique(choices).tolist():  # Those with the same wait go one after another.
        own = rows[choices == choice]
        ramp_s = min(duration_s, RAMP_S) * np.arange(len(own)) / len(own)
        end_s[own] += np.minimum(waits_s[choice] + ramp_s, slack_s[own])
    return replace(turns, end_s=np.floor(end_s))


def _tails_kw(turns: Turns, group: Ints, slack_s: Floats, waits_s: Floats) -> Floats:
    """Return what a group of turns moves after the order's end, as waits x steps."""
    count = len(waits_s)
    mean = Turns(
        turns.sign,
        turns.edges_s,
        np.tile(turns.baseline_kw[group].mean(axis=0), (count, 1)),
        np.tile(turns.figures[:, group].mean(axis=1, keepdims=True), count),
        np.full(count, turns.start_s[group].mean()),
        turns.end_s[group[0]] + np.minimum(waits_s[:, None], slack_s[group]).mean(axis=1),
    )
    return np.asarray(len(group) * mean.terms()[POWER, :, -TAIL_STEPS:], float)


def _level(options_kw: Floats, fixed_kw: Floats) -> Ints:
    """Return an option for each group, so that their sum with `fixed_kw` stays near zero."""
    choices = np.zeros(len(options_kw), int)
    total_kw = fixed_kw + options_kw[:, 0].sum(axis=0)
    for group in ROUNDS * [*reversed(range(len(options_kw)))]:
        totals_kw = total_kw - options_kw[group, choices[group]] + options_kw[group]
        costs = (totals_kw**PEAK_NORM).sum(axis=1)
        choices[group] = np.argmax(costs <= (1 + LEAST_GAIN) * costs.min())
        total_kw = totals_kw[choices[group]]
    return choices
