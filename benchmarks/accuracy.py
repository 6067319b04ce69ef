"""The accuracy table, beside LightGBM: `python -m benchmarks.accuracy DATA [GROUP...]`.

After 56 days of warm-up, a 48-hour forecast is issued every 25 hours. Needs the extra `bench`.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.boosting import boosted
from benchmarks.datasets import KINDS, Case, cases
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS
from forecasting.evaluation import origins
from forecasting.evaluation.backtest import Trial, backtest
from forecasting.reference.registry import DEFAULT_MODEL

WARMUP_DAYS, EVERY_HOURS = 56, 25


def own(case: Case, starts: list[int]) -> Iterable[Trial]:
    return backtest(DEFAULT_MODEL(case.subject), case.series, starts, 2 * case.per_day, case.inputs)


def figures(case: Case, trials: list[Trial]) -> list[float]:
    """Return three errors relative to a baseline, and two shares inside the 90% band.

    RMSE and daily energy error are relative to the last three same weekdays, and pinball loss to
    the same slot's last 28 days. The shares are those of the values and of the daily sums.
    """
    day, values = case.per_day, case.series.values
    targets = np.array([trial.origin for trial in trials])[:, None] + np.arange(2 * day)
    latest = targets - day * (1 + np.arange(2 * day) // day)
    with warnings.catch_warnings(action="ignore"):
        weekdays = np.nanmean([values[targets - 7 * day * back] for back in (1, 2, 3)], axis=0)
    past = np.sort([values[latest - day * back] for back in range(28)], axis=0)
    ranks = np.maximum(np.isfinite(past).sum(axis=0) - 1, 0) * LEVELS[:, None, None]
    below, above = (
        np.take_along_axis(past, end(ranks).astype(int), 0) for end in (np.floor, np.ceil)
    )
    usual = np.moveaxis(below + (above - below) * (ranks % 1), 0, -1)
    actual = values[targets]
    known = np.isfinite(actual + weekdays + usual[..., 0])

    def errors(mean: Floats, quantiles: Floats) -> Floats:
        error, excess = np.where(known, actual - mean, 0), (actual[..., None] - quantiles)[known]
        daily = np.abs(error.reshape(-1, day).sum(axis=1)).mean()
        return np.array(
            [np.sqrt((error**2).mean()), daily, (excess * (LEVELS - (excess < 0))).mean()]
        )

    mean, quantiles = (
        np.array([vars(trial)[key] for trial in trials]) for key in ("mean", "quantiles")
    )
    inside = (quantiles[..., 0] <= actual) & (actual <= quantiles[..., -1])
    sums = [
        trial.totals[day - 1, 0] <= total <= trial.totals[day - 1, -1]
        for trial, total in zip(trials, actual[:, :day].sum(axis=1), strict=True)
        if trial.totals.size and np.isfinite(total)
    ]
    ratios = errors(mean, quantiles) / errors(weekdays, usual)
    return [*ratios, inside[known].mean(), np.mean(sums) if sums else np.nan]


def run(
    label: str, group: list[Case], forecaster: Callable[[Case, list[int]], Iterable[Trial]]
) -> float:
    rows, seconds = [], 0.0
    for case in group:
        day, started = case.per_day, time.process_time()
        starts = origins.spaced(case.series, WARMUP_DAYS * day, EVERY_HOURS * day // 24, 2 * day)
        trials = list(forecaster(case, starts))
        seconds += time.process_time() - started
        rows.append(figures(case, trials))
    every, rest = (
        " ".join(f"{v:7.3f}" for v in np.mean(part, axis=0)) for part in (rows, rows[1::2] or rows)
    )
    print(f"{label:28}{every} |{rest[:23]} {seconds:7.1f}", flush=True)
    return seconds


def main(data: Path, groups: list[str]) -> None:
    print(f"{'':28}   rmse  energy pinball cover90  sums90 | the half not fitted on    CPU s")
    spent = np.zeros(2)
    for name in groups or KINDS:
        group = cases(data, name)
        spent += run(f"{name}: flexcast", group, own), run(f"{name}: LightGBM", group, boosted)
        if group[0].inputs:
            run(f"{name}: without weather", [replace(case, inputs={}) for case in group], own)
    print(f"flexcast took {spent[0] / spent[1]:.0%} of LightGBM's processor time")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
