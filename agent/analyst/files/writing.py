"""Writes series and forecasts as CSV, and guards the files that commands write to."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta, tzinfo
from functools import cache, lru_cache
from operator import add
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from agent.analyst.files.zones import offset_name
from agent.common.errors import UserError
from forecasting.core.arrays import Floats
from forecasting.core.calendar import EPOCH
from forecasting.core.model import LEVEL_NAMES
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.evaluation.backtest import Trial

DECIMALS = 6
BATCH_ROWS = 20_000
COLUMNS = ("issued", "time", "mean", *LEVEL_NAMES)
PARTS = ("uninfluenced", "response")  # These add up to the mean.


def stamps(times: Floats, offsets: Floats) -> list[str]:
    """Return the times in ISO 8601, with their UTC offsets."""
    days, clocks = np.divmod(np.round(times + offsets).astype(np.int64), DAY_S)
    dates = _format_each(days, _date)
    rest = _format_each(clocks + DAY_S * offsets.astype(np.int64), _clock)
    return list(map(add, dates, rest))


def round_values(values: Floats) -> Floats:
    return np.round(values, DECIMALS) + 0.0


def csv_text(times: Floats, offsets: Floats, columns: Mapping[str, Floats]) -> Iterator[str]:
    """Yield the header, and then BATCH_ROWS lines at a time."""
    header = io.StringIO()
    # A spreadsheet would take a name that starts with one of these for a formula.
    names = ["'" * name.startswith(("=", "+", "-", "@", "\t", "\r")) + name for name in columns]
    csv.writer(header, lineterminator="\n").writerow(["time", *names])
    yield header.getvalue()
    for first in range(0, len(times), BATCH_ROWS):
        rows = slice(first, first + BATCH_ROWS)
        cells = [_format_each(round_values(values[rows]), _number) for values in columns.values()]
        lines = map(",".join, zip(stamps(times[rows], offsets[rows]), *cells, strict=True))
        yield "\n".join(lines) + "\n"


def _format_each(values: NDArray[Any], text: Callable[[Any], str]) -> list[str]:
    """Format the values, each distinct one only once because they recur."""
    distinct, places = np.unique(values, return_inverse=True)
    texts: list[str] = np.array([*map(text, distinct.tolist())], object)[places].tolist()
    return texts


def _number(value: float) -> str:
    return f"{value:.{DECIMALS}f}".rstrip("0").rstrip(".") if value == value else ""


def _date(day: int) -> str:
    return f"{EPOCH + timedelta(days=day)}T"


@cache
def _clock(key: int) -> str:
    offset_s, seconds = divmod(key, DAY_S)
    return (
        f"{seconds // HOUR_S:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{offset_name(offset_s)}"
    )


def write_forecasts(
    file: TextIO, series: Series, trials: Mapping[str, Sequence[Trial]], zone: tzinfo
) -> None:
    """Write each model's forecasts as CSV. Optional columns follow the fixed ones."""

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


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse outputs that cannot be written or would overwrite a file, before the long work."""
    taken = list(inputs)
    for option, path in outputs.items():
        if path is None:
            continue
        with _write_errors(path, option):
            for other in taken:
                both = path.exists() and other.exists()
                if path.samefile(other) if both else path.resolve() == other.resolve():
                    raise UserError(f"{option} would overwrite {other}", "choose another name")
            if path.is_dir() or not path.parent.is_dir():
                cause = "it is a folder" if path.is_dir() else "its folder does not exist"
                raise UserError(f"cannot write {path}: {cause}", f"choose another {option}")
        taken.append(path)


@contextmanager
def open_output(path: Path, option: str) -> Iterator[TextIO]:
    with _write_errors(path, option), path.open("w", encoding="utf-8") as file:
        yield file


def write_report(path: Path, page: str) -> None:
    with open_output(path, "--report") as file:
        file.write(page)


@contextmanager
def _write_errors(path: Path, option: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"cannot write {path}: {error.strerror}", f"choose another {option}"
        ) from None
