"""Writes a backtest's forecasts as CSV."""

from collections.abc import Iterable
from datetime import datetime, tzinfo
from functools import lru_cache
from pathlib import Path

import numpy as np

from drivers.errors import Fault
from forecasting.evaluation.backtest import Series, Trial
from forecasting.models.base import LEVEL_NAMES

COLUMNS = ("issued", "time", "mean", *LEVEL_NAMES)


def write_forecasts(path: Path, series: Series, trials: Iterable[Trial], zone: tzinfo) -> None:
    @lru_cache(maxsize=4096)
    def stamp(index: int) -> str:
        return datetime.fromtimestamp(series.time_s(index), zone).isoformat()

    line = "%s,%s" + ",%.7g" * (1 + len(LEVEL_NAMES)) + "\n"
    try:
        with path.open("w", encoding="utf-8") as file:
            file.write(",".join(COLUMNS) + "\n")
            for trial in trials:
                rows = np.column_stack([trial.mean, trial.quantiles]).tolist()
                file.writelines(
                    line % (stamp(trial.origin), stamp(index), *row)
                    for index, row in enumerate(rows, trial.origin)
                )
    except OSError as error:
        raise Fault(f"cannot write {path}: {error.strerror}", "choose another --output") from None
