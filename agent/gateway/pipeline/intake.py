"""The pipeline's first stage: checks each reading, and sums the good ones into quarter hours."""

from collections.abc import Mapping

import msgspec

from agent.common.contract.site import Problem
from agent.gateway.pipeline.assets.base import Asset
from agent.gateway.pipeline.counter import Counter
from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.plausibility import (
    NO_VALUE,
    SAVED_FIELDS,
    Fault,
    SeriesCheck,
    StuckDetector,
)
from agent.gateway.pipeline.quarters import Bin, Quarters
from forecasting.core.arrays import State
from forecasting.core.time import STEP_S

FAILING_AFTER_S = 60
COUNTER_JUMPED = Fault(
    "has jumped or run backwards",
    "a replaced meter is adopted by itself; else flexcast check tests the word order",
)
_SavedCheck = msgspec.defstruct(
    "_SavedCheck",
    [("stuck", tuple[str, str] | None), *((key, float, 0.0) for key in SAVED_FIELDS)],
    forbid_unknown_fields=True,
)


class Intake:
    def __init__(self, assets: list[Asset], start_s: float) -> None:
        self.quarters = Quarters(start_s)
        self.latest: dict[str, tuple[float, float]] = {}  # the last good reading: time, value
        self._assets = assets
        self.started_s = start_s
        self._present: set[str] = set()  # the series that this site has
        self._failing: dict[str, tuple[float, Fault]] = {}  # since when, and how
        self._longest_gap_s: dict[str, float] = {}
        self._checks: dict[str, SeriesCheck] = {}
        self._counters: dict[str, Counter] = {}
        self._stuck: dict[str, StuckDetector] = {}
        for asset in assets:
            checks = {name: SeriesCheck.of(name, each) for name, each in asset.reads.items()}
            counters = {name: Counter(asset.reads[name].counts_kw) for name in asset.counters}
            self._checks |= {asset.series(name): each for name, each in checks.items()}
            self._counters |= {asset.series(name): each for name, each in counters.items()}
            self._stuck[asset.name] = StuckDetector(asset, checks, counters)

    def observe(
        self, time_s: float, readings: Mapping[str, float | None], hold_s: float
    ) -> dict[str, float | None]:
        """Check and sum the readings. Return them, with None in place of each rejected one."""
        taken: dict[str, float | None] = {}
        self._present.update(readings)
        if time_s < self.quarters.open_s:
            return taken
        latest, failing, counters = self.latest, self._failing, self._counters
        for series, value in readings.items():
            if series in latest and time_s < latest[series][0]:
                continue  # the clock was set back
            fault: Fault | None = NO_VALUE
            if value is not None:
                if series in counters:
                    fault = self._count(series, time_s, value, hold_s)
                else:
                    fault = self._checks[series].take(time_s, value)
                if fault is None:
                    latest[series] = (time_s, value)
            if fault:
                failing[series] = (failing.get(series, (time_s,))[0], fault)
                value = None
            elif failing:
                failing.pop(series, None)
            taken[series] = value
            if series not in counters:
                self.quarters.add(series, time_s, value, hold_s)
        return taken

    def problems(self, now_s: float) -> list[Problem]:
        """Return lasting faults. A missing value counts if it is needed or was there before."""
        lasting = {
            series: fault
            for series, (since_s, fault) in self._failing.items()
            if now_s - since_s >= FAILING_AFTER_S
        }
        problems = []
        for asset in self._assets if lasting else ():
            groups = [[s for s in map(asset.series, g) if s in self._present] for g in asset.needs]
            needed = {group[0] for group in groups if group and lasting.keys() >= {*group}}
            for series in filter(lasting.__contains__, map(asset.series, asset.reads)):
                # Only values since the start count, so a restart forgets a removed sensor.
                fault, had_value = lasting[series], self._checks[series].time_s >= self.started_s
                is_missed = had_value and series not in self._counters  # inverters sleep
                if fault is not NO_VALUE or is_missed or series in needed:
                    problems.append(Problem(asset.name, f"{series} {fault.message}", fault.remedy))
        return problems

    def awaits_counter(self, now_s: float, *, patient: bool) -> bool:
        """Return whether a counter could still tell more about the open quarter hour.

        Unless `patient`, only assets that have never given a power are waited for.
        """
        end_s = self.quarters.open_s + STEP_S
        for asset in self._assets:
            power = asset.series("power_kw")
            if self.quarters.covers(power) or (power in self.latest and not patient):
                continue
            counters = {s: self._counters[s] for s in map(asset.series, asset.counters)}
            any_has_risen = any(counter.has_risen for counter in counters.values())
            for series, counter in counters.items():
                if counter.last and now_s < counter.last[0] + self._longest_gap_s.get(series, 0):
                    is_unused = any_has_risen and not counter.has_risen  # export, without PV
                    needs_no_step = is_unused or self._has_power(asset)
                    if (counter.last[0] if needs_no_step else counter.booked_s) < end_s:
                        return True
        return False

    def close(self) -> tuple[Bin, dict[str, float | None]]:
        """Close a quarter hour. Return it, and each series' mean or last counter reading."""
        start_s = self.quarters.open_s
        for asset in self._assets:
            for series in map(asset.series, asset.counters):
                if (counter := self._counters[series]).is_resting and not self._has_power(asset):
                    self.quarters.add_span(series, *counter.rest_until(start_s + STEP_S))
        closed = self.quarters.close()
        for asset in self._assets:
            stuck = self._stuck[asset.name].review(start_s, self._power_kw(asset, closed))
            for name, fault in stuck.items():
                self._mark_stuck(asset.series(name), fault, start_s)
        for series, check in self._checks.items():
            if check.stuck and check.changed_s < start_s:
                closed.sums.pop(series, None)
                closed.ends.pop(series, None)
        values = {
            series: closed.ends.get(series) if series in self._counters else closed.mean(series)
            for series in self._checks
            if series in self._present
        }
        powers = {each.series("power_kw"): self._power_kw(each, closed) for each in self._assets}
        return closed, values | powers

    def parts(self) -> dict[str, Part]:
        latest = dict[str, tuple[float, float]]
        return {
            "open quarters": Part.of(self.quarters),
            "latest readings": Part(self, lambda: self.latest, self._restore_latest, latest),
            **{f"{name} counter": Part.of(each) for name, each in self._counters.items()},
            **{f"{name} track": Part.of(each, _SavedCheck) for name, each in self._checks.items()},
            **{f"{n} watch": Part.of(each, dict[str, float]) for n, each in self._stuck.items()},
        }

    def _restore_latest(self, state: State) -> None:
        self.latest = {series: tuple(state[series]) for series in state if series in self._checks}
        self._present.update(self.latest)

    def _has_power(self, asset: Asset) -> bool:
        series = asset.series("power_kw")
        is_recent = self._checks[series].time_s >= self.quarters.open_s
        return is_recent and series not in self._failing

    def _mark_stuck(self, series: str, fault: Fault, start_s: int) -> None:
        check = self._checks[series]
        if check.changed_s < start_s:
            check.stuck = fault
            self._failing[series] = (check.changed_s, fault)
            self.quarters.add(series, max(check.time_s, self.quarters.open_s), None, 0)

    def _power_kw(self, asset: Asset, quarter: Bin) -> float | None:
        """Return an asset's mean power as it was read, or else as its counters imply."""
        power = quarter.mean(asset.series("power_kw"))
        if power is not None:
            return power
        # A meter that counts one way only has the other counter, but never a value for it.
        parts = [
            None if (rate := quarter.mean(asset.series(counter))) is None else sign * rate
            for counter, sign in asset.counters.items()
            if sign > 0 or asset.series(counter) in self.latest
        ]
        known = [part for part in parts if part is not None]
        return sum(known) if known and len(known) == len(parts) else None

    def _count(self, series: str, time_s: float, kwh: float, hold_s: float) -> Fault | None:
        """Add the power that a counter's reading implies to its sums, or return a fault."""
        check, counter = self._checks[series], self._counters[series]
        if not check.lowest <= kwh <= check.highest:
            return check.out_of_range(kwh)
        if check.stuck and kwh != check.value:
            check.stuck = counter.last = None  # it catches up on energy that is booked already
        self._longest_gap_s[series] = longest_gap_s = max(hold_s, STEP_S)
        spans = counter.read(time_s, kwh, longest_gap_s)
        if spans is None:
            return COUNTER_JUMPED
        check.value, check.time_s, check.changed_s = kwh, time_s, counter.changed_s
        if not check.stuck:
            for span in spans:
                self.quarters.add_span(series, *span)
            self.quarters.mark(series, time_s, kwh)
        return check.stuck
