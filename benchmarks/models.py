"""The tables of docs/models.md: `python -m benchmarks.models DATA TABLE [MODEL...]`.

TABLE is `homes`, `bands`, `region`, `tariff`, `months` or `costs`. It needs the extras `models`
and `networks`, and prints each row as it is done.
"""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import time as clock
from pathlib import Path

import numpy as np

from agent.analyst.files.sheet import Hints
from agent.analyst.task import load_columns, load_prices
from agent.gateway.config.place import find_calendar
from benchmarks.datasets import Case, cases
from forecasting.core.arrays import Floats, Ints, known_mean
from forecasting.core.model import PRICE, Subject
from forecasting.core.time import HORIZON_STEPS, STEPS_PER_DAY
from forecasting.evaluation import origins
from forecasting.evaluation.backtest import backtest
from forecasting.evaluation.costs import daily_profile
from forecasting.reference.registry import DEFAULT_MODEL, NAMES, find_model

WARMUP_DAYS, EVERY_HOURS = 56, 25
MONTH_DAYS, ARCHIVE_DAYS = 30, 731
THUEMMERER = ("linear", "weighted-l1", "tree", "forest", "svr", "mlp")


def means(name: str, case: Case, starts: Sequence[int], steps: int, subject: Subject) -> Floats:
    """Return the forecasts' means as origins x steps. Bands would double the cost."""
    model, series, learnt, rows = find_model(name)(subject), case.series, 0, []
    for start in starts:
        beside = {key: each[learnt:start] for key, each in case.inputs.items()}
        model.learn(series.time_s(learnt), series.values[learnt:start], beside)
        ahead = {key: each[start : start + steps] for key, each in case.inputs.items()}
        rows.append(model.expect(series.time_s(start), steps, ahead))
        learnt = start
    return np.array(rows)


def rolling(case: Case) -> tuple[list[int], Ints]:
    """Return an origin every 25 hours, and the indices of the 48 hours after each."""
    day = case.per_day
    starts = origins.spaced(case.series, WARMUP_DAYS * day, EVERY_HOURS * day // 24, 2 * day)
    return starts, np.array(starts)[:, None] + np.arange(2 * day)


def day_ahead(name: str, case: Case, subject: Subject | None = None) -> tuple[Ints, Floats]:
    """Return the indices and errors of a day's forecast from each local midnight."""
    day = case.per_day
    starts = origins.daily(case.series, WARMUP_DAYS * day, clock(0), case.calendar.zone, day)
    places = np.array(starts)[:, None] + np.arange(day)
    forecast = means(name, case, starts, day, subject or case.subject)
    return places, forecast - case.series.values[places]


def only_case(data: Path, folder: str, column: str, others: Sequence[str] = ()) -> Case:
    name, zone, region = (data / folder / "places.txt").read_text().split()[0].split(",")
    read = load_columns(data / folder / name, Hints(), column, others)
    return Case(name, "load", read.series, find_calendar(zone, region), read.others)


def homes(data: Path, names: Sequence[str]) -> None:
    """Print the RMSE relative to the last three same weekdays, and the MASE."""
    groups = [cases(data, group) for group in ("load", "water")]
    print(f"{'':22} load: rmse, MASE, homes where it beats the default | water: the same")
    own: dict[str, float] = {}
    for name in dict.fromkeys([DEFAULT_MODEL.name, *(names or NAMES)]):
        cells = []
        for group in groups:
            rows = []
            for case in group:
                (starts, places), day, values = rolling(case), case.per_day, case.series.values
                plain = known_mean(np.array([values[places - 7 * day * n] for n in (1, 2, 3)]))
                known = np.isfinite(values[places] + plain)
                errors = means(name, case, starts, 2 * day, case.subject) - values[places]
                rmse = np.linalg.norm(errors[known]) / np.linalg.norm(
                    (plain - values[places])[known]
                )
                mase = np.nanmean(np.abs(errors)) / np.nanmean(np.abs(values[day:] - values[:-day]))
                rows.append((rmse, mase, rmse < own.setdefault(case.name, float(rmse))))
            rmse, mase, wins = np.mean(rows, axis=0)
            cells.append(f"{rmse:.3f} {mase:.2f} {wins * len(group):2.0f}")
        print(f"{name:22}", " | ".join(cells), flush=True)


def bands(data: Path, names: Sequence[str]) -> None:
    """Print the coverage and cost of a whole backtest, on the first home with quarter hours."""
    case = next(each for each in cases(data, "load") if each.per_day == STEPS_PER_DAY)
    starts, places = rolling(case)
    actual = case.series.values[places]
    print(f"{case.name:22} inside the 90% band, processor seconds")
    for name in names or NAMES:
        model, started = find_model(name)(case.subject), time.process_time()
        found = np.array(
            [each.quantiles for each in backtest(model, case.series, starts, HORIZON_STEPS)]
        )
        inside = ((found[..., 0] <= actual) & (actual <= found[..., -1]))[np.isfinite(actual)]
        print(f"{name:22} {inside.mean():.2f} {time.process_time() - started:5.1f}", flush=True)


def region(data: Path, names: Sequence[str]) -> None:
    case = only_case(data, "region", "load_mw", ["tso_forecast_mw"])
    values, operators = case.series.values, case.inputs["tso_forecast_mw"]
    print(f"{'':22} relative error in %: median, 90th percentile | in the second half")

    def show(name: str, places: Ints, errors: Floats) -> None:
        shares = 100 * np.abs(errors / values[places])
        found = (np.nanquantile(each, [0.5, 0.9]) for each in (shares, shares[len(shares) // 2 :]))
        print(f"{name:22}", " | ".join("{:.2f} {:.2f}".format(*each) for each in found), flush=True)

    for name in names or (DEFAULT_MODEL.name, "arx"):
        places, errors = day_ahead(name, replace(case, inputs={}))
        show(name, places, errors)
    show("the operators", places, (operators - values)[places])


def tariff(data: Path, names: Sequence[str]) -> None:
    case = only_case(data, "tariff", "flex_power_kw", [f"{PRICE}_pence_kwh"])
    (prices,) = case.inputs.values()
    print(f"{'':32} MAE in W: all steps, at a high or low price | in the second half")
    for name in names or (DEFAULT_MODEL.name, "iarima", "arimax"):
        for label, given in (("with", case), ("without", replace(case, inputs={}))):
            places, errors = day_ahead(name, given)
            unusual, sizes = prices[places] != np.nanmedian(prices), 1000 * np.abs(errors)
            cells = [
                f"{np.nanmean(sizes[part]):.1f} {np.nanmean(sizes[part][unusual[part]]):.1f}"
                for part in (slice(None), slice(len(places) // 2, None))
            ]
            print(f"{f'{name} {label} prices':32}", " | ".join(cells), flush=True)


def months(data: Path, names: Sequence[str]) -> None:
    """Run Deeg's test on the region: learn two years, skip a month, and forecast eleven."""
    case = only_case(data, "region", "load_mw")
    day, values = case.per_day, case.series.values
    start = ARCHIVE_DAYS * day
    steps = (len(values) - start) // day * day
    print(f"{'':22} each day's mean relative error in %: median, mean")
    for name in names or ("typical-day", "typical-day-slots"):
        forecast = means(name, case, [start], steps, case.subject)[0]
        shares = 100 * np.abs(forecast / values[start : start + steps] - 1).reshape(-1, day)
        daily = known_mean(shares[MONTH_DAYS:], axis=1)
        print(f"{name:22} {np.nanmedian(daily):.2f} {np.nanmean(daily):.2f}", flush=True)


def costs(data: Path, names: Sequence[str]) -> None:
    """Print the balancing energy cost of the German homes' day-ahead forecasts."""
    prices = load_prices(data / "prices" / "rebap_de_imbalance.csv", None).series
    german = [each for each in cases(data, "load") if str(each.calendar.zone) == "Europe/Berlin"]
    profiles = [daily_profile(prices, each.calendar, each.series.step_s) for each in german]
    own: dict[str, float] = {}
    print(f"{'':22} BEC over the default model's, the mean of {len(german)} homes")
    for name in dict.fromkeys([DEFAULT_MODEL.name, *(names or THUEMMERER)]):
        shares = []
        for case, profile in zip(german, profiles, strict=True):
            assert profile
            subject = replace(case.subject, error_costs=tuple(profile.prices.tolist()))
            bec = float(np.nansum(np.abs(day_ahead(name, case, subject)[1]) * profile.prices))
            shares.append(bec / own.setdefault(case.name, bec))
        print(f"{name:22} {np.mean(shares):.3f}", flush=True)


TABLES: dict[str, Callable[[Path, Sequence[str]], None]] = {
    table.__name__: table for table in (homes, bands, region, tariff, months, costs)
}

if __name__ == "__main__":
    TABLES[sys.argv[2]](Path(sys.argv[1]), sys.argv[3:])
