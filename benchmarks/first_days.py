"""A new agent against repeating yesterday: `python -m benchmarks.first_days DATA`.

Each series is begun afresh every 60 days. A day's figure is the RMSE of the 24 hours forecast at
its start, over that of the last day repeated, as a mean over the series.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.datasets import KINDS, Case, cases
from forecasting.core.arrays import Floats
from forecasting.core.series import Series
from forecasting.evaluation.backtest import backtest
from forecasting.reference.registry import DEFAULT_MODEL

DAYS, AFRESH_DAYS = 28, 60
SHOWN = (2, 3, 4, 5, 7, 14, 21, 28)


def ratios(case: Case) -> Floats:
    """Return the RMSE divided by that of repeating yesterday, for days 2 to 28."""
    day, squares = case.per_day, np.zeros((2, DAYS - 1))
    for first in range(0, len(case.series.values) - DAYS * day, AFRESH_DAYS * day):
        values = case.series.values[first : first + DAYS * day]
        series = Series(case.series.time_s(first), case.series.step_s, values)
        inputs = {name: each[first:] for name, each in case.inputs.items()}
        trials = backtest(
            DEFAULT_MODEL(case.subject), series, range(day, DAYS * day, day), day, inputs
        )
        days = values.reshape(DAYS, day)
        errors = np.array([[trial.mean for trial in trials], days[:-1]]) - days[1:]
        squares += np.where(np.isfinite(errors[1]), errors**2, 0).sum(axis=2)
    return np.asarray(np.sqrt(squares[0] / np.where(squares[1] > 0, squares[1], np.nan)))


def main(data: Path) -> None:
    print(f"{'day':10}", *(f"{day:5}" for day in SHOWN), " worst from day 3")
    for group in KINDS:
        means = np.nanmean([ratios(case) for case in cases(data, group)], axis=0)
        print(
            f"{group:10}", *(f"{means[day - 2]:5.2f}" for day in SHOWN), f" {means[1:].max():5.2f}"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
