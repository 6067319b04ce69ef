"""The accuracy table, beside its peers: `python -m benchmarks.accuracy DATA [GROUP...]`.

After 56 days of warm-up, a 48-hour forecast is issued every 25 hours. LightGBM needs the extra
`bench`. For Chronos-2, see `benchmarks.pretrained`.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.datasets import HELD_BACK, KINDS, Case, cases
from benchmarks.pretrained import pretrained
from forecasting.core.arrays import Floats, known_mean
from forecasting.core.model import LEVELS
from forecasting.evaluation import origins
from forecasting.evaluation.backtest import Trial, backtest
from forecasting.rls.model import RlsModel
from forecasting.rls.situation import SituationPriors

WARMUP_DAYS, EVERY_HOURS = 56, 25
# Chronos-2 is slow, so it is compared on one in so many of a group's origins.
SPARSE = {"load": 5, "water": 5, "heatpump": 1}

Forecaster = Callable[[Case, list[int]], Iterable[Trial]]


def own(left_out: Path | None, case: Case, starts: list[int]) -> Iterable[Trial]:
    """Yield flexcast's forecasts, with the priors of a folder that never saw the series' part."""
    priors = SituationPriors(**np.load(left_out / f"{case.part}.npz")) if left_out else None
    model = RlsModel(case.subject, priors)
    return backtest(model, case.series, starts, 2 * case.per_day, case.inputs)


def figures(case: Case, trials: list[Trial]) -> list[float]:
    """Return three relative errors, two shares inside the 90% band, and the bias.

    RMSE and daily energy error are relative to the last three same weekdays, and pinball loss to
    the same slot's last 28 days. The shares are those of the values and of the daily sums.
    The bias is the forecast energy over the measured one.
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
    bias = mean[known].sum() / actual[known].sum()
    return [*ratios, inside[known].mean(), np.mean(sums) if sums else np.nan, bias]


def run(
    group: list[Case], forecaster: Forecaster, one_in: int = 1
) -> tuple[list[list[Trial]], float]:
    """Return each series' forecasts, and the processor time that they took."""
    found, started = [], time.process_time()
    for case in group:
        day = case.per_day
        starts = origins.spaced(case.series, WARMUP_DAYS * day, EVERY_HOURS * day // 24, 2 * day)
        found.append(list(forecaster(case, starts[::one_in])))
    return found, time.process_time() - started


def show(
    label: str, group: list[Case], trials: list[list[Trial]], seconds: float = np.nan
) -> Floats:
    """Print a row of the table, and return each series' figures."""
    rows = np.array([figures(*pair) for pair in zip(group, trials, strict=True)])
    held_back = rows[[case.name.startswith(HELD_BACK) for case in group], :4]
    biases = rows[:, -1].min(), rows[:, -1].max()
    cells = _cells([*rows.mean(axis=0), *biases, seconds]), _cells(known_mean(held_back))
    print(f"{label:34}", " | ".join(cells), flush=True)
    return rows


def beside_chronos(name: str, group: list[Case], trials: list[list[Trial]], folder: Path) -> None:
    """Print both on the same origins, the mean of their forecasts, and how sure the lead is."""
    one_in = SPARSE[name]
    ours = [each[::one_in] for each in trials]
    theirs, _ = run(group, partial(pretrained, folder), one_in)
    leads = show(f"{name}: Chronos-2, 1 in {one_in}", group, theirs)
    leads -= show(f"{name}: flexcast, the same", group, ours)
    both = [
        [
            Trial(a.origin, (a.mean + b.mean) / 2, (a.quantiles + b.quantiles) / 2, np.empty(0))
            for a, b in zip(*pair, strict=True)
        ]
        for pair in zip(ours, theirs, strict=True)
    ]
    show(f"{name}: the mean of the two", group, both)
    print(f"{name + ': series that flexcast leads':34}", _cells((leads[:, :3] > 0).sum(axis=0), 0))
    errors = leads[:, :3].std(axis=0, ddof=1) / np.sqrt(len(leads))
    print(f"{name + ': standard error of the lead':34}", _cells(errors))


def _cells(values: Iterable[float], decimals: int = 3) -> str:
    return " ".join(f"{each:7.{decimals}f}" for each in values).replace("nan", "  -")


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the accuracy table.")
    parser.add_argument("data", type=Path)
    parser.add_argument("groups", nargs="*", default=list(KINDS))
    parser.add_argument("--left-out", type=Path, help="the folder from benchmarks.situation")
    parser.add_argument("--chronos", type=Path, help="add Chronos-2, and keep its forecasts here")
    parser.add_argument("--no-lightgbm", action="store_true")
    options = parser.parse_args()
    names = "rmse", "energy", "pinball", "cover90", "sums90", "bias", "least", "most", "CPU s"
    print(f"{'':34}", *(f"{name:>7}" for name in names), "| the series held back")
    ours, spent = partial(own, options.left_out), np.zeros(2)
    for name in options.groups:
        group = cases(options.data, name)
        trials, seconds = run(group, ours)
        show(f"{name}: flexcast", group, trials, seconds)
        if group[0].inputs:
            plain = [replace(case, inputs={}) for case in group]
            show(f"{name}: without weather", plain, *run(plain, ours))
        if not options.no_lightgbm:
            from benchmarks.boosting import boosted

            theirs, their_seconds = run(group, boosted)
            show(f"{name}: LightGBM", group, theirs, their_seconds)
            spent += seconds, their_seconds
        if options.chronos and name in SPARSE:
            beside_chronos(name, group, trials, options.chronos)
    if spent.all():
        print(f"flexcast took {spent[0] / spent[1]:.0%} of LightGBM's processor time")


if __name__ == "__main__":
    main()
