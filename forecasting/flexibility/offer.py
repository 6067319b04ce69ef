"""What an asset can offer, whatever its kind."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from forecasting.arrays import DAY_S, HOUR_S, Floats

LONGEST_HOLD_S = DAY_S
WINDOWS_EACH_WAY = 3
SHORTEST_WINDOW_S = 1800
SMALLEST_WINDOW_KWH = 0.2

Direction = Literal["reduce", "increase"]


@dataclass(frozen=True)
class Shift:
    """For an activation at each step."""

    hold_s: Floats
    power_kw: Floats
    firm_kw: Floats
    rebound_kwh: Floats  # taken, or saved, afterwards
    recovery_s: Floats  # how long that takes

    @classmethod
    def none(cls, steps: int) -> "Shift":
        return cls(*np.zeros((5, steps)))


@dataclass(frozen=True)
class Storage:
    capacity_kwh: float
    content_kwh: float | None
    min_kwh: float
    loss_kw: float
    max_power_kw: float
    efficiency: float
    usage_kw: Floats


@dataclass(frozen=True)
class Offer:
    baseline_kw: Floats
    reduce: Shift
    increase: Shift
    storage: Storage | None
    # "configured" where the holds come from set limits, because the asset's state is not measured.
    basis: Literal["measured", "configured"] = "measured"


@dataclass(frozen=True)
class Window:
    """Times count from the offer's start."""

    direction: Direction
    start_s: int
    end_s: int
    power_kw: float
    shift_kwh: float
    rebound_kwh: float
    recovered_s: int


def windows(offer: Offer, step_s: int, prices: Floats | None = None) -> list[Window]:
    """The offers that move most energy, none overlapping another of its direction."""
    found = _best("reduce", offer.reduce, step_s) + _best("increase", offer.increase, step_s)
    return sorted(found, key=lambda window: window.start_s)


def _best(direction: Direction, shift: Shift, step_s: int) -> list[Window]:
    starts = step_s * np.arange(len(shift.hold_s))
    ends = starts + shift.hold_s
    recovered = ends + shift.recovery_s
    energy = shift.power_kw * shift.hold_s / HOUR_S
    free = (shift.hold_s >= SHORTEST_WINDOW_S) & (energy >= SMALLEST_WINDOW_KWH)
    free[0] = False  # that step has already begun
    chosen: list[Window] = []
    while free.any() and len(chosen) < WINDOWS_EACH_WAY:
        at = int(np.argmax(energy * free))
        chosen.append(
            Window(
                direction,
                start_s=int(starts[at]),
                end_s=int(ends[at]),
                power_kw=float(shift.power_kw[at]),
                shift_kwh=float(energy[at]),
                rebound_kwh=float(shift.rebound_kwh[at]),
                recovered_s=int(recovered[at]),
            )
        )
        free &= (recovered <= starts[at]) | (starts >= recovered[at])
    return chosen
