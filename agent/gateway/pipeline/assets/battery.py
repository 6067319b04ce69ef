"""A home battery. Charging is positive."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta

from agent.common.contract.site import Direction
from agent.gateway.pipeline.assets.base import (
    LARGEST_KW,
    Asset,
    Condition,
    FlexibleSettings,
    Influence,
    Quantity,
    RunningActivation,
    SeriesPrior,
    Situation,
    Surroundings,
)
from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.quarters import Bin
from forecasting.assets import battery
from forecasting.assets.battery_limits import FinalTaper
from forecasting.assets.battery_ratings import (
    HELD_KW,
    HIGHEST_RESERVE_PCT,
    POWER_LIMITS,
    RATINGS,
    ReportedRatings,
)
from forecasting.controllers.battery_finder import BatteryFinder, has_timer
from forecasting.controllers.charge_levels import FollowLevels
from forecasting.controllers.log import Entry
from forecasting.core.arrays import Floats, Ints, State
from forecasting.core.bands import FEWEST_PATHS, BandCalibration
from forecasting.core.model import Forecast
from forecasting.core.time import DAY_S, HORIZON_STEPS, STEP_H, STEP_S
from forecasting.flexibility.battery import (
    Scenarios,
    battery_hindsight,
    battery_offer,
    empty_offer,
    simulate_battery,
)
from forecasting.flexibility.guard import battery_is_spent
from forecasting.flexibility.hindsight import Hindsight, Past
from forecasting.flexibility.offer import OVERHANG_STEPS, ControlMode, Offer
from forecasting.flexibility.plan import NO_PLAN
from forecasting.flexibility.scenarios import pad_scenarios

READING_ERROR_PCT, USUAL_RESERVE_PCT = 1, 5.0
PRESENT_FADES_H = 0.25  # What sets a home's present load apart is mostly one appliance's run.
LARGEST_KWH, LARGEST_REPORTED_KW = 1000.0, 100.0
# Within this of its ceiling or its floor, a low limit of power is the cells' own and will pass.
NEAR_END_PCT = 15
UNRATED = battery.Battery(0.01, 5.0, 5.0, 0.0, 0.9)  # Nothing is learnt or offered from it.
UNMETERED = ControlMode("history", "has no grid meter to follow, so its past days are taken")


class BatterySettings(FlexibleSettings, frozen=True, kw_only=True):
    capacity_kwh: Annotated[float, Meta(ge=0.1, le=LARGEST_KWH)] | None = None
    max_kw: Annotated[float, Meta(ge=0.1, le=LARGEST_KW)] | None = None
    reserve_pct: Annotated[float, Meta(ge=0, le=HIGHEST_RESERVE_PCT)] | None = None
    efficiency: Annotated[float, Meta(ge=0.5, le=1)] = 0.9

    def rated(self, reported: ReportedRatings) -> battery.Battery | None:
        """Return the rating plate, once it is known. All that is learnt stays within it.

        What is configured wins over what is reported.
        """
        capacity_kwh = self.capacity_kwh or reported.values.get("capacity_kwh")
        powers_kw = (self.max_kw, self.max_kw) if self.max_kw else reported.powers_kw
        if not (capacity_kwh and powers_kw):
            return None
        reserve_pct = self.reserve_pct
        if reserve_pct is None:
            reserve_pct = reported.values.get("reserve_pct", USUAL_RESERVE_PCT)
        reserve_kwh = capacity_kwh * reserve_pct / 100
        ceiling = reported.values.get("ceiling_pct", 100) / 100
        return battery.Battery(
            capacity_kwh, *powers_kw, reserve_kwh, self.efficiency, ceiling=ceiling
        )


class Battery(Asset):
    Settings = BatterySettings
    forecast_order = 1
    overhang_steps = OVERHANG_STEPS
    counters: ClassVar[Mapping[str, int]] = {}

    def __init__(self, name: str, settings: BatterySettings) -> None:
        super().__init__(name, settings)
        limit_kw = settings.max_kw or LARGEST_REPORTED_KW
        self.reads = {
            "power_kw": Quantity(-3 * limit_kw, 3 * limit_kw),
            "soc_pct": Quantity(0, 100),
            "capacity_kwh": Quantity(0, LARGEST_KWH),
            **dict.fromkeys(POWER_LIMITS, Quantity(0, LARGEST_KW)),
            **dict.fromkeys(("reserve_pct", "ceiling_pct"), Quantity(0, 100)),
        }
        self._rating_series = {self.series(name): name for name in RATINGS}
        self._reported = ReportedRatings()
        self.rated = settings.rated(self._reported)
        self._read_series = self.series("power_kw"), self.series("soc_pct")
        self.forecasts = {"power_kw": SeriesPrior(0.0, -limit_kw, limit_kw)}
        self.load_sign = -settings.behind_meter
        self._estimator = battery.BatteryEstimator(self.rated or UNRATED)
        self._finder = BatteryFinder(self._estimator.rated)
        self._taper = FinalTaper(limit_kw)
        self._bands = BandCalibration()
        self._pv_kw = math.nan  # in the last quarter hour
        self._next_s = 0

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return [("power_kw",), ("soc_pct",)]

    @property
    def reported_settings(self) -> dict[str, tuple[str, ...]]:
        sources = {"capacity_kwh": ("capacity_kwh",), "max_kw": POWER_LIMITS}
        return {key: each for key, each in sources.items() if not getattr(self.settings, key)}

    @property
    def unknown_settings(self) -> list[str]:
        known = {"capacity_kwh": self._reported.values.get("capacity_kwh")}
        known["max_kw"] = (self._reported.powers_kw or [None])[0]
        return [key for key in self.reported_settings if not known[key]]

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        for series in self._rating_series.keys() & readings.keys():
            value = readings[series]
            if value is not None and self._reported.take(self._rating_series[series], value):
                self._apply_ratings()
        power_kw, soc_pct = (readings.get(series) for series in self._read_series)
        if power_kw is not None and soc_pct is not None and self.rated:
            self._taper.observe(power_kw, soc_pct / 100)

    def derive(
        self,
        start_s: int,
        quarter: Bin,
        power_kw: float | None,
        influence: Influence,
        around: Surroundings,
    ) -> dict[str, float | None]:
        if not self.rated:
            return {}
        if start_s != self._next_s:
            self._estimator.learn(None, None)
        if start_s % DAY_S == 0:
            self._taper.close_day()
        soc_pct = quarter.ends.get(self.series("soc_pct"))
        self._estimator.learn(
            power_kw, None if soc_pct is None else soc_pct / 100, disturbed=bool(influence)
        )
        self._next_s, self._pv_kw = start_s + STEP_S, around.pv_kw
        free_kw = None if influence else power_kw
        self._bands.learn(start_s, free_kw)
        if self.load_sign:
            kw, level = (math.nan if each is None else each for each in (free_kw, soc_pct))
            surplus_kw = kw - around.grid_kw
            entry = Entry(kw, 0.0, 0.0, around.price, surplus_kw, level, around.pv_kw)
            self._finder.learn(start_s, entry, self._estimator.floor or None)
        return {}

    def conditions(
        self, start_s: int, quarter: Bin, power_kw: float | None
    ) -> tuple[Condition, Condition]:
        """Count a discharge as made up for once it is full, and a charge once it is empty."""
        soc_pct, rated = quarter.ends.get(self.series("soc_pct")), self._estimator.rated
        if soc_pct is None:
            return Condition(), Condition()
        is_empty = soc_pct <= 100 * self._floor() + READING_ERROR_PCT
        # Standby loss takes an idle battery below its reserve anyway.
        is_drained = soc_pct < 100 * rated.reserve_kwh / rated.capacity_kwh - READING_ERROR_PCT
        is_drained &= (power_kw or 0.0) < -battery.IDLE_KW
        is_full = soc_pct >= 100 * self._finder.limits.apply(rated).ceiling - READING_ERROR_PCT
        return Condition(not is_drained, is_full or None), Condition(True, is_empty or None)

    def target_kw(self, direction: Direction, power_kw: float) -> float | None:
        cells = self._finder.limits.apply(self._estimator.rated)
        if not self.rated or power_kw > (
            cells.charge_kw if direction == "increase" else cells.discharge_kw
        ):
            return None
        return power_kw if direction == "increase" else -power_kw

    def release_reason(self, activation: RunningActivation) -> Literal["comfort"] | None:
        soc, target_kw = activation.present["soc_pct"] / 100, activation.target_kw
        is_spent = battery_is_spent(activation.hold, self._battery(), soc, target_kw)
        return "comfort" if is_spent else None

    def controller_state(self) -> State:
        limits = self._finder.state()
        return {"floor": self._estimator.floor, "limits": limits, "end_s": self._next_s}

    def restore_controller_state(self, state: State) -> None:
        self._estimator.floor = state["floor"]
        self._finder.restore(state["limits"])
        self._finder.forget(state["end_s"])

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], Offer]:
        own, cells = situation.forecasts["power_kw"], self._battery()
        demand = situation.demand if self.load_sign else None
        mode = self._mode() if demand else UNMETERED
        if not self.rated:
            return situation.forecasts, replace(Offer.empty(own.mean[:HORIZON_STEPS]), mode=mode)
        if situation.present is None:
            offer = empty_offer(cells, own.mean[:HORIZON_STEPS])
            return situation.forecasts, replace(offer, mode=mode)
        # A sum of forecasts has weights even where no history is behind them.
        weights = own.path_weights if not demand else demand.path_weights * (own.path_weights > 0)
        every_row = np.arange(len(weights))
        numbers, shares, errors = pad_scenarios(every_row.astype(float), weights)
        rows = numbers.astype(int)
        usual_shares = (demand or own).shares
        scenarios = self._simulate(situation, cells, every_row, usual_shares, np.zeros(1))
        power = Forecast.of_paths(scenarios.power_kw, usual_shares)
        is_planned = situation.plan.affected_steps(len(own.mean))
        if not demand:
            power = own.overlay(power, is_planned)
        baseline_kw = (usual_shares @ scenarios.power_kw)[:HORIZON_STEPS]
        if errors.any():
            # The next days may differ from the few known ones by as much as those moved.
            moved_kw = weights @ np.abs((demand or own).paths).mean(axis=1) / (weights.sum() or 1)
            errors_kw = errors * (min(moved_kw, cells.max_kw) or cells.max_kw)
            scenarios = self._simulate(situation, cells, rows, shares, errors_kw)
        else:
            scenarios = scenarios.pick(rows)
        offer = self._offer(situation, cells, scenarios, shares)
        if mode.name == "off":
            offer = Offer.empty(baseline_kw, offer.storage)
        if np.count_nonzero(weights) >= FEWEST_PATHS:
            power = self._bands.calibrate(situation.start_s, power)
        else:  # Its own model's bands allow for all that so few days leave out.
            wide = own.shift_to(power.mean).overlay(power, is_planned)
            power = replace(power, quantiles=wide.quantiles, totals=wide.totals)
        power = power.clip(-self._max_kw, self._max_kw)
        return {"power_kw": power}, replace(offer, baseline_kw=baseline_kw, mode=mode)

    def trace(self, quarter: Bin) -> dict[str, float | None]:
        pv_kw = self._pv_kw if self._finder.limits.inverter_kw and self._pv_kw > 0 else None
        return {"soc_pct": quarter.ends.get(self.series("soc_pct")), "pv_kw": pv_kw}

    def hindsight(self, past: Past) -> Hindsight:
        cells = self._battery()
        content_kwh = np.append(np.nan, past["soc_pct"][:-1]) / 100 * cells.capacity_kwh
        return battery_hindsight(cells, content_kwh, past["power_kw"], past["pv_kw"])

    def learnt(self) -> dict[str, float]:
        if not self.rated:
            return {}
        cells, limits = self._battery(), self._finder.limits
        powers_kw = {name: kw for name, kw in self._finder.state().items() if name.endswith("_kw")}
        shares = {"ceiling_pct": limits.ceiling, "taper_pct": limits.taper}
        return {
            "capacity_kwh": round(cells.capacity_kwh, 1),
            "efficiency_pct": round(100 * cells.efficiency),
            "reserve_pct": round(100 * cells.reserve_kwh / cells.capacity_kwh),
            **{name: round(100 * share) for name, share in shares.items() if share},
            **{name: round(kw, 1) for name, kw in powers_kw.items()},
        }

    @property
    def identity(self) -> str:
        return f"battery {self.settings.capacity_kwh}"

    def state(self) -> State:
        return {"ledger": self._estimator.state(), "next_s": self._next_s}

    def restore(self, state: State) -> None:
        self._estimator.restore(state["ledger"])
        self._next_s = state["next_s"]

    def parts(self) -> dict[str, Part]:
        ratings = Part(self, self._reported.state, self._restore_ratings, dict[str, float])
        # The ratings come first, because a new capacity discards what was learnt.
        return (
            {"ratings": ratings}
            | super().parts()
            | {
                "limits": Part.of(self._finder, dict[str, float]),
                "final taper": Part.of(self._taper),
                "log": Part.of(self._finder.log.earlier),
                "log today": Part.of(self._finder.log.today),
                "bands": Part.of(self._bands),
                "band samples": Part.of(self._bands.samples),
            }
        )

    @property
    def _max_kw(self) -> float:
        return self._estimator.rated.max_kw

    def _restore_ratings(self, state: State) -> None:
        self._reported.restore(state)
        self._apply_ratings()

    def _apply_ratings(self) -> None:
        before, self.rated = self._estimator.rated, self.settings.rated(self._reported)
        if not self.rated:
            return
        self._estimator.rated = self._finder.rated = self.rated
        if self.rated.capacity_kwh != before.capacity_kwh:
            self._estimator.forget_wear()
        self._taper.charge_kw = self.rated.charge_kw

    def _offer(
        self, situation: Situation, cells: battery.Battery, scenarios: Scenarios, shares: Floats
    ) -> Offer:
        """Return the offer within the limits of power that the inverter sets just now."""
        present = situation.present or {}
        charge_kw, discharge_kw = cells.charge_kw, cells.discharge_kw
        if not self.settings.max_kw:
            if present["soc_pct"] < 100 * cells.ceiling - NEAR_END_PCT:
                charge_kw = min(charge_kw, present.get("max_charge_kw", charge_kw))
            if present["soc_pct"] > 100 * self._floor() + NEAR_END_PCT:
                discharge_kw = min(discharge_kw, present.get("max_discharge_kw", discharge_kw))
        cells = replace(
            cells,
            charge_kw=charge_kw if charge_kw >= HELD_KW else cells.charge_kw,
            discharge_kw=discharge_kw if discharge_kw >= HELD_KW else cells.discharge_kw,
        )
        offer = battery_offer(
            cells, scenarios, shares, HORIZON_STEPS, situation.levels, situation.plan
        )
        nothing = Offer.empty(offer.baseline_kw).reduce
        return replace(
            offer,
            reduce=offer.reduce if discharge_kw >= HELD_KW else nothing,
            increase=offer.increase if charge_kw >= HELD_KW else nothing,
        )

    def _floor(self) -> float:
        """Return the share of its capacity at which its own controller stops discharging."""
        rated = self._estimator.rated
        shown = self._finder.limits.floor or self._estimator.floor
        return max(shown, rated.reserve_kwh / rated.capacity_kwh)

    def _battery(self) -> battery.Battery:
        """Return the battery within the limits that an activation has to keep."""
        cells = self._finder.limits.apply(self._estimator.battery())
        cells = replace(cells, final_taper=self._taper.share)
        usual = self._finder.usual(self.calendar, self._max_kw)
        # A timer's lowest level is a habit, unless the owner has named no other reserve.
        is_named = self.settings.reserve_pct is not None or "reserve_pct" in self._reported.values
        if is_named and has_timer(usual):
            return cells
        return replace(cells, reserve_kwh=self._floor() * cells.capacity_kwh)

    def _mode(self) -> ControlMode:
        choice = self._finder.choice(self.calendar, self._max_kw)
        return ControlMode(choice.name, choice.describe("charges"), choice.certainty)

    def _simulate(
        self,
        situation: Situation,
        cells: battery.Battery,
        rows: Ints,
        shares: Floats,
        errors_kw: Floats,
    ) -> Scenarios:
        """Return the scenarios of these past days, with an error added to each one's surplus."""
        own, present, plan = situation.forecasts["power_kw"], situation.present, situation.plan
        assert present is not None
        start_s, steps, pv_kw, outlook = situation.start_s, len(own.mean), None, None
        if situation.demand and self.load_sign:
            surplus_kw = -situation.demand.centred_paths()[rows]
            surplus_kw = self._finder.uncurtailed_kw(start_s, surplus_kw, own.paths[rows])
            arrays = [each for sign, each in situation.surplus_parts if sign > 0]
            if arrays and math.isfinite(cells.inverter_kw):
                pv_kw = np.sum([each.centred_paths()[rows] for each in arrays], axis=0)
                pv_kw = self._finder.with_clear_days(start_s, pv_kw)
            terms = self.calendar, self._max_kw, start_s, situation.prices
            outlook = self._finder.outlook(*terms, surplus_kw + errors_kw[:, None])
            asked_kw = outlook.power_kw()
        else:  # Only its own past days are left to follow.
            asked_kw = own.centred_paths()[rows] + errors_kw[:, None]
        controller = FollowLevels(asked_kw, cells.capacity_kwh, self._floor(), outlook)
        content_kwh = cells.capacity_kwh * present["soc_pct"] / 100
        del outlook
        if not plan.is_disturbed:  # The first step starts from the power just read.
            first = simulate_battery(cells, controller, content_kwh, pv_kw, shares, 1, NO_PLAN)
            lacking_kw = present["power_kw"] - shares @ first.power_kw[:, 0]
            controller.add(lacking_kw * np.exp(-np.arange(steps) * STEP_H / PRESENT_FADES_H))
        return simulate_battery(cells, controller, content_kwh, pv_kw, shares, steps, plan)
