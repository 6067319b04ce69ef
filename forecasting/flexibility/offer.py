"""What an asset of any kind offers, and the best windows in which to take it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.core.model import Forecast
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

LONGEST_HOLD_S = DAY_S
OVERHANG_STEPS = LONGEST_HOLD_S // STEP_S  # how far past the last offer a forecast must reach
WINDOWS_EACH_WAY = 3
# Nobody buys a trickle, nor power that may not be there.
SHORTEST_WINDOW_S, LONGEST_WINDOW_S = 1800, DAY_S // 2
SMALLEST_WINDOW_KWH, SMALLEST_WINDOW_KW, SMALLEST_FIRM_KW = 0.2, 0.25, 0.1
# A window may end after one of these times, since a long hold thins out the hours that matter.
SHORTER_HOLDS_S = (HOUR_S, 2 * HOUR_S, 4 * HOUR_S, 8 * HOUR_S, LONGEST_WINDOW_S)

Direction = Literal["reduce", "increase"]


@dataclass(frozen=True)
class Shift:
    """What an activation in one direction could do, for a start at each step."""

    hold_s: Floats
    power_kw: Floats
    firm_kw: Floats
    rebound_kwh: Floats  # taken, or saved, afterwards
    recovery_s: Floats  # how long that takes
    # The scenarios' quantiles that the steering chooses from, x steps.
    hold_spread_s: Floats | None = None
    firm_spread_kw: Floats | None = None
    shorter: tuple["Shift", ...] = ()  # the same starts, with holds cut to SHORTER_HOLDS_S

    def map(self, change: Callable[["Shift"], "Shift"]) -> "Shift":
        """Return the shift with the same change made to it and to its shorter versions."""
        return replace(change(self), shorter=tuple(map(change, self.shorter)))


@dataclass(frozen=True)
class Storage:
    capacity_kwh: float
    content_kwh: float | None
    max_power_kw: float
    usage_kw: Floats
    min_kwh: float = 0.0
    loss_kw: float = 0.0
    efficiency: float = 1.0


@dataclass(frozen=True)
class ControlMode:
    """How an asset is found to be run."""

    name: str = "unknown"  # one word, such as "timer"
    description: str = ""  # for people, such as "heats from 22:00 to 06:00"
    certainty: float = 0.0  # from 0 to 1


@dataclass(frozen=True)
class Offer:
    baseline_kw: Floats
    reduce: Shift
    increase: Shift
    storage: Storage | None
    # "configured" where the holds come from set limits, because the asset's state is not measured.
    basis: Literal["measured", "configured"] = "measured"
    planned: Forecast | None = None  # its power, where a simulation has carried out activations
    mode: ControlMode = ControlMode()
    # By step, what is left of a limit on the time for which it may pause in 24 hours.
    daily_pause_s: Floats | None = None

    @classmethod
    def empty(cls, baseline_kw: Floats, storage: Storage | None = None) -> "Offer":
        """Return an offer that promises nothing, for an asset whose state is unknown."""
        nothing = Shift(*np.zeros((5, len(baseline_kw))))
        return cls(baseline_kw, nothing, nothing, storage)


@dataclass(frozen=True)
class Window:
    """An activation that is worth taking. Its times count from the offer's start."""

    direction: Direction
    start_s: int
    end_s: int
    power_kw: float
    firm_kw: float
    shift_kwh: float
    rebound_kwh: float
    recovered_s: int
    value: float | None  # of buying the energy in the cheaper hours, where prices are known


def windows(offer: Offer, step_s: int, prices: Floats | None = None) -> list[Window]:
    """Return the best few windows, of which none overlaps another of its direction.

    Each is a step's hold or its first hours, and all fit the asset's daily limit together.
    Those of known value come first, the most valuable leading. The rest follow in order of time.
    """
    found = _best("reduce", offer.reduce, step_s, prices, offer.daily_pause_s)
    found += _best("increase", offer.increase, step_s, prices)
    return sorted(found, key=lambda window: (-(window.value or 0), window.start_s))


def _best(
    direction: Direction,
    shift: Shift,
    step_s: int,
    prices: Floats | None,
    daily_s: Floats | None = None,
) -> list[Window]:
    starts = np.tile(step_s * np.arange(len(shift.hold_s)), 1 + len(shift.shorter))
    shift = _end_to_end(shift, *shift.shorter)
    ends = starts + shift.hold_s
    recovered = ends + shift.recovery_s
    energy = shift.power_kw * shift.hold_s / HOUR_S
    value = np.full(len(starts), np.nan)
    if prices is not None:
        during = _mean_price(prices, step_s, starts, ends)
        after = _mean_price(prices, step_s, ends, np.maximum(recovered, ends + step_s))
        value = (energy * during - shift.rebound_kwh * after) * (1 if direction == "reduce" else -1)
        value = value.round(4)
    # Much energy in a short time, and firmly, is worth more than a trickle.
    merit = (shift.power_kw + shift.firm_kw) * shift.hold_s / np.sqrt(shift.hold_s + 2 * HOUR_S)
    free = (shift.hold_s >= SHORTEST_WINDOW_S) & (shift.hold_s <= LONGEST_WINDOW_S)
    free &= (shift.power_kw >= SMALLEST_WINDOW_KW) & (shift.firm_kw >= SMALLEST_FIRM_KW)
    free &= (energy >= SMALLEST_WINDOW_KWH) & ~(value < 0)
    left_s = np.full(len(starts), np.inf) if daily_s is None else daily_s[starts // step_s]
    free &= starts > 0  # The first step has already begun.
    chosen: list[Window] = []
    while free.any() and len(chosen) < WINDOWS_EACH_WAY:
        paying = free & (value > 0)
        at = int(np.argmax(np.where(paying, value, 0) if paying.any() else merit * free))
        chosen.append(
            Window(
                direction,
                start_s=int(starts[at]),
                end_s=int(ends[at]),
                power_kw=float(shift.power_kw[at]),
                firm_kw=float(shift.firm_kw[at]),
                shift_kwh=float(energy[at]),
                rebound_kwh=float(shift.rebound_kwh[at]),
                recovered_s=int(recovered[at]),
                value=None if np.isnan(value[at]) else float(value[at]) + 0.0,
            )
        )
        free &= (recovered <= starts[at]) | (starts >= recovered[at])
        shares_a_day = (starts < ends[at] + DAY_S) & (ends > starts[at] - DAY_S)
        left_s = np.where(shares_a_day, np.minimum(left_s, left_s[at]) - shift.hold_s[at], left_s)
        free &= shift.hold_s <= left_s
    return chosen


def _end_to_end(*shifts: Shift) -> Shift:
    """Return one shift that lists the activations of all of these."""
    rows = [(s.hold_s, s.power_kw, s.firm_kw, s.rebound_kwh, s.recovery_s) for s in shifts]
    return Shift(*np.hstack(rows))


def integrate(values: Floats, step_s: int, starts: Floats | Ints, ends: Floats) -> Floats:
    """Return values times seconds, summed over spans that may begin and end within a step."""
    edges = step_s * np.arange(len(values) + 1)
    sums = np.concatenate([[0], values.cumsum() * step_s])
    return np.asarray(np.interp(ends, edges, sums) - np.interp(starts, edges, sums))


def _mean_price(prices: Floats, step_s: int, starts: Floats | Ints, ends: Floats) -> Floats:
    """Return each span's mean price, or NaN unless prices are known for nearly all of it."""
    known_s = integrate(np.isfinite(prices).astype(float), step_s, starts, ends)
    known_s[known_s <= 0.9 * (ends - starts)] = np.nan
    return integrate(np.nan_to_num(prices), step_s, starts, ends) / known_s
