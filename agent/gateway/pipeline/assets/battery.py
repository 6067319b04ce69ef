"""A home battery that runs for self-consumption. Charging is positive."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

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
    SeriesPrior,
    Situation,
    Surroundings,
)
from agent.gateway.pipeline.quarters import Bin
from forecasting.assets import battery
from forecasting.core.arrays import State
from forecasting.core.model import Forecast
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S
from forecasting.flexibility.battery import battery_offer, empty_offer, simulate_battery
from forecasting.flexibility.hindsight import Hindsight, Past
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer

FULL_PCT, READING_ERROR_PCT = 99, 1


class BatterySettings(FlexibleSettings, frozen=True, kw_only=True):
    capacity_kwh: Annotated[float, Meta(ge=0.1, le=1000)]
    max_kw: Annotated[float, Meta(ge=0.1, le=LARGEST_KW)]
    reserve_pct: Annotated[float, Meta(ge=0, le=90)] = 5.0
    efficiency: Annotated[float, Meta(ge=0.5, le=1)] = 0.9


class Battery(Asset):
    Settings = BatterySettings
    forecast_order = 1
    overhang_steps = OVERHANG_STEPS
    counters: ClassVar[Mapping[str, int]] = {}

    def __init__(self, name: str, settings: BatterySettings) -> None:
        super().__init__(name, settings)
        limit_kw = settings.max_kw
        self.reads = {
            "power_kw": Quantity(-3 * limit_kw, 3 * limit_kw),
            "soc_pct": Quantity(0, 100),
        }
        self.forecasts = {"power_kw": SeriesPrior(0.0, -limit_kw, limit_kw)}
        self.load_sign = -settings.behind_meter
        reserve_kwh = settings.capacity_kwh * settings.reserve_pct / 100
        rated = battery.Battery(settings.capacity_kwh, limit_kw, reserve_kwh, settings.efficiency)
        self._estimator = battery.BatteryEstimator(rated)
        self._next_s = 0

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return [("power_kw",), ("soc_pct",)]

    def derive(
        self,
        start_s: int,
        quarter: Bin,
        power_kw: float | None,
        influence: Influence,
        around: Surroundings,
    ) -> dict[str, float | None]:
        if start_s != self._next_s:
            self._estimator.learn(None, None)
        soc_pct = quarter.ends.get(self.series("soc_pct"))
        self._estimator.learn(
            power_kw, None if soc_pct is None else soc_pct / 100, disturbed=bool(influence)
        )
        self._next_s = start_s + STEP_S
        return {}

    def conditions(
        self, start_s: int, quarter: Bin, power_kw: float | None
    ) -> tuple[Condition, Condition]:
        """Count a discharge as made up for once it is full, and a charge once it is empty."""
        soc_pct, cells = quarter.ends.get(self.series("soc_pct")), self._estimator.battery()
        if soc_pct is None:
            return Condition(), Condition()
        is_empty = soc_pct <= 100 * cells.reserve_kwh / cells.capacity_kwh + READING_ERROR_PCT
        # Standby loss takes an idle battery below its reserve anyway.
        is_drained = soc_pct < self.settings.reserve_pct - READING_ERROR_PCT
        is_drained &= (power_kw or 0.0) < -battery.IDLE_KW
        is_full = soc_pct >= FULL_PCT
        return Condition(not is_drained, is_full or None), Condition(True, is_empty or None)

    def target_kw(self, direction: Direction, power_kw: float) -> float | None:
        if power_kw > self.settings.max_kw:
            return None
        return power_kw if direction == "increase" else -power_kw

    def controller_state(self) -> State:
        return {"floor": self._estimator.floor}

    def restore_controller_state(self, state: State) -> None:
        self._estimator.floor = state["floor"]

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], Offer]:
        forecasts, cells = situation.forecasts, self._estimator.battery()
        own, demand, plan = forecasts["power_kw"], situation.demand, situation.plan
        if situation.present is None:
            return forecasts, empty_offer(cells, own.mean[:HORIZON_STEPS])
        content_kwh = cells.capacity_kwh * situation.present["soc_pct"] / 100
        if demand is None or not self.load_sign:  # Only its own past days are left to follow.
            demand_kw, weights = -own.centred_paths(), own.path_weights
            if plan:
                power_kw = simulate_battery(cells, content_kwh, demand_kw, plan)[0]
                planned = Forecast.of_paths(power_kw, own.shares)
                forecasts = {"power_kw": own.overlay(planned, plan.affected_steps(len(own.mean)))}
        else:
            # A sum of forecasts has weights even where no history is behind them.
            demand_kw = demand.centred_paths()
            weights = demand.path_weights * (own.path_weights > 0)
            power_kw = simulate_battery(cells, content_kwh, demand_kw, plan)[0]
            forecasts = {"power_kw": Forecast.of_paths(power_kw, demand.shares)}
        offer = battery_offer(
            cells, content_kwh, demand_kw, weights, HORIZON_STEPS, situation.levels, plan
        )
        return forecasts, offer

    def trace(self, quarter: Bin) -> dict[str, float | None]:
        return {"soc_pct": quarter.ends.get(self.series("soc_pct"))}

    def hindsight(self, past: Past) -> Hindsight:
        """Return for how long the charge, or the room, at each start would have lasted."""
        cells = self._estimator.battery()
        content_kwh = np.append(np.nan, past["soc_pct"][:-1]) / 100 * cells.capacity_kwh
        stock_kwh = (content_kwh - cells.reserve_kwh) * cells.one_way
        room_kwh = (cells.capacity_kwh - content_kwh) / cells.one_way
        found = Hindsight.of_power(past["power_kw"], -cells.max_kw, cells.max_kw)
        return found.with_holds(*np.array([stock_kwh, room_kwh]) / cells.max_kw * HOUR_S)

    def learnt(self) -> dict[str, float]:
        cells = self._estimator.battery()
        return {
            "capacity_kwh": round(cells.capacity_kwh, 1),
            "efficiency_pct": round(100 * cells.efficiency),
            "reserve_pct": round(100 * cells.reserve_kwh / cells.capacity_kwh),
        }

    @property
    def identity(self) -> str:
        return f"battery {self.settings.capacity_kwh}"

    def state(self) -> State:
        return {"ledger": self._estimator.state(), "next_s": self._next_s}

    def restore(self, state: State) -> None:
        self._estimator.restore(state["ledger"])
        self._next_s = state["next_s"]
