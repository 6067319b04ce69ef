"""How long a heat pump can pause or boost before the rooms leave their band, then or afterwards.

The building is linear, so an activation adds its own effect to what the rooms would have done.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.assets.building import Building, relative_cop
from forecasting.core.arrays import Flags, Floats
from forecasting.core.time import STEP_H
from forecasting.flexibility.offer import OVERHANG_STEPS
from forecasting.flexibility.scenarios import deviates, stratified_uniform

PRESENT_FADES_H = 6.0  # how long the rooms remember their present temperature
LEAST_SPREAD_K = 0.1
NOTICEABLE_K_H = 0.1  # People notice this many kelvin hours outside the band.
# Holds of these lengths in steps are tried, and those between them are interpolated.
HOLDS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 32, 42, 56, 74, OVERHANG_STEPS])
# A floor goes on warming or cooling the rooms for hours after a hold. They are looked at so many
# steps after its end, and each look stands for a span of steps.
LOOKS, SPANS = np.array([0, 2, 5, 9, 14]), np.array([0, 3, 3, 5, 5])
AFTERMATH_STEPS = int(SPANS.sum())
# The learnt response is multiplied by factors over this range, for wind and its own error.
RESPONSE_FACTORS = (0.8, 1.2)


@dataclass(frozen=True)
class Rooms:
    """The rooms and their band. The arrays are by step, and reach OVERHANG_STEPS past the offer."""

    building: Building
    indoor_c: float
    outdoor_c: Floats
    usual_c: Floats
    spread_k: Floats
    lowest_c: Floats
    highest_c: Floats


def comfortable_steps(
    rooms: Rooms,
    sign: int,
    moved_kw: Floats,
    undone_kw: Floats,
    unusual_kw: Floats | None,
    starts: int,
    most: int,
) -> Floats:
    """Return for how many steps an activation would go unnoticed, as scenarios x starts.

    The powers are scenarios x steps. `undone_kw` is by how much its controller would work against
    a hold that has ended, and `unusual_kw` what prices or the sun add to each hour's usual power.
    """
    count, holds = len(moved_kw), _Holds(rooms.building, most)
    lift_per_kw = relative_cop(rooms.outdoor_c) / rooms.building.kw_per_k
    factors = np.interp(stratified_uniform(count, 0.7548776662), (0, 1), RESPONSE_FACTORS)
    # Left alone, the rooms go from where they are to somewhere in their usual spread.
    present = np.exp(-np.arange(len(rooms.usual_c)) * STEP_H / PRESENT_FADES_H)
    expected_c = rooms.usual_c + (rooms.indoor_c - rooms.usual_c[0]) * present
    spread_k = np.maximum(rooms.spread_k, LEAST_SPREAD_K) * np.sqrt(1 - present**8)
    places = deviates(count, 0.4142135624)
    # Its thermostat evens out within hours what it was made to take or to leave.
    response = rooms.building.response(OVERHANG_STEPS) * present[:OVERHANG_STEPS]
    edge_c = rooms.highest_c if sign > 0 else rooms.lowest_c
    longest = np.empty((count, starts))
    for number, (moved, undone) in enumerate(zip(moved_kw, undone_kw, strict=True)):
        margin_k = (sign * (edge_c - expected_c) + places[number] * spread_k)[1:]
        if unusual_kw is not None:
            warmer_k = np.convolve(unusual_kw[number] * lift_per_kw, response)
            margin_k -= sign * warmer_k[: len(margin_k)]
        per_kw = lift_per_kw * factors[number]
        longest[number] = holds.longest(moved * per_kw, undone * per_kw, margin_k, starts)
    return longest


def longest_in_hindsight(
    building: Building, margin_k: Floats, moved_kw: Floats, undone_kw: Floats, outdoor_c: Floats
) -> Floats:
    """Return for how many steps from each start an activation would have gone unnoticed.

    `margin_k` is how far inside their band the rooms were at each step's end. What a gap hides
    counts as comfortable, and a hold that nothing ends is infinite.
    """
    per_kw = relative_cop(outdoor_c) / building.kw_per_k
    moved, undone = (np.nan_to_num(each * per_kw) for each in (moved_kw, undone_kw))
    margin_k = np.nan_to_num(margin_k, nan=np.inf)
    return _Holds(building, OVERHANG_STEPS).longest(moved, undone, margin_k, len(moved))


def through_bars(margin_k: Floats, is_fed: Flags) -> Floats:
    """Return the margin, lowered to the least one in a bar that follows, when it cannot reheat."""
    barred_k = np.append(np.where(is_fed, np.inf, margin_k), np.full(AFTERMATH_STEPS, np.inf))
    least_k = np.fmin.reduce(sliding_window_view(barred_k, AFTERMATH_STEPS + 1), axis=1)
    return np.asarray(np.minimum(margin_k, least_k))


class _Holds:
    """Tries holds of up to `most` steps on a building."""

    def __init__(self, building: Building, most: int) -> None:
        self._lengths = np.append(0, HOLDS[: HOLDS.searchsorted(most) + 1])
        ends = self._lengths[1:].repeat(len(LOOKS))
        self._looks = ends - 1 + np.resize(LOOKS, len(ends))  # the steps at whose ends they lie
        steps = np.arange(self._looks[-1] + 1)[:, None]
        # This is the effect of a kelvin of lift in each step on the rooms at each look.
        since = self._looks - steps
        effects = building.response(len(steps))[np.maximum(since, 0)] * (since >= 0)
        self._during, self._after = effects * (steps < ends), effects * (steps >= ends)
        # Each look counts for this long in each hold. The trapezoidal rule sums up the hold itself.
        gaps, ones = np.diff(self._lengths)[:, None], np.ones((len(self._lengths) - 1,) * 2)
        spans = np.kron(np.eye(len(gaps)), SPANS[:, None])
        spans[:: len(LOOKS)] = (np.triu(ones) * gaps + np.triu(ones, 1) * np.roll(gaps, -1)) / 2
        self._hours = np.pad(spans * STEP_H, ((0, 0), (1, 0)))

    def longest(self, moved: Floats, undone: Floats, margin_k: Floats, starts: int) -> Floats:
        """Return the longest from each start, in steps and parts of one. Powers are lifts."""
        rows = np.arange(starts)
        ahead = rows[:, None] + np.arange(len(self._during))
        padding = np.zeros(len(self._during))
        change_k = np.append(moved, padding)[ahead] @ self._during
        if undone.any():
            change_k -= np.append(undone, padding)[ahead] @ self._after
        margin_k = np.append(np.maximum(margin_k, 0), padding + np.inf)
        change_k -= margin_k[rows[:, None] + self._looks]
        felt_k_h = np.maximum(change_k, 0, out=change_k) @ self._hours
        first = (felt_k_h > NOTICEABLE_K_H).argmax(axis=1)
        below, above = felt_k_h[rows, first - 1], felt_k_h[rows, first]
        part = (NOTICEABLE_K_H - below) / np.maximum(above - below, 1e-9)
        found = (1 - part) * self._lengths[first - 1] + part * self._lengths[first]
        return np.where(first > 0, found, np.inf)
