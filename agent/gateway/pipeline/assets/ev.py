"""A car at its wallbox."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from agent.common.contract.site import Direction
from agent.gateway.pipeline.assets.base import (
    Asset,
    Condition,
    FlexibleSettings,
    Influence,
    Quantity,
    RunningActivation,
    SeriesPrior,
    Situation,
    Surroundings,
    load_quantities,
)
from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.quarters import Bin
from forecasting.assets.car import CHARGING_KW, IdleTime, StayHistory
from forecasting.controllers.car_control import CarControl, Charging
from forecasting.controllers.on_call import OnCall
from forecasting.core.arrays import State
from forecasting.core.model import Forecast
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_H, STEP_S
from forecasting.flexibility.car import (
    Car,
    car_offer,
    coming_stays,
    longest_in_hindsight,
    planned_power,
)
from forecasting.flexibility.guard import CarGuard
from forecasting.flexibility.hindsight import Hindsight, Past
from forecasting.flexibility.offer import OVERHANG_STEPS, ControlMode, Offer
from forecasting.flexibility.plan import overlay_plan

USUAL_KW = 0.3
USUAL_CHARGER_KW = 3.7
HIGHEST_KW = 150.0


class EvSettings(FlexibleSettings, frozen=True, kw_only=True):
    max_kw: Annotated[float, Meta(ge=1, le=HIGHEST_KW)] | None = None


class Ev(Asset):
    Settings = EvSettings
    overhang_steps = OVERHANG_STEPS
    aftermath_s = 14 * HOUR_S  # A hold is judged when the night's stay has ended.

    def __init__(self, name: str, settings: EvSettings) -> None:
        super().__init__(name, settings)
        self.reads = load_quantities(HIGHEST_KW) | {"plugged": Quantity(0, 1)}
        self.forecasts = {
            "plugged": SeriesPrior(0.5, highest=1, kind="ev"),
            "power_kw": SeriesPrior(USUAL_KW, kind="charging", follows_prices=True),
        }
        self.load_sign = -settings.behind_meter
        self._stays, self._idle, self._control = StayHistory(), IdleTime(), CarControl()
        self._last_kw, self._seen_s = 0.0, 0
        self._guard: CarGuard | None = None  # from the first offer on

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
        usual_kw = np.nan if influence or power_kw is None else power_kw
        share = quarter.mean(self.series("plugged")) or 0.0
        self._control.learn(start_s, usual_kw, share, around.price, around.surplus_kw)
        if plugged is not None:
            if power_kw is not None and (not influence or power_kw >= CHARGING_KW):
                self._idle.learn(power_kw, plugged >= 0.5)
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

    def release_reason(self, activation: RunningActivation) -> Literal["comfort"] | None:
        if activation.present["plugged"] < 0.5:
            return "comfort"
        hold, guard, risk = activation.hold, self._guard, 1 - self.confidence
        return "comfort" if hold.sign < 0 and guard and guard.must_charge(hold, risk) else None

    def controller_state(self) -> State:
        return {"past_kwh": self._stays.past_kwh, "logged_s": self._control.log.end_s}

    def restore_controller_state(self, state: State) -> None:
        self._stays.past_kwh = state["past_kwh"]
        self._control.forget(state["logged_s"])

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
        present, plan, mode = situation.present, situation.plan, self._mode()
        if present is None:
            empty = Offer.empty(power.mean[:HORIZON_STEPS])
            return {"plugged": plugged, "power_kw": power}, replace(empty, mode=mode)
        now_kw = present.get("power_kw", self._last_kw)  # a counter tells only of the past
        car = Car(
            present["plugged"] >= 0.5,
            now_kw,
            self.settings.max_kw,
            self._stays,
            self._idle.longest_steps,
            self._charging(situation),
        )
        offer = stays = None
        if now_kw < CHARGING_KW and self._idle.steps > car.longest_idle_steps:
            # The longer it has taken nothing, the less likely it is to charge again soon.
            power = power.scaled(0.5 * car.longest_idle_steps / self._idle.steps)
            hours = self._idle.steps * STEP_H
            mode = ControlMode("off", f"has not charged in {hours:.0f} hours plugged in", 1.0)
        elif stays := coming_stays(car, plugged, power, plan):
            offer = car_offer(car, stays, HORIZON_STEPS, situation.levels, plan)
            if car.charging and not car.charging.is_at_once:
                power = stays.forecast(power)
        if self.settings.follows_signal:
            self._guard = CarGuard(situation.start_s, car, stays)
        if plan:
            free_kw, there = np.maximum(power.paths, 0), plugged.paths > 0.5
            rate_kw = min(self._stays.rate_kw or max_kw, max_kw)
            most_kw = np.minimum(rate_kw, car.charging.allowed_kw) if car.charging else rate_kw
            power = overlay_plan(
                power, free_kw, planned_power(rate_kw, most_kw, there, free_kw, plan)
            )
        if offer is None:
            offer = Offer.empty(power.mean[:HORIZON_STEPS].copy())
            if not plan:
                offer.baseline_kw[0] = max(now_kw, 0)
        return {"plugged": plugged, "power_kw": power}, replace(offer, mode=mode)

    def trace(self, quarter: Bin) -> dict[str, float | None]:
        return {"plugged": quarter.mean(self.series("plugged"))}

    def hindsight(self, past: Past) -> Hindsight:
        """Return the pauses that its stay would have made up for, and the boosts that it took."""
        power_kw, plugged = past["power_kw"], past["plugged"]
        allowed_kw = self._control.was_allowed_kw(
            self.calendar,
            self._full_kw,
            past.start_s,
            past.steps,
            is_cut_short=self._stays.is_cut_short,
        )
        usual_kw = self.settings.max_kw or self._stays.rate_kw or USUAL_CHARGER_KW
        pauses, boosts, rate_kw = longest_in_hindsight(plugged, power_kw, usual_kw, allowed_kw)
        found = Hindsight.of_power(power_kw, 0, rate_kw * plugged)
        return found.with_holds(pauses * STEP_S, boosts * STEP_S)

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

    def parts(self) -> dict[str, Part]:
        return super().parts() | {
            "idle": Part.of(self._idle),
            "earlier days": Part.of(self._control.log.earlier),
            "today": Part.of(self._control.log.today),
        }

    @property
    def _full_kw(self) -> float:
        """Return the fastest car's power, rounded so that its rule is not fitted anew too often."""
        return round(self._stays.rates_kw[1], 1) or USUAL_CHARGER_KW

    def _mode(self) -> ControlMode:
        choice = self._control.usual(self.calendar, self._full_kw)
        if choice.name == OnCall.name:
            return ControlMode("at_once", "charges as soon as it is plugged in", choice.certainty)
        return ControlMode(choice.name, choice.describe("charges"), choice.certainty)

    def _charging(self, situation: Situation) -> Charging | None:
        return self._control.charging(
            self.calendar,
            self._full_kw,
            int(situation.now_s - situation.now_s % STEP_S),
            situation.prices,
            situation.surplus_or_unknown_kw(),
            is_cut_short=self._stays.is_cut_short,
        )
