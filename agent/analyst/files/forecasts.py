"""Writes a backtest's forecasts as CSV."""

from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import TextIO

import numpy as np

from forecasting.core.model import LEVEL_NAMES
from forecasting.core.series import Series
from forecasting.evaluation.backtest import Trial

COLUMNS = ("issued", "time", "mean", *LEVEL_NAMES)
PARTS = ("uninfluenced", "response")  # of the mean


def write_forecasts(
    file: TextIO, series: Series, trials: Mapping[str, Sequence[Trial]], zone: tzinfo
) -> None:
    """`trials` are by model. Further columns follow the fixed ones, and only where needed."""

    @lru_cache(maxsize=4096)
    def stamp(index: int) -> str:
        return datetime.fromtimestamp(series.time_s(index), zone).isoformat()

    split = any(trial.response is not None for each in trials.values() for trial in each)
    named = len(trials) > 1
    file.write(",".join(COLUMNS + PARTS * split + ("model",) * named) + "\n")
    for model, each in trials.items():
        for trial in each:
            columns, end = [trial.mean, *trial.quantiles.T], f",{model}" * named + "\n"
            if trial.response is not None:
                columns += [trial.mean - trial.response, trial.response]
            elif split:
                end = "," * len(PARTS) + end
            line = "%s,%s" + ",%.7g" * len(columns) + end
            file.writelines(
                line % (stamp(trial.origin), stamp(index), *row)
                for index, row in enumerate(np.column_stack(columns).tolist(), trial.origin)
            )
