"""Takes offers at random in simulated homes, and counts those kept: `python -m benchmarks.offers`.

The agent sees only each home's log. docs/flexibility-assets.md explains the figures.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agent.common.contract.site import Flexibility
from agent.gateway.pipeline.assets import KINDS
from benchmarks.datasets import read_table
from benchmarks.habits import PER_DAY, START_S, commuter, drivers
from benchmarks.hindsight import BatteryTrial, CarTrial, HouseTrial, Trial
from forecasting.core.arrays import Floats
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S, TICK_H, TICK_S

DAYS, DRIVER_DAYS, WARMUP_DAYS, LAST_DAYS = 70, 126, 28, 4
TAKEN = 24  # This many are taken from each message, half of them in its first six hours.
FIGURES = ("offers", "kept", "size", "firm_kept", "firm_size", "bias")


def published(home: Trial, confidence: float) -> list[Flexibility]:
    """Return the offers that an agent makes for the home."""
    messages = home.messages(confidence=confidence)
    return [each.payload for each in messages if isinstance(each.payload, Flexibility)]


def tally(home: Trial, offers: list[Flexibility], sign: int, warmup_days: int) -> Floats:
    """Take offers at random, and return the numerator and denominator of each figure."""
    random, taken = np.random.default_rng(0), []
    last = len(home.log["it.power_kw"]) - LAST_DAYS * PER_DAY
    for offer in offers:
        first = int(offer.start.timestamp() - START_S) // TICK_S
        shift = offer.increase if sign > 0 else offer.reduce
        if warmup_days * PER_DAY <= first < last:
            for step in random.integers(0, [24, HORIZON_STEPS] * (TAKEN // 2)):
                promised = shift.hold_s[step] // TICK_S, shift.power_kw[step], shift.firm_kw[step]
                taken.append((first + step * STEP_S // TICK_S, *promised))
    starts, holds, power_kw, firm_kw = np.array(taken).T
    possible = home.longest(sign, starts.astype(int))
    moved_kw = np.array(
        [
            home.moved_kw(sign, int(start), int(hold)) if hold else 0.0
            for start, hold in zip(starts, holds, strict=True)
        ]
    )
    # Time in which there was nothing to move is no part of what hindsight could have sold.
    gains = [
        home.moved_kw(sign, int(start), int(ticks)) > 0.05 if ticks else False
        for start, ticks in zip(starts, possible, strict=True)
    ]
    offered, is_firm = holds > 0, firm_kw > 0
    kept, firm_kept = offered & (holds <= possible), is_firm & (firm_kw <= moved_kw + 0.001)
    return np.array(
        [
            (offered.sum(), 1),
            (kept.sum(), offered.sum()),
            (holds @ (kept & gains), possible @ gains),
            (firm_kept.sum(), is_firm.sum()),
            ((firm_kw * holds) @ firm_kept, moved_kw @ holds),
            (power_kw @ holds, moved_kw @ holds),
        ]
    )


def figures(sums: Floats) -> str:
    shares = (f"{top / bottom:9.2f}" if bottom else f"{'-':>9}" for top, bottom in sums[1:])
    return f"{sums[0, 0]:9.0f} " + " ".join(shares)


def measured_weather(folder: Path, number: int) -> Floats:
    """Return the outdoor temperatures of ten weeks of a real heating season."""
    paths = sorted(folder.glob("*.csv"))
    table = read_table(paths[number % len(paths)], lambda _: ["outdoor_c"], None)
    hours, values = (table.times - table.times[0]) / HOUR_S, table.columns["outdoor_c"]
    wanted = number % 8 * 7 * 24 + np.arange(DAYS * PER_DAY) * TICK_H
    return np.asarray(np.interp(wanted, hours[np.isfinite(values)], values[np.isfinite(values)]))


def trials(numbers: range, data: Path | None) -> dict[str, Iterator[Trial]]:
    def weather(number: int) -> Floats | None:
        return measured_weather(data / "heatpump", number) if data else None

    found: dict[str, Iterator[Trial]] = {
        "heat-pump": (HouseTrial(n, DAYS, weather(n)) for n in numbers),
        "no-sensor": (HouseTrial(n, DAYS, weather(n), sensor=False) for n in numbers),
        "battery": (BatteryTrial(n, DAYS) for n in numbers),
        "commuter": (CarTrial(n, DAYS, commuter(n, DAYS)) for n in numbers),
    }

    def houses(run: str) -> Iterator[Trial]:
        return (HouseTrial(n, DAYS, weather(n), run=run) for n in numbers)

    def cars(run: str) -> Iterator[Trial]:
        # Only a night worker's car is at home while the sun shines.
        return (CarTrial(n, DAYS, commuter(n, DAYS, 12 * (run == "surplus")), run) for n in numbers)

    found |= {f"pump-{run}": houses(run) for run in HouseTrial.RUNS[1:]}
    found |= {f"car-{run}": cars(run) for run in CarTrial.RUNS[1:]}
    if data:
        records = enumerate(drivers(data / "ev" / "sessions.csv", DRIVER_DAYS))
        found["driver"] = (CarTrial(n, DRIVER_DAYS, stays) for n, stays in records)
    return found


def cost(home: Trial) -> str:
    """Return the time of the asset's slowest offer, and the most scratch memory of any."""
    kind: Any = KINDS[str(home.assets["it"]["kind"])]
    plain: Callable[..., object] = kind.forecast_and_offer
    seconds, sizes = [], []

    def watched(*arguments: object) -> object:
        tracemalloc.start()
        plain(*arguments)
        sizes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        started = time.process_time()
        result = plain(*arguments)
        seconds.append(time.process_time() - started)
        return result

    kind.forecast_and_offer = watched
    published(home, 0.95)
    kind.forecast_and_offer = plain
    return f"{1000 * max(seconds):.0f} ms, {max(sizes) / 2**20:.2f} MiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="holds heatpump/*.csv, ev/sessions.csv")
    parser.add_argument("--only", nargs="+", metavar="TRIAL")
    parser.add_argument("--first", type=int, default=8, help="homes 0 to 7 were used in tuning")
    parser.add_argument("--homes", type=int, default=8)
    parser.add_argument("--warmup", type=int, default=WARMUP_DAYS, metavar="DAYS")
    parser.add_argument("--confidence", type=float, default=0.95)
    parser.add_argument("--cost", action="store_true", help="measure time and memory instead")
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.homes)
    for name, homes in trials(numbers, options.data).items():
        if options.only and name not in options.only:
            continue
        if options.cost:
            print(f"{name:12}{cost(next(homes))}")
            continue
        print(f"{name:12}", *(f"{figure:>9}" for figure in FIGURES * 2), " (reduce, increase)")
        total = np.zeros((2, len(FIGURES), 2))
        for number, home in enumerate(homes):
            offers = published(home, options.confidence)
            sums = np.array([tally(home, offers, sign, options.warmup) for sign in (-1, 1)])
            total += sums
            print(f"{number:12}", *map(figures, sums), flush=True)
        print(f"{'all':>12}", *map(figures, total))


if __name__ == "__main__":
    main()
