"""Makes the files that the manual's examples read, from the simulated home."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import NamedTuple

from agent.common.errors import UserError
from agent.demo import habits, weather
from agent.demo.devices import Conditions
from agent.demo.home import BOILER_SETTINGS, PROBE_HEIGHTS, Home
from forecasting.core.calendar import SATURDAY, Calendar
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, TICK_H, TICK_S

METER_DAYS, LOG_DAYS = 120, 16

Row = tuple[int, Mapping[str, float]]


class Sample(NamedTuple):
    name: str
    about: str
    text: str


def make_samples(calendar: Calendar, now_s: float) -> list[Sample]:
    """Return the samples, which all end at the last local midnight."""
    midnight = datetime.fromtimestamp(now_s, calendar.zone).replace(hour=0, minute=0, second=0)
    start_s, log_start_s, end_s = (
        int((midnight - timedelta(days)).timestamp()) for days in (METER_DAYS, LOG_DAYS, 0)
    )
    meter, steps = list(_meter(calendar, start_s, end_s)), range(start_s, end_s, STEP_S)
    draws = [(s, {"draw_kw": _mean_kw(habits.draw_kw, calendar, s, STEP_S)}) for s in steps]
    day_ahead = [(s, {"price_eur_mwh": _price(calendar, s, 5)}) for s in steps[::4]]
    imbalance = [(s, {"price_eur_mwh": _price(calendar, s, 60)}) for s in steps]
    neighbour = [(s, {"power_kw": _mean_kw(_neighbour_kw, calendar, s, STEP_S)}) for s in steps]
    region = [(s, _region_mw(calendar, s)) for s in steps[::4]]
    log = _log(calendar, log_start_s, end_s)
    tables: list[tuple[str, str, Sequence[Row]]] = [
        ("meter.csv", f"{METER_DAYS} days of a home's power, and the outdoor temperature", meter),
        ("draws.csv", "its use of hot water", draws),
        ("neighbour.csv", "another home's power", neighbour),
        ("region.csv", "a region's invented load, and its grid operator's forecast", region),
        ("day-ahead.csv", "invented day-ahead prices", day_ahead),
        ("imbalance.csv", "invented imbalance prices", imbalance),
        ("readings.csv", f"a log of {LOG_DAYS} days from a meter and a hot-water tank", log),
    ]
    return [
        *(Sample(name, about, _csv(calendar, rows)) for name, about, rows in tables),
        Sample("site.toml", "the site's file for that log", _site_file(calendar)),
        Sample("export.csv", "meter.csv as a grid operator exports it", _export(calendar, meter)),
    ]


def write_sample(folder: Path, sample: Sample) -> bool:
    """Write a sample, and return whether it is new. An existing file may be the user's own."""
    path = folder / sample.name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if is_new := not path.exists():
            path.write_text(sample.text, encoding="utf-8")
    except OSError as error:
        cause = f"cannot write {path}: {error.strerror}"
        raise UserError(cause, "name another folder with --samples") from None
    return is_new


def _meter(calendar: Calendar, start_s: int, end_s: int) -> Iterable[Row]:
    """Yield the quarter hours of the household and its heat pump."""
    house = Home(calendar, habits.load_kw, habits.draw_kw).heat_pump
    standard_offset_s = calendar.standard_time().offset_s(0)
    for time_s in range(start_s, end_s, STEP_S):
        outdoor_c = weather.outdoor_c(time_s + standard_offset_s)
        now = Conditions(time_s + calendar.offset_s(time_s), STEP_S / HOUR_S, outdoor_c)
        now.gains_kw = 0.3 + weather.sunshine(time_s + standard_offset_s)
        power_kw = house.step(now) + _mean_kw(habits.load_kw, calendar, time_s, STEP_S)
        yield time_s, {"power_kw": power_kw, "outdoor_c": round(outdoor_c, 1)}


def _log(calendar: Calendar, start_s: int, end_s: int) -> list[Row]:
    """Return the readings of the household's meter and its tank, every five minutes."""
    tank, rows = Home(calendar, habits.load_kw, habits.draw_kw).boiler, list[Row]()
    for time_s in range(start_s, end_s, TICK_S):
        probes = {f"boiler.{name}": value for name, value in tank.probes_c(PROBE_HEIGHTS).items()}
        draw_kw = _mean_kw(habits.draw_kw, calendar, time_s, TICK_S)
        heater_kw = tank.step(Conditions(time_s, TICK_H, draw_kw=draw_kw))
        grid_kw = heater_kw + _mean_kw(habits.load_kw, calendar, time_s, TICK_S)
        rows.append((time_s, {"grid.power_kw": grid_kw, "boiler.power_kw": heater_kw, **probes}))
    return rows


def _mean_kw(
    habit: Callable[[float], float], calendar: Calendar, time_s: int, length_s: int
) -> float:
    local_s = time_s + calendar.offset_s(time_s)
    moments = range(local_s, local_s + length_s, TICK_S)
    return sum(map(habit, moments)) / len(moments)


def _neighbour_kw(local_s: float) -> float:
    """Return the load of a larger household with the same kind of habits, but other days."""
    return 1.3 * habits.load_kw(local_s - 364 * DAY_S)


def _region_mw(calendar: Calendar, time_s: int) -> dict[str, float]:
    """Return a load that follows the working day and the cold, and a forecast that errs by 2%."""
    local_s, random = time_s + calendar.offset_s(time_s), Random(time_s)
    is_workday = datetime.fromtimestamp(time_s, calendar.zone).weekday() < SATURDAY
    awake = max(-math.cos(math.tau * (local_s / DAY_S - 2 / 24)) + 0.5, 0) ** 0.5
    usual_mw = 5200 + (900 + 900 * is_workday) * awake - 50 * weather.outdoor_c(local_s)
    load_mw = round(usual_mw * random.gauss(1, 0.01))
    return {"load_mw": load_mw, "tso_forecast_mw": round(load_mw * random.gauss(1, 0.02))}


def _price(calendar: Calendar, time_s: int, scatter: float) -> float:
    """Return a price that peaks at breakfast and dinner, and falls with the sunshine."""
    local_s = time_s + calendar.offset_s(time_s)
    peaks = 25 * math.cos(2 * math.tau * (local_s / DAY_S - 7 / 24))
    return round(110 + peaks - 90 * weather.sunshine(local_s) + Random(time_s).gauss(0, scatter), 2)


def _csv(calendar: Calendar, rows: Sequence[Row]) -> str:
    lines = [",".join(["time", *rows[0][1]])]
    for time_s, values in rows:
        stamp = datetime.fromtimestamp(time_s, calendar.zone).isoformat()
        lines.append(",".join([stamp, *(f"{round(each, 3):g}" for each in values.values())]))
    return "\n".join(lines) + "\n"


def _export(calendar: Calendar, meter: list[Row]) -> str:
    """Return the meter's energies with local times of their ends, and decimal commas."""
    lines = ["Messzeitpunkt;Verbrauch (kWh)"]
    for time_s, values in meter:
        end = datetime.fromtimestamp(time_s + STEP_S, calendar.zone)
        kwh = f"{values['power_kw'] * STEP_S / HOUR_S:.4f}".replace(".", ",")
        lines.append(f"{end:%d.%m.%Y %H:%M};{kwh}")
    return "\n".join(lines) + "\n"


def _site_file(calendar: Calendar) -> str:
    return f"""# The site of readings.csv. It names no device or broker, as a replay needs neither.
[site]
id = "sample"
timezone = "{calendar.zone}"

[assets.grid]
kind = "grid"

[assets.boiler]
kind = "boiler"
{BOILER_SETTINGS}
"""
