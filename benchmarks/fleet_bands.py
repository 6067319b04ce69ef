"""How often a pool's band holds its real load: `python -m benchmarks.fleet_bands DATA`.

Homes of one source share a place and a year. Each one's forecasts and measurements go to the pool
as payloads, in order of time, so that it learns only from its past.
"""

import argparse
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import msgspec
import numpy as np

from agent.aggregator.sites import Sites
from agent.aggregator.totals import forecast_payloads
from agent.common.contract.site import Measurement, moment, topic
from agent.gateway.pipeline.outlook import forecast_payload
from benchmarks.datasets import Case, cases
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_S
from forecasting.rls.model import RlsModel

SERIES, EVERY_S, WARMUP_S = "home.load_kw", 25 * HOUR_S, 28 * DAY_S
METHODS = ("prior", "learnt", "sum of quantiles", "independence")


def quarter_hours(case: Case, start_s: int, end_s: int) -> Floats:
    """A half hour's mean stands for both of its quarters."""
    series = case.series
    return series.values[(np.arange(start_s, end_s, STEP_S) - series.start_s) // series.step_s]


def issued(case: Case, origins: range) -> Iterator[bytes]:
    model, series, learnt = RlsModel(case.subject), case.series, 0
    split = series.step_s // STEP_S
    for origin_s in origins:
        origin = (origin_s - series.start_s) // series.step_s
        model.learn(series.time_s(learnt), series.values[learnt:origin])
        own, learnt = model.forecast(origin_s, HORIZON_STEPS // split), origin
        totals = np.diff(own.totals, axis=0, prepend=0).repeat(split, axis=0).cumsum(axis=0)
        mean, quantiles = own.mean.repeat(split), own.quantiles.repeat(split, axis=0)
        finer = type(own)(mean, quantiles, totals, own.paths, own.path_weights)
        yield msgspec.json.encode(forecast_payload(origin_s, SERIES, finer, model.name, "good"))


def trial(homes: list[Case]) -> None:
    first_s = max(home.series.start_s for home in homes) + WARMUP_S
    last_s = min(home.series.end_s for home in homes) - 2 * DAY_S
    origins = range(first_s - first_s % HOUR_S, last_s, EVERY_S)
    naive, trained, inside = Sites(), Sites(), []
    for now_s, *payloads in zip(origins, *(issued(home, origins) for home in homes), strict=True):
        loads = np.array([quarter_hours(home, now_s, now_s + 2 * DAY_S) for home in homes])
        for pool in (naive, trained):
            for number, payload in enumerate(payloads):
                pool.take(topic(str(number), "forecast/home/load_kw"), payload, now_s)
        sums = [forecast_payloads(pool.totals(now_s), now_s)[SERIES] for pool in (naive, trained)]
        assert sums[0].sites == len(homes) and sums[1].energy_kwh
        own = [msgspec.json.decode(payload) for payload in payloads]
        edges = np.array([[each["quantiles"][q] for q in ("q05", "q95")] for each in own])
        means = np.array([each["mean"] for each in own])[:, None]
        apart = np.sqrt(((edges - means) ** 2).sum(axis=0)) * [[-1], [1]]
        bands = [np.array([each.quantiles["q05"], each.quantiles["q95"]]) for each in sums]
        bands += [edges.sum(axis=0), means.sum(axis=0) + apart]
        load = loads.sum(axis=0)
        energies = np.array([sums[1].energy_kwh["q05"], sums[1].energy_kwh["q95"]])
        energy = load.cumsum() * STEP_S / HOUR_S
        inside.append([*(_inside(load, band) for band in bands), _inside(energy, energies)])
        for step in range(EVERY_S // STEP_S):
            start_s = now_s + step * STEP_S
            for number, value in enumerate(loads[:, step].tolist()):
                measured = Measurement(moment(start_s), STEP_S, {SERIES: value}, 0, True)
                name = topic(str(number), "measurement")
                trained.take(name, msgspec.json.encode(measured), start_s + STEP_S)
    for half, part in zip(("first", "second"), np.array_split(np.array(inside), 2), strict=True):
        shares = "".join(f"{share:18.3f}" for share in np.nanmean(part, axis=(0, 2)))
        print(f"{homes[0].name.split('_')[0]:8}{len(homes):3} {half:7}{shares}")
    print(f"{'':12}correlation learnt by the end: {sums[1].correlation}", flush=True)


def _inside(values: Floats, band: Floats) -> Floats:
    return np.where(np.isfinite(values), (band[0] <= values) & (values <= band[1]), np.nan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds load/<source>_<home>.csv and places.txt")
    homes = cases(parser.parse_args().data, "load")
    print(f"{'homes, half a year':19}" + "".join(f"{name:>18}" for name in (*METHODS, "energy")))
    for _, group in groupby(homes, lambda home: home.name.split("_")[0]):
        if len(neighbours := list(group)) > 1:
            trial(neighbours)


if __name__ == "__main__":
    main()
