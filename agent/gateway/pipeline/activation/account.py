"""Settles one asset's activations: compares what it used with their frozen baselines."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from msgspec import Struct

from agent.common.contract.site import Delivery, Direction, Flexibility, ReleaseReason, moment
from agent.gateway.pipeline.activation.baselines import Baseline, Baselines
from agent.gateway.pipeline.activation.history import AssetHistory, QuarterRecord
from agent.gateway.pipeline.activation.notices import Period
from agent.gateway.pipeline.assets.base import Asset, Condition
from agent.gateway.pipeline.quarters import Bin
from forecasting.core.time import HOUR_S, STEP_S


class Booking(Struct, eq=False):
    """One activation, from its notice to the end of its rebound. Its fields are stored keys."""

    id: str
    asset: str
    direction: Direction
    start_s: int
    end_s: int
    late: bool
    issued_s: float | None
    versions: list[int]  # the fingerprints of its notices
    baseline: int | None = None  # its number among the asset's
    cancelled: bool = False
    reported: Literal["no", "first", "final"] = "no"
    calm_s: int | None = None  # when its rebound was over
    delivered_kwh: float | None = None
    comfort_held: bool | None = None
    target_kw: float | None = None
    hold_s: int = 0  # how long it could last by the last offer before its notice
    released_s: int | None = None
    release_reason: ReleaseReason | None = None

    @property
    def sign(self) -> int:
        return 1 if self.direction == "increase" else -1

    @property
    def period(self) -> Period:
        return self.start_s, self.end_s

    @property
    def takes_place(self) -> bool:
        return self.start_s < self.end_s

    def runs_in(self, from_s: float, to_s: float) -> bool:
        return max(from_s, self.start_s) < min(to_s, self.end_s)

    def disturbs(self, from_s: float, to_s: float) -> bool:
        has_begun = self.takes_place and self.start_s < to_s
        return has_begun and (self.calm_s is None or from_s < self.calm_s)

    def stage(
        self, now_s: float
    ) -> Literal["scheduled", "running", "rebound", "done", "cancelled"]:
        if not self.takes_place:
            return "cancelled"
        if self.reported == "final":
            return "done"
        if now_s < self.start_s:
            return "scheduled"
        return "running" if now_s < self.end_s else "rebound"


SHORTEST_REBOUND_S = 1800
RESIDUAL_SHARE, RESIDUAL_KWH = 0.1, 0.02  # what may be left when a rebound counts as over
ADJOINS_S = HOUR_S
MOST_UNACKNOWLEDGED = 4  # Only the newest offer waits in the outbox, and one more is on its way.


class Energies(NamedTuple):
    """The energy over the time for which both the baseline and the power are known."""

    baseline_kwh: float
    measured_kwh: float
    coverage: float

    @property
    def excess_kwh(self) -> float:
        return self.measured_kwh - self.baseline_kwh


class Account:
    def __init__(self, asset: Asset) -> None:
        self.asset = asset
        self.bookings: list[Booking] = []  # in the order of their latest notices
        self.baselines = Baselines()
        self.unacknowledged: deque[Baseline] = deque(maxlen=MOST_UNACKNOWLEDGED)
        self.history = AssetHistory()
        self._offered_from_s = 0
        self._holds_s: dict[Direction, list[int]] = {}  # of the last offer

    @property
    def unsettled(self) -> list[Booking]:
        return [each for each in self.bookings if each.calm_s is None]

    def running(self, now_s: float) -> Booking | None:
        """Return the activation to which a second belongs: that of the latest notice."""
        return next((b for b in reversed(self.bookings) if b.start_s <= now_s < b.end_s), None)

    def note_holds(self, offer: Flexibility) -> None:
        self._offered_from_s = int(offer.start.timestamp())
        self._holds_s = {"reduce": offer.reduce.hold_s, "increase": offer.increase.hold_s}

    def offered_s(self, direction: Direction, start_s: int, end_s: int) -> int:
        """Return how long the last offer holds from a start, up to the next booked activation."""
        from_s, holds_s = max(start_s, self._offered_from_s), self._holds_s.get(direction, [])
        step = (from_s - self._offered_from_s) // STEP_S
        if step >= len(holds_s) or end_s <= from_s:
            return 0
        taken = (each for each in self.bookings if each.runs_in(from_s, math.inf))
        limits_s = [holds_s[step], *(max(each.start_s - from_s, 0) for each in taken)]
        # What had passed before the offer began is no part of it.
        return min(limits_s if from_s == start_s else [*limits_s, end_s - from_s])

    def record(
        self, start_s: int, quarter: Bin, power_kw: float | None, *, disturbed: bool
    ) -> None:
        power = self.asset.series("power_kw")
        sums = None if quarter.mean(power) is None else quarter.sums[power]
        conditions = self.asset.conditions(start_s, quarter, power_kw)
        self.history.close(start_s, sums, QuarterRecord(power_kw, *conditions, disturbed))

    def freeze(self, booking: Booking, now_s: float) -> None:
        """Give a booking its baseline, or None if every baseline has seen the activation.

        Beside another activation it shares that one's baseline, or energy would count twice.
        """
        others = [each for each in self.bookings if each is not booking and each.takes_place]
        near = booking.start_s - ADJOINS_S, booking.end_s + ADJOINS_S
        for each in (booking, *(each for each in others if each.runs_in(*near))):
            if (held := self._baseline(each)) and held.can_settle(*booking.period):
                booking.baseline = each.baseline
                return
        booking.baseline = self.baselines.choose(booking.period, {o.period for o in others}, now_s)

    def planned(self, now_s: float) -> list[Booking]:
        """Return the bookings that offers include. One may first need an offer without it."""
        return [each for each in self.unsettled if each.baseline or each.start_s <= now_s]

    def periods(self, booking: Booking) -> list[Period]:
        """Return a booking's time, less what later notices have taken over."""
        left = [booking.period] * booking.takes_place
        for other in self.bookings[self.bookings.index(booking) + 1 :]:
            if other.runs_in(*booking.period):
                parts = (((a, min(b, other.start_s)), (max(a, other.end_s), b)) for a, b in left)
                left = [(a, b) for both in parts for a, b in both if a < b]
        return left

    def owed_kwh(self, closed_s: int) -> float:
        """Return how far the asset is below its baseline since it was last undisturbed."""
        begun = [each for each in self.unsettled if each.disturbs(-math.inf, closed_s)]
        first = min(begun, key=lambda each: each.start_s, default=None)
        return -self._energies(first, [(first.start_s, closed_s)]).excess_kwh if first else 0.0

    def settle(self, now_s: float, closed_s: int) -> Iterator[Delivery]:
        """Yield the deliveries that are due, now that all before `closed_s` is measured."""
        for booking in self.unsettled:
            if booking.takes_place and closed_s < booking.end_s:
                continue
            booking.calm_s = self._rebound_end_s(booking, closed_s)
            rebound_end_s = min(self._takeover_s(booking), booking.calm_s or math.inf)
            if rebound_end_s <= closed_s or not booking.takes_place:
                if booking.reported != "final":
                    booking.reported = "final"
                    yield self._delivery(booking, now_s, int(rebound_end_s))
            elif booking.reported == "no":
                booking.reported = "first"
                yield self._delivery(booking, now_s, None)

    def _baseline(self, booking: Booking) -> Baseline | None:
        return self.baselines.numbered.get(booking.baseline or 0)

    def _takeover_s(self, booking: Booking) -> float:
        """Return when another activation takes over, and with it the rest of the rebound."""
        own = booking.end_s, self.bookings.index(booking)
        starts = (
            max(each.start_s, booking.end_s)
            for number, each in enumerate(self.bookings)
            if each.takes_place and (each.end_s, number) > own
        )
        return min(starts, default=math.inf)

    def _run_start_s(self, booking: Booking) -> int:
        """Return the start of the unbroken run of activations whose rebound it inherits."""
        first_s = booking.start_s
        for each in sorted(self.bookings, key=lambda each: -each.start_s):
            is_alike = (each.baseline, each.sign) == (booking.baseline, booking.sign)
            if is_alike and each.runs_in(first_s - ADJOINS_S, first_s):
                first_s = each.start_s
        return first_s

    def _rebound_end_s(self, booking: Booking, closed_s: int) -> int | None:
        """Return when the asset had recovered or taken the energy back, or None if not yet."""
        if not booking.takes_place:
            return booking.end_s
        first_s = self._run_start_s(booking)
        last_s = booking.end_s + self.asset.longest_rebound_s(booking.end_s - first_s)
        is_measured = self._energies(booking, [booking.period]).coverage >= 0.5
        residual_kwh = most_kwh = 0.0
        for start_s, from_s, to_s in _pieces([(first_s, closed_s)]):
            piece = self._energies(booking, [(from_s, to_s)])
            residual_kwh += booking.sign * piece.excess_kwh
            most_kwh = max(most_kwh, residual_kwh)
            if to_s >= last_s:
                return to_s
            is_early = to_s < booking.end_s + SHORTEST_REBOUND_S
            if is_early or any(each.runs_in(from_s, to_s) for each in self.bookings):
                continue
            recovered = self._condition(booking, start_s).recovered
            if recovered is None and is_measured and piece.coverage:
                recovered = residual_kwh <= RESIDUAL_SHARE * most_kwh + RESIDUAL_KWH
            if recovered:
                return to_s
        return None

    def _condition(self, booking: Booking, start_s: int) -> Condition:
        if seen := self.history.quarters.get(start_s):
            return seen.increase if booking.sign > 0 else seen.reduce
        return Condition()

    def _energies(self, booking: Booking, periods: list[Period]) -> Energies:
        baseline, baseline_kwh, measured_kwh, known_s = self._baseline(booking), 0.0, 0.0, 0
        for start_s, from_s, to_s in _pieces(periods):
            usual_kw = baseline.at(start_s) if baseline else None
            used_kwh = self.history.energy_kwh(start_s, from_s, to_s)
            if usual_kw is not None and used_kwh is not None:
                baseline_kwh += usual_kw * (to_s - from_s) / HOUR_S
                measured_kwh += used_kwh
                known_s += to_s - from_s
        all_s = sum(to_s - from_s for from_s, to_s in periods)
        return Energies(baseline_kwh, measured_kwh, known_s / all_s if all_s else 1.0)

    def _comfort_held(self, booking: Booking, until_s: int, delivered_kwh: float) -> bool | None:
        verdicts = []
        for start_s, _, _ in _pieces([(booking.start_s, until_s)]):
            condition = self._condition(booking, start_s)
            is_cut_short = condition.left and start_s < booking.end_s and delivered_kwh > 0.5
            verdicts.append(False if is_cut_short else condition.held)
        return False if False in verdicts else True if verdicts and all(verdicts) else None

    def _delivery(self, booking: Booking, now_s: float, rebound_end_s: int | None) -> Delivery:
        baseline, until_s = self._baseline(booking), rebound_end_s or booking.end_s
        during = self._energies(booking, self.periods(booking))
        after = self._energies(booking, [(booking.end_s, until_s)])
        starts = [start_s for start_s, _, _ in _pieces([(booking.start_s, until_s)])]
        seen = [self.history.quarters.get(start_s) for start_s in starts]
        baseline_kwh, measured_kwh = _kwh(during.baseline_kwh), _kwh(during.measured_kwh)
        delivered_kwh = _kwh(booking.sign * (measured_kwh - baseline_kwh))
        booking.delivered_kwh = delivered_kwh if during.coverage else None
        booking.comfort_held = self._comfort_held(booking, until_s, delivered_kwh)
        is_rebound_known = rebound_end_s is not None and after.coverage >= 0.5
        return Delivery(
            id=booking.id,
            asset=booking.asset,
            direction=booking.direction,
            start=moment(booking.start_s),
            end=moment(booking.end_s),
            issued=moment(now_s),
            final=rebound_end_s is not None,
            cancelled=booking.cancelled,
            late=booking.late,
            baseline_issued=moment(baseline.issued_s) if baseline else None,
            coverage=round(during.coverage, 3),
            baseline_kwh=baseline_kwh if during.coverage else None,
            measured_kwh=measured_kwh if during.coverage else None,
            delivered_kwh=booking.delivered_kwh,
            rebound_kwh=_kwh(-booking.sign * after.excess_kwh) if is_rebound_known else None,
            rebound_end=moment(rebound_end_s) if rebound_end_s else None,
            comfort_held=booking.comfort_held,
            steps_start=moment(booking.start_s - booking.start_s % STEP_S),
            step_s=STEP_S,
            baseline_kw=[baseline.at(start_s) if baseline else None for start_s in starts],
            measured_kw=[each.power_kw if each else None for each in seen],
            baseline_quality=baseline.quality if baseline else None,
            released=moment(booking.released_s) if booking.released_s else None,
            reason=booking.release_reason,
            target_kw=booking.target_kw,
        )


def _pieces(periods: Iterable[Period]) -> Iterator[tuple[int, int, int]]:
    """Yield the start of each quarter hour that the periods touch, and their part of it."""
    for from_s, to_s in periods:
        for start_s in range(from_s - from_s % STEP_S, to_s * (from_s < to_s), STEP_S):
            yield start_s, max(from_s, start_s), min(to_s, start_s + STEP_S)


def _kwh(value: float) -> float:
    return round(value, 3) + 0.0
