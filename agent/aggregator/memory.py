"""The learnt correlations, as one small file in the pool's data folder."""

from pathlib import Path
from typing import Literal

import msgspec

from agent.aggregator.lessons import MOST_SERIES
from agent.common.data_folder import write_whole
from agent.common.errors import UserError
from forecasting.pool.correlation import Correlation

LARGEST_BYTES = 300 * MOST_SERIES


class _Saved(msgspec.Struct):
    version: Literal[1]
    series: dict[str, Correlation]


def path_in(folder: Path, pool: str) -> Path:
    return folder / f"pool-{pool}.json"


def load(path: Path) -> dict[str, Correlation]:
    try:
        with path.open("rb") as file:
            series = msgspec.json.decode(file.read(LARGEST_BYTES), type=_Saved).series
        if not all(0 <= each.steps < 10**9 for each in series.values()):
            raise ValueError
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}", "check --data-dir") from None
    except (ValueError, RecursionError):
        cause = f"{path} is damaged, or of a later version"
        raise UserError(cause, "remove it to start again from the prior correlations") from None
    return series


def save(path: Path, correlations: dict[str, Correlation]) -> None:
    try:
        path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
        write_whole(path, msgspec.json.encode(_Saved(1, correlations)))
    except OSError as error:
        cause = f"cannot keep what was learnt in {path}: {error.strerror}"
        raise UserError(cause, "give --data-dir a folder that this user may write to") from None
