"""The pipeline's first stage: checks each reading, and sums the good ones into quarter hours."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from agent.common.contract.site import Problem
from agent.gateway.pipeline.assets.base import Asset
from agent.gateway.pipeline.consistency.review import Measured, SiteReview
from agent.gateway.pipeline.counter import STILL_FOR_S, EnergyCounter
from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.plausibility import (
    FINE_KW,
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
# Near midnight a counter at 0 may have been reset, which its next rise will show.
COUNTER_AT_ZERO = Fault("has fallen to 0", "a reset is adopted by itself once it counts again")
_SavedCheck = msgspec.defstruct(
    "_SavedCheck",
    [("stuck", tuple[str, str] | None), *((key, float, 0.0) for key in SAVED_FIELDS)],
    forbid_unknown_fields=True,
)


class Closed(NamedTuple):
    sums: Bin
    values: dict[str, float | None]  # each series' mean, or a counter's last reading
    has_load: bool  # whether the home's load may be worked out from them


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
        self._counters: dict[str, EnergyCounter] = {}
        self._stuck: dict[str, StuckDetector] = {}
        self._calendar = assets[0].calendar
        self._review = SiteReview(assets)
        self._left_to_devices = [asset for asset in assets if asset.reported_settings]
        for asset in assets:
            checks = {name: SeriesCheck.of(name, each) for name, each in asset.reads.items()}
            counters = {name: EnergyCounter(asset.reads[name].counts_kw) for name in asset.counters}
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
        # What is in doubt is still summed, because only that can clear it.
        for doubt in self._review.doubts:
            doubted = (f"{doubt.asset}.{name}" for name in doubt.quantities)
            taken |= {series: None for series in doubted if series in taken}
        return taken

    @property
    def is_balanced(self) -> bool:
        """Whether the assets' powers add up to a load that the home can have."""
        return self._review.is_balanced

    def seen_s(self, asset: Asset, now_s: float) -> float:
        """Return when all that an asset needs was last known. Nothing in doubt is known."""
        if any(each.asset == asset.name and each.quantities for each in self._review.doubts):
            return -math.inf
        if asset.settings.kind == "battery" and asset.load_sign and not self.is_balanced:
            return -math.inf  # It follows the home's load.
        if asset.settings.kind == "pv" and self.is_asleep(asset.name, now_s):
            return now_s
        return min(
            max(self.latest.get(asset.series(name), (-math.inf,))[0] for name in group)
            for group in asset.needs
        )

    def is_asleep(self, name: str, now_s: float) -> bool:
        """Return whether an asset that has been read before may be silent now."""
        was_read = any(series.startswith(f"{name}.") for series in self.latest)
        return was_read and self._review.is_asleep(name, now_s, self.latest)

    def problems(self, now_s: float) -> list[Problem]:
        """Return lasting faults. A missing value counts if it is needed or was there before."""
        lasting = {
            series: fault
            for series, (since_s, fault) in self._failing.items()
            if now_s - since_s >= (STILL_FOR_S if fault is COUNTER_AT_ZERO else FAILING_AFTER_S)
        }
        problems = self._unknown_settings(now_s)
        for name, fault, _ in self._review.doubts:
            problems.append(Problem(name, f"{name}.power_kw {fault.message}", fault.remedy))
            lasting.pop(f"{name}.power_kw", None)
        for asset in self._assets if lasting else ():
            is_asleep = self._review.is_asleep(asset.name, now_s, self.latest)
            groups = [[s for s in map(asset.series, g) if s in self._present] for g in asset.needs]
            needed = {group[0] for group in groups if group and lasting.keys() >= {*group}}
            for series in filter(lasting.__contains__, map(asset.series, asset.reads)):
                # Only values since the start count, so a restart forgets a removed sensor.
                fault, had_value = lasting[series], self._checks[series].time_s >= self.started_s
                # A sleeping inverter may also give 0 for its counter.
                if is_asleep and (fault is NO_VALUE or series in self._counters):
                    continue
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

    def preview(self, start_s: int) -> dict[str, float | None]:
        """Return the values of a quarter hour that has ended but waits for a counter."""
        known = self.quarters.peek(start_s)
        sums = Bin(dict(known.sums), dict(known.ends))
        self._drop_stuck(start_s, sums)
        measured = self._measured(start_s, sums)
        measured.powers_kw.update(dict.fromkeys(measured.coarse))
        self._review.withhold(measured)
        return self._values(sums, measured)

    def close(self) -> Closed:
        """Close a quarter hour, check it as a whole, and return what is not in doubt."""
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
        self._drop_stuck(start_s, closed)
        measured = self._measured(start_s, closed)
        has_load = self._review.review(measured, self.latest)
        return Closed(closed, self._values(closed, measured), has_load)

    def parts(self) -> dict[str, Part]:
        latest = dict[str, tuple[float, float]]
        return {
            "open quarters": Part.of(self.quarters),
            "latest readings": Part(self, lambda: self.latest, self._restore_latest, latest),
            **{f"{name} counter": Part.of(each) for name, each in self._counters.items()},
            **{f"{name} track": Part.of(each, _SavedCheck) for name, each in self._checks.items()},
            **{f"{n} watch": Part.of(each, dict[str, float]) for n, each in self._stuck.items()},
            **self._review.parts(),
        }

    def _unknown_settings(self, now_s: float) -> list[Problem]:
        return [
            Problem(asset.name, f"its device has not told its {key}", f"set {key} for this asset")
            for asset in (self._left_to_devices if now_s - self.started_s >= STEP_S else ())
            for key in asset.unknown_settings
        ]

    def _drop_stuck(self, start_s: int, sums: Bin) -> None:
        """Drop what is stuck. If none of its asset's readings has moved since, all are frozen."""
        for asset in self._assets if any(each.stuck for each in self._checks.values()) else ():
            checks = {series: self._checks[series] for series in map(asset.series, asset.reads)}
            stuck = [s for s, each in checks.items() if each.stuck and each.changed_s < start_s]
            if not stuck:
                continue
            frozen_s = max(checks[series].changed_s for series in stuck)
            is_frozen = all(each.changed_s <= frozen_s for each in checks.values())
            for series in checks if is_frozen else stuck:
                sums.drop(series)

    def _measured(self, start_s: int, sums: Bin) -> Measured:
        powers_kw, silent, coarse, too_large, shows_standby = {}, [], [], {}, False
        for asset in self._assets:
            series = asset.series("power_kw")
            check, fault = self._checks[series], self._failing.get(series, (0, NO_VALUE))[1]
            powers_kw[asset.name] = power_kw = self._power_kw(asset, sums)
            if sums.mean(series) is not None:
                shows_standby |= asset.settings.kind == "grid" and check.finest_step < FINE_KW
            elif check.too_large is not None:
                too_large[asset.name] = check.too_large
            elif power_kw is not None:
                counters = [self._counters[asset.series(name)] for name in asset.counters]
                coarse += [asset.name] * any(c.has_risen and not c.is_smooth for c in counters)
            elif fault is NO_VALUE and self._is_silent(asset, start_s):
                silent.append(asset.name)
            check.too_large = None
        return Measured(start_s, powers_kw, sums.ends, silent, coarse, too_large, shows_standby)

    def _is_silent(self, asset: Asset, start_s: int) -> bool:
        """Return whether an asset is missing although the agent was running and expected it."""
        is_expected = any(asset.series(name) in self._present for name in asset.needs[0])
        return is_expected and start_s >= self.started_s - STEP_S / 2

    def _values(self, sums: Bin, measured: Measured) -> dict[str, float | None]:
        for name, _, quantities in self._review.doubts:
            for quantity in quantities:
                sums.drop(f"{name}.{quantity}")
        values = {
            series: sums.ends.get(series) if series in self._counters else sums.mean(series)
            for series in self._checks
            if series in self._present
        }
        return values | {f"{name}.power_kw": kw for name, kw in measured.powers_kw.items()}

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
        spans = counter.read(time_s, kwh, longest_gap_s, self._calendar)
        if spans is None:
            may_be_reset = kwh == 0 and counter.may_have_reset(time_s, self._calendar)
            return COUNTER_AT_ZERO if may_be_reset else COUNTER_JUMPED
        check.value, check.time_s, check.changed_s = kwh, time_s, counter.changed_s
        if not check.stuck:
            for span in spans:
                self.quarters.add_span(series, *span)
            self.quarters.mark(series, time_s, kwh)
        return check.stuck
