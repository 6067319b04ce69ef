"""Runs a site's checks on each quarter hour, and says what is in doubt and what is asleep."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from agent.gateway.pipeline.assets.base import Asset
from agent.gateway.pipeline.assets.battery import Battery
from agent.gateway.pipeline.consistency import battery, daylight
from agent.gateway.pipeline.consistency.balance import (
    FLOWING_KW,
    NO_SIGN,
    Flows,
    NegativeLoad,
    OneWayMeter,
    SunInLoad,
)
from agent.gateway.pipeline.consistency.evidence import Doubt, Evidence
from agent.gateway.pipeline.consistency.watts import IN_WATTS, Watts
from agent.gateway.pipeline.parts import Part

Latest = Mapping[str, tuple[float, float]]  # the time and value of each series' last good reading


@dataclass
class Measured:
    """What the intake knows of a quarter hour. All is by asset, but for `ends`."""

    start_s: int
    powers_kw: dict[str, float | None]
    ends: Mapping[str, float]  # by series
    silent: Collection[str]  # They gave no power at all, not even a bad one.
    coarse: Collection[str]  # Their power is spread from a slow counter.
    too_large: Mapping[str, float]  # a refused power
    shows_standby: bool  # The grid's meter resolves a few watts.


class SiteReview:
    def __init__(self, assets: list[Asset]) -> None:
        self._assets = {asset.name: asset for asset in assets}
        self._grid = next((a.name for a in assets if a.settings.kind == "grid"), "")
        self._batteries = {a.name: a for a in assets if isinstance(a, Battery)}
        self._watts = {name: Watts() for name in self._assets}
        self._daylight = {a.name: daylight.Daylight() for a in assets if a.settings.kind == "pv"}
        self._charge = {name: battery.ChargeAgainstPower() for name in self._batteries}
        self._sleep = {name: battery.BatterySleep() for name in self._batteries}
        self._one_way, self._negative = OneWayMeter(), NegativeLoad()
        self._sun = {n: SunInLoad() for n in self._daylight if self._assets[n].load_sign}
        # The signs of the arrays, the batteries and the other assets behind the meter.
        self._signs: tuple[dict[str, int], ...] = {}, {}, {}
        for asset in assets:
            if asset.load_sign and asset.name != self._grid:
                group = {"pv": 0, "battery": 1}.get(asset.settings.kind, 2)
                self._signs[group][asset.name] = asset.load_sign
        self._doubts: list[Doubt] | None = None

    @property
    def doubts(self) -> list[Doubt]:
        """The standing doubts. One about an asset's own readings may explain a bad balance too."""
        if self._doubts is None:
            self._doubts = list(self._own_doubts()) or list(filter(None, [self._balance_doubt()]))
        return self._doubts

    @property
    def is_balanced(self) -> bool:
        """Whether the home's load can be trusted."""
        return not self._balance_doubt()

    def is_asleep(self, name: str, time_s: float, latest: Latest) -> bool:
        """Return whether an asset's silence at this time needs nobody's attention."""
        asset = self._assets[name]
        last_kw = latest.get(asset.series("power_kw"), (0.0, 0.0))[1]
        if name in self._daylight:
            return self._daylight[name].may_sleep(time_s, last_kw, asset.calendar)
        if name in self._sleep and (charge := latest.get(asset.series("soc_pct"))):
            rated = self._batteries[name].rated
            reserve_pct = 100 * rated.reserve_kwh / rated.capacity_kwh if rated else 0.0
            return self._sleep[name].may_sleep(last_kw, charge[1], reserve_pct)
        return False

    def review(self, measured: Measured, latest: Latest) -> bool:
        """Learn from a quarter hour, and return whether it gives the home's load.

        Its powers are corrected: 0 for an asset that sleeps, and None where they are in doubt.
        """
        start_s, powers_kw, self._doubts = measured.start_s, measured.powers_kw, None
        for name, watts in self._watts.items():
            watts.learn(start_s, powers_kw[name], measured.too_large.get(name))
        self._fill_sleep(measured, latest)
        for name, array in self._daylight.items():
            if (power_kw := powers_kw[name]) is not None and not self._watts[name].is_found:
                array.learn(start_s, power_kw)
        for name, cells in self._batteries.items():
            soc_pct = measured.ends.get(cells.series("soc_pct"))
            if cells.rated:
                self._charge[name].learn(powers_kw[name], soc_pct, cells.rated.capacity_kwh)
        if (flows := self._flows(measured)) and self._can_balance(measured):
            self._one_way.learn(flows, shows_standby=measured.shows_standby)
            self._negative.learn(flows)
            for name, sun in self._sun.items():
                sun.learn(flows, name)
        return self._withhold(measured, flows)

    def withhold(self, measured: Measured) -> None:
        """Replace the powers that are in doubt by None, and learn nothing."""
        self._withhold(measured, self._flows(measured))

    def _withhold(self, measured: Measured, flows: Flows | None) -> bool:
        """Replace the powers that are in doubt by None. Return whether the load can be known."""
        wrong = {each.asset for each in self.doubts if "power_kw" in each.quantities}
        has_load = True
        if flows:
            sunlit = [
                n for n, sun in self._sun.items() if sun.slope and flows.arrays[n] > FLOWING_KW
            ]
            has_no_sign = sunlit and any(each.fault is NO_SIGN for each in self.doubts)
            if has_no_sign or self._one_way.hides_flow(flows):
                wrong.add(self._grid)
            is_spoilt = self._negative.spoils_load(flows) and self._has_sources(measured)
            has_load = not (sunlit or is_spoilt)
        measured.powers_kw.update(dict.fromkeys(wrong))
        return has_load and not any(self._assets[name].load_sign for name in wrong)

    def parts(self) -> dict[str, Part]:
        # A change to the assets is the usual remedy, so the balance then starts anew.
        layout = " ".join(f"{name} {a.load_sign}" for name, a in sorted(self._assets.items()))
        balance = {"one-way": self._one_way, "negative load": self._negative} if self._grid else {}
        balance |= {f"{name} sun": each for name, each in self._sun.items() if self._grid}
        own: dict[str, Mapping[str, Evidence]] = {"unit": self._watts, "daylight": self._daylight}
        own |= {"charge": self._charge, "sleep": self._sleep}
        return {f"{name} evidence": each.part(layout) for name, each in balance.items()} | {
            f"{name} {word} evidence": each.part(self._assets[name].identity)
            for word, checks in own.items()
            for name, each in checks.items()
        }

    def _fill_sleep(self, measured: Measured, latest: Latest) -> None:
        start_s, powers_kw = measured.start_s, measured.powers_kw
        for name, sleep in self._sleep.items():
            is_silent = name in measured.silent
            sleep.learn(is_silent=is_silent, grid_kw=powers_kw.get(self._grid) or 0.0)
        for name, array in self._daylight.items():
            is_silent = name in measured.silent
            array.note_silence(start_s, self._assets[name].calendar, is_silent=is_silent)
        for name in measured.silent:
            is_dark = name in self._daylight and self._daylight[name].is_dark(start_s)
            if is_dark or self.is_asleep(name, start_s, latest):
                powers_kw[name] = 0.0

    def _own_doubts(self) -> Iterator[Doubt]:
        for name, watts in self._watts.items():
            if watts.is_found:
                yield Doubt(name, IN_WATTS, ("power_kw",))
        for name, array in self._daylight.items():
            if array.is_overdue:
                yield Doubt(name, daylight.NOT_WOKEN)
            elif array.is_lit_at_night:
                yield Doubt(name, daylight.LIT_AT_NIGHT, ("power_kw",))
        for name, charge in self._charge.items():
            if self._sleep[name].is_overdue:
                yield Doubt(name, battery.NOT_WOKEN)
            elif doubt := charge.doubt(name):
                yield doubt

    def _balance_doubt(self) -> Doubt | None:
        if not self._grid:
            return None
        found = (
            self._one_way.doubt(self._grid),
            self._negative.doubt(self._grid),
            *(sun.doubt(self._grid, name) for name, sun in self._sun.items()),
        )
        return next(filter(None, found), None)

    def _has_sources(self, measured: Measured) -> bool:
        """Return whether all that can supply the home is known well enough for a balance."""
        return all(
            measured.powers_kw[name] is not None and name not in measured.coarse
            for name in (self._grid, *self._signs[0], *self._signs[1])
        )

    def _can_balance(self, measured: Measured) -> bool:
        has_units = not any(each.is_found for each in self._watts.values())
        return has_units and self._has_sources(measured)

    def _flows(self, measured: Measured) -> Flows | None:
        """Return the flows. A power that is not known well is left in the home's load."""
        if (grid_kw := measured.powers_kw.get(self._grid)) is None:
            return None
        arrays, batteries, loads = (
            {
                name: 0.0 if name in measured.coarse else sign * (measured.powers_kw[name] or 0.0)
                for name, sign in signs.items()
            }
            for signs in self._signs
        )
        return Flows(measured.start_s, self._grid, grid_kw, arrays, batteries, loads)
