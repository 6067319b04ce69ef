"""Scores the offers and the estimate of draw in hindsight: `python -m benchmarks.offers [DATA]`.

The agent sees only each home's log. docs/offer-trials.md explains the figures.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from agent.common.contract.site import Flexibility, Measurement, Message
from benchmarks import habits, logs
from benchmarks.draw import PER_HOUR, balance_kwh, draw_errors, estimated_kwh
from benchmarks.habits import PER_DAY
from benchmarks.hindsight import EVERY_S, BatteryTrial, CarTrial, HouseTrial, TankTrial, Trial
from benchmarks.logs import LoggedAsset
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP

LAST_DAYS = 4  # An offer reaches two days ahead, and a hold and its aftermath last a day each.
DRIVER_DAYS = 84  # Real drivers plug in on few days, so their logs are longer.
PROBES = ((0.2, 0.7), (0.15, 0.5, 0.85), (0.1, 0.35, 0.6, 0.9))
SHORT_LOG_WARMUP_DAYS = 8
TAKEN = 48  # This many are taken from each message, half of them in its first six hours.
FIGURES = ("offers", "kept", "size", "firm_kept", "firm_size", "bias")
DRAW_FIGURES = ("hourly", "plain", "daily", "plain")

Judged = Trial | LoggedAsset


def published(home: Trial, confidence: float) -> list[Message]:
    """Return what an agent publishes for the home, up to the last offer that can be judged."""
    end_s = home.start_s + _judged_ticks(home) * TICK_S

    def is_early(message: Message) -> bool:
        payload = message.payload
        return not isinstance(payload, Measurement) or payload.start.timestamp() < end_s

    return list(takewhile(is_early, home.messages(confidence=confidence)))


def offers_of(messages: list[Message], asset: str) -> list[Flexibility]:
    payloads = (each.payload for each in messages if each.topic.endswith(f"/{asset}"))
    return [each for each in payloads if isinstance(each, Flexibility)]


def _judged_ticks(home: Judged) -> int:
    return len(home.log["it.power_kw"]) - LAST_DAYS * PER_DAY


def _judged(
    home: Judged, offers: list[Flexibility], warmup_days: int
) -> Iterator[tuple[int, Flexibility]]:
    """Yield the offers that count, each after its first tick."""
    for offer in offers:
        first = int(offer.start.timestamp() - home.start_s) // TICK_S
        if warmup_days * PER_DAY <= first < _judged_ticks(home):
            yield first, offer


def tally(home: Judged, offers: list[Flexibility], sign: int, warmup_days: int) -> Floats:
    """Take offers at random, and return the numerator and denominator of each of FIGURES."""
    random, taken = np.random.default_rng(0), []
    for first, offer in _judged(home, offers, warmup_days):
        shift = offer.increase if sign > 0 else offer.reduce
        for step in random.integers(0, [24, HORIZON_STEPS] * (TAKEN // 2)):
            promised = shift.hold_s[step] // TICK_S, shift.power_kw[step], shift.firm_kw[step]
            taken.append((first + step * TICKS_PER_STEP, *promised))
    starts, holds, power_kw, firm_kw = np.array(taken).T
    possible = home.longest(sign, starts.astype(int))

    def moved(lengths: Floats) -> Floats:
        pairs = zip(starts.astype(int).tolist(), lengths.astype(int).tolist(), strict=True)
        return np.array([home.moved_kw(sign, at, ticks) if ticks else 0.0 for at, ticks in pairs])

    moved_kw, is_tried = moved(holds), (holds > 0) & np.isfinite(possible)
    kept, possible_ticks = is_tried & (holds <= possible), np.nan_to_num(possible).astype(float)
    # Time in which there was nothing to move is no part of what hindsight could have sold.
    gains = moved(possible_ticks) > 0.05
    logged_ticks, moved_kw = holds * np.isfinite(moved_kw), np.nan_to_num(moved_kw)
    is_firm = (firm_kw > 0) & (logged_ticks > 0)
    firm_kept = is_firm & (firm_kw <= moved_kw + 0.001)
    return np.array(
        [
            (np.count_nonzero(logged_ticks), 1),
            (kept.sum(), is_tried.sum()),
            (holds @ (kept & gains), possible_ticks @ gains),
            (firm_kept.sum(), is_firm.sum()),
            ((firm_kw * holds) @ firm_kept, moved_kw @ holds),
            (power_kw @ logged_ticks, moved_kw @ holds),
        ]
    )


def baseline_errors(home: Judged, offers: list[Flexibility], warmup_days: int) -> Floats:
    """Return the squared errors of the hourly baseline, and of each hour's mean over last week."""
    power_kw, squares = home.log["it.power_kw"], np.zeros(2)
    for first, offer in _judged(home, offers, max(warmup_days, 7)):
        days = power_kw[first - 7 * PER_DAY : first + 2 * PER_DAY].reshape(9, 24, -1).mean(axis=2)
        usual_kw = np.ma.masked_invalid(days[:7]).mean(axis=0).filled(np.nan)
        baseline_kw = np.reshape(offer.baseline_kw, (2, 24, HOUR_S // STEP_S)).mean(axis=2)
        errors = np.array([baseline_kw - days[7:], usual_kw - days[7:]])
        squares += (errors[:, np.isfinite(errors).all(axis=0)] ** 2).sum(axis=1)
    return squares


def score(home: Judged, offers: list[Flexibility], warmup_days: int) -> Floats:
    """Return the numerators and denominators of the baseline's error and of both directions."""
    tallies = (tally(home, offers, sign, warmup_days) for sign in (-1, 1))
    return np.vstack([baseline_errors(home, offers, warmup_days), *tallies])


def simulated(data: Path | None, days: int) -> dict[str, Callable[[int], Trial]]:
    """Return what builds the home of a given number, for each kind of asset and way to run it."""

    def tank(run: str, number: int) -> Trial:
        draw_kwh = habits.measured_draws_kwh(data / "water", number, days) if data else None
        heights = PROBES[number // 2 % len(PROBES)]
        return TankTrial(number, days, run=run, draw_kwh=draw_kwh, heights=heights)

    def house(run: str, number: int) -> Trial:
        outdoor_c = habits.measured_winter_c(data / "heatpump", number, days) if data else None
        return HouseTrial(number, days, outdoor_c, sensor=run != "no-sensor", run=run)

    def battery(run: str, number: int) -> Trial:
        return BatteryTrial(number, days, run=run)

    def car(run: str, number: int) -> Trial:
        if data and run == "driver":
            records = habits.drivers(data / "ev" / "sessions.csv", DRIVER_DAYS)
            return CarTrial(number, DRIVER_DAYS, records[number % len(records)], "at-once")
        # Only a night worker's car is at home while the sun shines.
        return CarTrial(number, days, habits.commuter(number, days, 12 * (run == "surplus")), run)

    kinds = [
        ("tank", tank, TankTrial.RUNS),
        ("battery", battery, BatteryTrial.RUNS),
        ("pump", house, (*HouseTrial.RUNS, "no-sensor")),
        ("car", car, (*CarTrial.RUNS, *["driver"] * bool(data))),
    ]
    return {f"{kind}-{run}": partial(build, run) for kind, build, runs in kinds for run in runs}


def run_simulated(options: argparse.Namespace) -> dict[str, Floats]:
    """Print the offers' figures of the simulated homes, and return the tanks' errors of draw."""
    draws: dict[str, Floats] = {}
    for place, (name, build) in enumerate(simulated(options.data, options.days).items()):
        if not name.startswith(tuple(options.only)):
            continue
        scores = []
        # Steps of three alternate the bits by which a house's number chooses its kind.
        for number in options.seed + 100 * place + 3 * np.arange(options.homes):
            home = build(int(number))
            messages = published(home, options.confidence)
            offers = offers_of(messages, "it")
            scores.append(score(home, offers, options.warmup))
            print_offers(f"  {number}", scores[-1], offers[-1].controller)
            if isinstance(home, TankTrial):
                true_kwh = home.true_draw_kw.reshape(-1, PER_HOUR).mean(axis=1)
                true_kwh[: 24 * options.warmup] = np.nan
                agent_kwh = estimated_kwh(messages, "it", home.start_s, len(true_kwh))
                plain_kwh = balance_kwh(home.log, "it", home.assets["it"])
                draws[name] = draws.get(name, 0) + draw_errors(true_kwh, agent_kwh, plain_kwh)
        print_offers(name, np.sum(scores, axis=0))
    return draws | ({"all simulated": np.sum(list(draws.values()), axis=0)} if draws else {})


def run_measured(folder: Path, warmup_days: int) -> None:
    """Print the figures of each flexible asset of a measured home."""
    messages = logs.replayed(folder, EVERY_S)
    for name in logs.plates(folder):
        if offers := offers_of(messages, name):
            asset = LoggedAsset(folder, name, LAST_DAYS)
            is_short = _judged_ticks(asset) < 2 * warmup_days * PER_DAY
            figures = score(asset, offers, SHORT_LOG_WARMUP_DAYS if is_short else warmup_days)
            print_offers(f"{folder.name} {name}", figures, offers[-1].controller)


def logged_draw_errors(folder: Path) -> Floats:
    """Return the errors of draw for a tank whose true draw is in truth.csv."""
    start_s, log = logs.read_ticks(folder / "readings.csv")
    true_kw = logs.read_ticks(folder / "truth.csv")[1]["draw_kw"]
    true_kwh = true_kw.reshape(-1, PER_HOUR).mean(axis=1)
    ((name, plate),) = logs.plates(folder).items()
    agent_kwh = estimated_kwh(logs.replayed(folder, 30 * DAY_S), name, start_s, len(true_kwh))
    return draw_errors(true_kwh, agent_kwh, balance_kwh(log, name, plate))


def print_offers(title: str, sums: Floats, controller: str = "") -> None:
    cells = [f"{top / bottom:9.3f}" if bottom else f"{'-':>9}" for top, bottom in sums]
    cells[0] = f"{np.sqrt(sums[0, 0] / sums[0, 1]):9.3f}"
    for count in (1, 1 + len(FIGURES)):
        cells[count] = f"{sums[count, 0]:9.0f}"
    print(f"{title:26}", *cells, "", controller, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    folders = "holds water/, heatpump/, ev/sessions.csv, homes/ and tanks/"
    parser.add_argument("data", nargs="?", type=Path, help=folders)
    starts = "of trials' names, such as tank or car-timer; also homes and logged-tanks"
    parser.add_argument("--only", nargs="+", default=[""], metavar="START", help=starts)
    parser.add_argument("--homes", type=int, default=2, help="for each way; up to 30 s each")
    parser.add_argument("--seed", type=int, default=5000, help="homes up to 20 were tuned on")
    parser.add_argument("--days", type=int, default=39, help="of which the last four only judge")
    parser.add_argument("--warmup", type=int, default=14, metavar="DAYS")
    parser.add_argument("--confidence", type=float, default=0.95, help="in the simulated homes")
    options = parser.parse_args()
    if options.homes < 1 or options.days <= options.warmup + LAST_DAYS:
        parser.error(f"it needs a home, and more --days than --warmup and {LAST_DAYS}")

    def folders_in(group: str, name: str) -> list[Path]:
        is_wanted = options.data and name.startswith(tuple(options.only))
        return (
            [p.parent for p in sorted(options.data.glob(f"{group}/*/site.toml"))]
            if is_wanted
            else []
        )

    print(f"{'':37}{'reduce':60}increase")
    print(f"{'':26}", *(f"{name:>9}" for name in ("baseline", *FIGURES * 2)), " controller")
    draws = run_simulated(options)
    for folder in folders_in("homes", "homes"):
        run_measured(folder, options.warmup)
    draws |= {each.name: logged_draw_errors(each) for each in folders_in("tanks", "logged-tanks")}
    if draws:
        print(f"\n{'error of draw':26}", *(f"{name:>9}" for name in DRAW_FIGURES))
    for name, sums in draws.items():
        print(f"{name:26}", *(f"{top / bottom:9.3f}" for top, bottom in sums))


if __name__ == "__main__":
    main()
