"""A car at its wallbox."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from msgspec import Meta

from agent.common.contract.site import Direction
from agent.gateway.pipeline.assets.base import (
    Asset,
    Condition,
    FlexibleSettings,
    Influence,
    Quantity,
    SeriesPrior,
    Situation,
    Surroundings,
    load_quantities,
)
from agent.gateway.pipeline.quarters import Bin
from forecasting.assets.car import CHARGING_KW, StayHistory
from forecasting.core.arrays import State
from forecasting.core.model import Forecast
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S
from forecasting.flexibility.car import Car, car_offer, planned_power
from forecasting.flexibility.hindsight import Hindsight, Past
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer
from forecasting.flexibility.plan import overlay_plan

USUAL_KW = 0.3
USUAL_CHARGER_KW = 3.7
HIGHEST_KW = 150.0


class EvSettings(FlexibleSettings, frozen=True, kw_only=True):
    max_kw: Annotated[float, Meta(ge=1, le=HIGHEST_KW)] | None = None


class Ev(Asset):
    Settings = EvSettings
    overhang_steps = OVERHANG_STEPS

    def __init__(self, name: str, settings: EvSettings) -> None:
        super().__init__(name, settings)
        self.reads = load_quantities(HIGHEST_KW) | {"plugged": Quantity(0, 1)}
        self.forecasts = {
            "plugged": SeriesPrior(0.5, highest=1, kind="ev"),
            "power_kw": SeriesPrior(USUAL_KW, kind="charging", follows_prices=True),
        }
        self.load_sign = -settings.behind_meter
        self._stays = StayHistory()
        self._last_kw, self._seen_s = 0.0, 0

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return [*super().needs, ("plugged",)]

    def derive(
        self,
        start_s: int,
        quarter: Bin,
        power_kw: float | None,
        influence: Influence,
        around: Surroundings,
    ) -> dict[str, float | None]:
        plugged = quarter.ends.get(self.series("plugged"))
        self._last_kw = power_kw or 0.0
        if plugged is not None:
            if start_s - self._seen_s > HOUR_S:  # it may have left and come back unseen
                self._stays.reset_stay()
            if influence and plugged < 0.5:  # what it took may not be all that it wanted
                self._stays.reset_stay()
            else:
                self._stays.learn(self._last_kw, plugged >= 0.5)
            self._seen_s = start_s
        return {}

    def conditions(
        self, start_s: int, quarter: Bin, power_kw: float | None
    ) -> tuple[Condition, Condition]:
        """Count a pause as made up for once charging ends, and as felt if the car leaves first."""
        plugged = quarter.ends.get(self.series("plugged"))
        share = quarter.mean(self.series("plugged"))
        if plugged is None or power_kw is None:
            return Condition(), Condition()
        if plugged >= 0.5:
            rests = quarter.ends.get(self.series("power_kw"), power_kw) < CHARGING_KW
            return Condition(True, rests), Condition(True)
        was_charging = bool(share and power_kw > CHARGING_KW * share)
        return Condition(not was_charging, True, left=bool(share)), Condition(True, True)

    def target_kw(self, direction: Direction, power_kw: float) -> float | None:
        return power_kw if power_kw <= (self.settings.max_kw or HIGHEST_KW) else None

    def controller_state(self) -> State:
        return {"past_kwh": self._stays.past_kwh}

    def restore_controller_state(self, state: State) -> None:
        self._stays.past_kwh = state["past_kwh"]

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], Offer]:
        plugged, power = situation.forecasts["plugged"], situation.forecasts["power_kw"]
        max_kw = self.settings.max_kw or max(
            float(power.paths.max(where=power.path_weights[:, None] > 0, initial=0)),
            USUAL_CHARGER_KW,
        )
        # A car that is away cannot charge.
        possible = power.shift_to(np.minimum(power.mean, plugged.mean * max_kw))
        quantiles = np.minimum(power.quantiles, plugged.quantiles * max_kw)
        power = replace(possible, quantiles=quantiles, paths=power.paths).clip(0, max_kw)
        forecasts, present = {"plugged": plugged, "power_kw": power}, situation.present
        if present is None:
            return forecasts, Offer.empty(power.mean[:HORIZON_STEPS])
        now_kw = present.get("power_kw", self._last_kw)  # a counter tells only of the past
        rate_kw = min(self._stays.rate_kw, self.settings.max_kw or HIGHEST_KW)
        car = Car(present["plugged"] >= 0.5, now_kw, rate_kw, self._stays)
        if plan := situation.plan:
            free_kw, there = np.maximum(power.paths, 0), plugged.paths > 0.5
            planned_kw = planned_power(rate_kw or max_kw, there, free_kw, plan)
            forecasts["power_kw"] = overlay_plan(power, free_kw, planned_kw)
        offer = car_offer(car, plugged, power, HORIZON_STEPS, situation.levels, plan)
        return forecasts, offer or Offer.empty(forecasts["power_kw"].mean[:HORIZON_STEPS])

    def trace(self, quarter: Bin) -> dict[str, float | None]:
        return {"plugged": quarter.mean(self.series("plugged"))}

    def hindsight(self, past: Past) -> Hindsight:
        """Return for how long the car stayed from each start on."""
        plugged, steps = past["plugged"], np.arange(past.steps)
        leaves = np.where(plugged < 0.99, steps, np.inf)
        stays_s = (np.minimum.accumulate(leaves[::-1])[::-1] - steps) * STEP_S
        stays_s[np.isnan(plugged)] = np.nan
        rate_kw = self.settings.max_kw or self._stays.rate_kw
        return Hindsight.of_power(past["power_kw"], 0, rate_kw * plugged).with_holds(
            stays_s, stays_s
        )

    def learnt(self) -> dict[str, float]:
        past_kwh = self._stays.past_kwh
        if not past_kwh:
            return {}
        usual_kwh = sum(past_kwh) / len(past_kwh)
        return {"charging_kw": round(self._stays.rate_kw, 1), "per_stay_kwh": round(usual_kwh, 1)}

    def state(self) -> State:
        return self._stays.state() | {"seen": [self._last_kw, self._seen_s]}

    def restore(self, state: State) -> None:
        if state:
            self._stays.restore(state)
            self._last_kw, self._seen_s = state["seen"]
