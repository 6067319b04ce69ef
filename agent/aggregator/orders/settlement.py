"""Works out what an order delivered, against the frozen baselines and against a market's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agent.aggregator.orders.requests import period
from agent.aggregator.orders.state import OrderState, Outcome, Turn, rounded
from agent.aggregator.resources import SIGNS
from agent.common.contract.pool import BaselineMethod, MarketSettlement
from agent.common.contract.site import Delivery
from forecasting.core.arrays import Floats, from_plain
from forecasting.core.calendar import SATURDAY, SUNDAY, Calendar, plain_weekday
from forecasting.core.time import DAY_S, HOUR_S, STEP_H, STEP_S, STEPS_PER_DAY
from forecasting.pool.baselines import BL01_DAYS, Meter, bl01_delivery_kw, caiso_delivery_kw

LEAST_COVERAGE = 0.9  # A site counts as measured if this share of its turn was.


class MeterHistory(NamedTuple):
    power_kw: Floats  # by quarter hour
    events: Sequence[tuple[int, int]]  # the starts and ends of the site's activations


ReadMeter = Callable[[str, int, int], MeterHistory]  # It takes a site, a start and a count.


def outcome_of(delivery: Delivery, state: OrderState) -> Outcome:
    """Return a delivery in the order's steps, which need not be those of the clock."""
    start_s, end_s = delivery.start.timestamp(), delivery.end.timestamp()
    count = min(len(delivery.baseline_kw), len(delivery.measured_kw))
    moved_kw = from_plain(delivery.measured_kw[:count]) - from_plain(delivery.baseline_kw[:count])
    first_s = (
        delivery.steps_start.timestamp() if delivery.steps_start else start_s // STEP_S * STEP_S
    )
    # These are the energies moved so far, at each time for which that is known.
    ends_s = first_s + STEP_S * np.arange(1, count + 1)
    sums_kwh = SIGNS[state.terms.direction] * STEP_H * np.nan_to_num(moved_kw).cumsum()
    known = {
        s: kwh for s, kwh in zip(ends_s.tolist(), sums_kwh.tolist(), strict=True) if s > start_s
    }
    if delivery.delivered_kwh is not None:
        known.setdefault(end_s, delivery.delivered_kwh)
    times_s, energies_kwh = zip(*sorted((known | {start_s: 0.0}).items()), strict=True)
    edges_s = state.edges_s
    by_step_kw = np.diff(np.interp(edges_s, times_s, energies_kwh)) * HOUR_S / np.diff(edges_s)
    is_known = delivery.delivered_kwh is not None or bool(np.isfinite(moved_kw).any())
    is_measured = is_known and delivery.coverage >= LEAST_COVERAGE
    return Outcome(rounded(by_step_kw), is_measured, delivery.rebound_kwh, delivery.final)


def settle(state: OrderState, calendar: Calendar, read_meter: ReadMeter) -> None:
    """Write what has been reported so far into the status. A silent site counts as nothing."""
    status, turns = state.status, [each for each in state.turns if each.takes_place]
    outcomes = [each.outcome for each in turns if each.outcome]
    moved_kw = np.array([each.moved_kw for each in outcomes]).reshape(-1, len(state.edges_s) - 1)
    status.delivered_kw = [*rounded(moved_kw.sum(axis=0))]
    rebounds_kwh = [each.rebound_kwh for each in outcomes if each.rebound_kwh is not None]
    status.rebound_kwh = round(sum(rebounds_kwh), 3) if rebounds_kwh else None
    sites = {each.site for each in turns}
    unmeasured = {each.site for each in turns if not (each.outcome and each.outcome.is_measured)}
    status.measured_share = round(1 - len(unmeasured) / len(sites), 4) if sites else None
    if state.terms.baselines and turns:
        status.baselines = _settle_at_meters(state, turns, calendar, read_meter)


def _settle_at_meters(
    state: OrderState, turns: list[Turn], calendar: Calendar, read_meter: ReadMeter
) -> dict[BaselineMethod, MarketSettlement]:
    order, edges_s = state.terms, state.edges_s
    start_s, end_s = period(order)
    first_s = start_s - start_s % STEP_S - (BL01_DAYS + 2) * DAY_S
    local = calendar.local_steps(first_s, (BL01_DAYS + 5) * STEPS_PER_DAY, STEP_S)
    midnights = np.flatnonzero(np.diff(local // STEPS_PER_DAY)) + 1
    first_s, local = first_s + int(midnights[0]) * STEP_S, local[midnights[0] : midnights[-1]]
    days = local // STEPS_PER_DAY
    working = {day for day in np.unique(days).tolist() if _is_working(calendar, day)}

    def steps_of(from_s: int, to_s: int) -> slice:
        return slice(max(from_s - first_s, 0) // STEP_S, max(-((first_s - to_s) // STEP_S), 0))

    event = steps_of(start_s, end_s)
    clock_edges_s = first_s + STEP_S * np.arange(event.start, event.stop + 1)
    found: dict[BaselineMethod, list[Floats]] = {method: [] for method in order.baselines}
    for site in {each.site for each in turns}:
        history, is_event = read_meter(site, first_s, len(local)), np.zeros(len(local), bool)
        for each in (*history.events, (start_s, end_s)):
            is_event[steps_of(*each)] = True
        meter = Meter(history.power_kw, local, working, set(days[is_event].tolist()))
        first_dispatch = int(np.argmax(is_event & (days == days[event.start])))
        for method, rows in found.items():
            if method == "caiso_10_in_10":
                rows.append(caiso_delivery_kw(meter, event))
            else:
                is_adjusted = method == "bl01_adjusted"
                rows.append(bl01_delivery_kw(meter, event, first_dispatch if is_adjusted else None))

    def by_step(values_kw: Floats) -> list[float]:
        sums = np.interp(edges_s, clock_edges_s, np.append(0, values_kw.cumsum() * STEP_S))
        return rounded(np.diff(sums) / np.diff(edges_s))

    def summed(rows: list[Floats]) -> MarketSettlement:
        moved_kw = -SIGNS[order.direction] * np.nan_to_num(rows)
        share = round(float(np.isfinite(rows).all(axis=1).mean()), 4)
        sums = moved_kw.sum(axis=0), np.maximum(moved_kw, 0).sum(axis=0)
        return MarketSettlement(by_step(sums[0]), by_step(sums[1]), share)

    return {method: summed(rows) for method, rows in found.items()}


def _is_working(calendar: Calendar, day: int) -> bool:
    """Return whether a day is neither a weekend nor a holiday. Markets know no bridge days."""
    return bool(plain_weekday(np.array(day)) < SATURDAY) and calendar.describe(day)[0] != SUNDAY
