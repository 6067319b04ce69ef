"""Finds the limits that a battery's log shows and its rating plate does not.

A limit is shown where the battery refused: it left a surplus to the grid, or the load to it, again
and again at one level or power. A value that was merely never passed is no limit.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from forecasting.assets.battery import IDLE_KW, Battery
from forecasting.core.arrays import Flags, Floats, State
from forecasting.core.time import STEPS_PER_DAY

UNMET_KW = 0.1  # Less than this at the grid is the error of the battery's control.
SAME_LEVEL, SAME_POWER = 0.021, 0.03  # as shares of the capacity, and of the rated power
LAST_REFUSALS = 12
RECENT_STEPS = 3 * STEPS_PER_DAY  # A limit has not been passed for at least this long.
TAPERS, SLOW_SHARES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5), (0.0, 0.25, 0.5, 0.7)
USUAL_FINAL_TAPER, SOC_GRAIN = 0.05, 0.01  # as shares of the capacity
BULK_BELOW = 0.2  # This far below its ceiling, a battery is taken to charge at its full power.


class BatteryLog(NamedTuple):
    """Consecutive steps, with NaN for gaps."""

    power_kw: Floats
    soc: Floats  # at the step's end, as a share
    grid_kw: Floats
    pv_kw: Floats

    @property
    def is_idle(self) -> Flags:
        return np.abs(self.power_kw) <= IDLE_KW

    @property
    def is_curtailed(self) -> Flags:
        """Return where the PV gave just what the home took, as it must if it may not export."""
        return self.is_idle & (self.pv_kw > UNMET_KW) & (np.abs(self.grid_kw) <= UNMET_KW)


class ShownLimits(NamedTuple):
    """None is a limit that has not been shown. Levels are shares of the capacity."""

    floor: float | None = None
    ceiling: float | None = None
    taper: float | None = None
    slow_share: float | None = None
    charge_kw: float | None = None
    discharge_kw: float | None = None
    inverter_kw: float | None = None

    def lifted_since(self, earlier: "ShownLimits") -> Iterator[float]:
        """Yield the earlier floor and ceiling, if they hold no longer."""
        if earlier.floor and (self.floor or 0) < earlier.floor - SAME_LEVEL:
            yield earlier.floor
        if earlier.ceiling and (self.ceiling or 1) > earlier.ceiling + SAME_LEVEL:
            yield earlier.ceiling

    def apply(self, battery: Battery) -> Battery:
        """Return the battery within these limits, but for the floor, which may be a setting."""
        return replace(
            battery,
            ceiling=min(self.ceiling or 1.0, battery.ceiling),
            taper=self.taper or battery.taper,
            slow_share=self.slow_share or battery.slow_share,
            charge_kw=min(self.charge_kw or np.inf, battery.charge_kw),
            discharge_kw=min(self.discharge_kw or np.inf, battery.discharge_kw),
            inverter_kw=min(self.inverter_kw or np.inf, battery.inverter_kw),
        )


class FinalTaper:
    """Learns from single readings how near to full the cells still take full power.

    Most cells slow down in their last few per cent, which is over too soon to show in quarter
    hours. So that is assumed, until fast charging near the top shows the taper to be shorter.
    """

    def __init__(self, charge_kw: float) -> None:
        self.charge_kw = charge_kw
        self.share = self._least_today = USUAL_FINAL_TAPER

    def observe(self, power_kw: float, soc: float) -> None:
        if power_kw > IDLE_KW:
            longest = (1 - soc + SOC_GRAIN) * self.charge_kw / power_kw
            self._least_today = min(self._least_today, round(longest, 4))

    def close_day(self) -> None:
        """Follow the day's evidence. A day without any says little, since it may have been dull."""
        rate = 0.25 if self._least_today < USUAL_FINAL_TAPER else 0.02
        self.share += rate * (self._least_today - self.share)
        self._least_today = USUAL_FINAL_TAPER

    def state(self) -> State:
        return {"share": self.share, "least_today": self._least_today}

    def restore(self, state: State) -> None:
        self.share, self._least_today = state["share"], state["least_today"]


def find_limits(log: BatteryLog, rated: Battery, known: ShownLimits) -> ShownLimits:
    """Return the limits in the log. A known one stays until it is passed, even for a season."""
    power_kw, soc, grid_kw, pv_kw = log
    charges, discharges = power_kw > IDLE_KW, power_kw < -IDLE_KW
    imports, exports = grid_kw > UNMET_KW, grid_kw < -UNMET_KW

    def level(levels: Floats, moves: Flags, refuses: Flags, before: float | None) -> float | None:
        # It stops where it moved until a step ago, and then refuses for two steps. A single day
        # may pass the level, as when the cells are balanced.
        stops = refuses & _later(refuses, 1) & (_later(moves, -1) | _later(moves, -2))
        reached = np.where(moves | stops, levels, np.nan)
        return _limit(reached, stops & ~_later(stops, -1), SAME_LEVEL, before, 2, spared_days=1)

    depth = level(1 - soc, discharges, log.is_idle & imports, _complement(known.floor))
    ceiling = level(soc, charges, log.is_idle & exports | log.is_curtailed, known.ceiling)
    has_stock = soc > max(_complement(depth) or 0, rated.reserve_kwh / rated.capacity_kwh) + 0.05
    has_room = soc < (ceiling or 1) - BULK_BELOW
    same_kw, is_dark = SAME_POWER * rated.max_kw, ~(pv_kw > UNMET_KW)
    falls_short = discharges & imports & has_stock
    charge_kw = _limit(power_kw, charges & exports & has_room, same_kw, known.charge_kw)
    discharge_kw = _limit(-power_kw, falls_short & is_dark, same_kw, known.discharge_kw)
    found = ShownLimits(
        floor=_complement(depth),
        ceiling=ceiling if ceiling and ceiling < 1 - SAME_LEVEL else None,
        charge_kw=charge_kw if charge_kw and charge_kw < rated.charge_kw - same_kw else None,
        discharge_kw=discharge_kw
        if discharge_kw and discharge_kw < rated.discharge_kw - same_kw
        else None,
    )
    battery = found.apply(rated)
    taper, slow_share = _taper(log, battery, (known.taper or 0.0, known.slow_share or 0.0))
    return found._replace(
        taper=taper or None,
        slow_share=slow_share or None,
        inverter_kw=_inverter_kw(log, battery, has_stock, known.inverter_kw),
    )


def _limit(
    values: Floats,
    refusals: Flags,
    tolerance: float,
    known: float | None,
    needed: int = 3,
    spared_days: int = 0,
) -> float | None:
    """Return the lowest value at which enough late refusals agree, if not passed since."""
    steps = np.flatnonzero(refusals & np.isfinite(values))[-LAST_REFUSALS:]
    recent = max(len(values) - RECENT_STEPS, 0)

    def stands(limit: float, since: int) -> bool:
        passed = np.flatnonzero(values[since:] > limit + tolerance)
        return not len(passed) or passed[-1] - passed[0] < spared_days * STEPS_PER_DAY / 2

    for value in np.sort(values[steps]):
        agreeing = steps[np.abs(values[steps] - value) <= tolerance / 2][-needed:]
        if len(agreeing) == needed and stands(value, min(agreeing[0], recent)):
            return round(float(np.sort(values[agreeing])[(needed - 1) // 2]), 3)
    return known if known is not None and stands(known, recent) else None


def _inverter_kw(
    log: BatteryLog, battery: Battery, has_stock: Flags, known: float | None
) -> float | None:
    """Return the limit of an inverter that the PV shares, or None if nothing shows one.

    A flat top of the PV alone does not, since an array's own inverter makes one too.
    """
    power_kw, _, grid_kw, pv_kw = log
    given_kw, same_kw = pv_kw - power_kw, SAME_POWER * battery.max_kw
    is_sunny = pv_kw > UNMET_KW
    if not (given_kw > 0).any():
        return known
    is_at_top = given_kw > np.nanmax(given_kw) - same_kw
    # Either the load went unmet although the battery had more to give, or the PV passed the
    # limit by just what the battery took.
    is_short = (grid_kw > UNMET_KW) & has_stock & (power_kw > same_kw - battery.discharge_kw)
    is_short &= is_sunny & is_at_top
    is_absorbed = is_at_top & (power_kw > 2 * same_kw)
    return _limit(given_kw, is_short | is_absorbed, same_kw, known)


def _taper(log: BatteryLog, battery: Battery, known: tuple[float, float]) -> tuple[float, float]:
    """Return the taper and the slow share that best explain the charging near the ceiling."""
    before = np.append(np.nan, log.soc[:-1])
    counts = (before > battery.ceiling - TAPERS[-1]) & (log.power_kw > IDLE_KW)
    # A step in which it stopped shows where it stops, and not how fast it charges.
    counts &= np.isfinite(log.grid_kw) & _later(log.power_kw > IDLE_KW, 1)
    power_kw, content_kwh = log.power_kw[counts], before[counts] * battery.capacity_kwh
    wanted_kw = power_kw + np.maximum(-log.grid_kw[counts], 0)

    def cost(shape: tuple[float, float]) -> float:
        most_kw = replace(battery, taper=shape[0], slow_share=shape[1]).most_in_kw(content_kwh)
        error = np.abs(np.minimum(wanted_kw, most_kw) - power_kw).sum() / battery.charge_kw
        return float(error) + (shape != known)  # A change must save a step at full power.

    return min([(0.0, 0.0), *product(TAPERS, SLOW_SHARES)], key=cost)


def _later(flags: Flags, steps: int) -> Flags:
    """Return, for each step, the flag of so many steps later."""
    return np.pad(flags, abs(steps))[abs(steps) + steps :][: len(flags)]


def _complement(share: float | None) -> float | None:
    return None if share is None else round(1 - share, 3)
