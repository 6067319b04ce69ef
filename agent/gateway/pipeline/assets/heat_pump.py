"""A heat pump that heats rooms. A tank that it also heats is a boiler of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from agent.common.errors import ConfigError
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
from agent.gateway.pipeline.assets.heating_reports import BLOCK_STEPS, REPORTS, Reports
from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.quarters import Bin
from forecasting.assets.building import Building
from forecasting.assets.compressor import Compressor
from forecasting.assets.full_power import RUNNING_KW
from forecasting.controllers.finder import Choice
from forecasting.controllers.heat_pump_control import (
    BARRED,
    CYCLING_REST,
    MODULATING_REST,
    HeatPumpControl,
    Schedule,
)
from forecasting.core.arrays import Flags, Floats, Ints, State, next_false
from forecasting.core.hourly_profile import HourlyProfile
from forecasting.core.model import OUTDOOR, Forecast
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_S, STEPS_PER_DAY
from forecasting.flexibility.guard import UNINFORMED_HOLD_S, RoomsNow, pump_must_return
from forecasting.flexibility.heat_pump import (
    Limit,
    Pump,
    heat_pump_offer,
    planned_power,
    scheduled_power,
    undone_kw,
    weather_error,
)
from forecasting.flexibility.hindsight import Hindsight, Past
from forecasting.flexibility.offer import OVERHANG_STEPS, ControlMode, Offer
from forecasting.flexibility.plan import overlay_plan
from forecasting.flexibility.room_holds import (
    AFTERMATH_STEPS,
    Rooms,
    longest_in_hindsight,
    through_bars,
)

USUAL_KW = 0.6
HIGHEST_KW = 100.0
USUAL_OUTDOOR_C = 5.0
HEATING_LIMIT_C = 17.0  # as a daily mean; above it, power may be for cooling
# Even a passive house needs heat below this, its heating limit. Older ones do from about 15.
COLD_C = 10.0
BAND_K = 1.0
SMALLEST_SIZE = 2 / 3  # Less of the usual size would not heat the house on its coldest day.
LONGEST_REBOUND_S = 12 * HOUR_S

Celsius = Annotated[float, Meta(ge=5, le=35)]
Seconds = Annotated[int, Meta(ge=0, le=DAY_S)]


class HeatPumpSettings(FlexibleSettings, frozen=True, kw_only=True):
    max_kw: Annotated[float, Meta(ge=0.2, le=HIGHEST_KW)] | None = None
    comfort_c: Celsius | None = None
    max_c: Celsius | None = None
    min_run_s: Seconds = 1200
    min_pause_s: Seconds = 1200
    max_hold_s: Seconds | None = None
    daily_block_s: Seconds = 6 * HOUR_S
    boost_overrides: bool = False

    def __post_init__(self) -> None:
        if self.comfort_c and self.max_c and self.max_c <= self.comfort_c:
            raise ConfigError("max_c is not above comfort_c", "correct one of them")


class HeatPump(Asset):
    Settings = HeatPumpSettings
    overhang_steps = OVERHANG_STEPS
    aftermath_s = AFTERMATH_STEPS * STEP_S

    def __init__(self, name: str, settings: HeatPumpSettings) -> None:
        super().__init__(name, settings)
        self.reads = load_quantities(HIGHEST_KW) | {
            "heat_kw": Quantity(-5 * HIGHEST_KW, 5 * HIGHEST_KW),
            "outdoor_c": Quantity(-60, 60),
            "indoor_c": Quantity(-10, 50),
            "hot_water": Quantity(0, 1),
            **REPORTS,
        }
        weather = {OUTDOOR: "weather.outdoor_c"}
        self.forecasts = {
            "power_kw": SeriesPrior(USUAL_KW, kind="heat-pump", inputs=weather, follows_prices=True)
        }
        self.load_sign = -settings.behind_meter
        self._building, self._compressor, self._indoors = Building(), Compressor(), HourlyProfile()
        self._control = HeatPumpControl()
        self._outdoor_c: float | None = None  # the mean of about a day
        self._indoor_seen_s = 0
        self._fed: tuple[int, Flags] = 0, np.empty(0, bool)  # from the last offer's start

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        if (power_kw := readings.get(self.series("power_kw"))) is not None:
            self._compressor.observe(time_s, power_kw)

    def derive(
        self,
        start_s: int,
        quarter: Bin,
        power_kw: float | None,
        influence: Influence,
        around: Surroundings,
    ) -> dict[str, float | None]:
        outdoor_c, water = (quarter.mean(self.series(name)) for name in ("outdoor_c", "hot_water"))
        indoor_c = quarter.ends.get(self.series("indoor_c"))
        reports = Reports.of(self, quarter)
        water = reports.legionella if water is None else water
        if outdoor_c is not None:
            before_c = outdoor_c if self._outdoor_c is None else self._outdoor_c
            self._outdoor_c = before_c + (outdoor_c - before_c) * STEP_S / DAY_S
        if indoor_c is not None:
            self._indoor_seen_s = start_s
            if not influence:
                self._indoors.learn(self.calendar, start_s, indoor_c)
        if power_kw is None:
            self._control.learn(start_s, np.nan, 0.0, 0.0, around.price, around.surplus_kw)
            return {}
        rooms_kw = max(power_kw, 0.0) * (1 - (water or 0.0))
        last_kw = quarter.ends.get(self.series("power_kw"), power_kw)
        # A rest is no sign of a bar while the rooms are warmer than usual, or it is mild outside.
        needs_heat = self._is_heating and (indoor_c is None or indoor_c <= self._indoors.mean)
        needs_heat &= outdoor_c is None or outdoor_c < COLD_C
        rest_weight = needs_heat and (CYCLING_REST if self._compressor.cycles else MODULATING_REST)
        self._control.learn(
            start_s,
            np.nan if influence else rooms_kw,
            1.0 if water else self._compressor.run_share(rooms_kw, last_kw),
            1.0 if reports.is_blocked else rest_weight,
            around.price,
            around.surplus_kw,
        )
        disturbed, paused = bool(influence), influence == "reduce"
        self._compressor.learn(
            self.calendar,
            start_s,
            rooms_kw,
            last_kw,
            bool(water),
            disturbed=disturbed,
            paused=paused,
            blocked=None if reports.blocked is None else reports.is_blocked,
            has_other_power=reports.has_backup or reports.defrost >= 0.5,
        )
        # An element gives far less heat for its power, and a defrost gives none.
        if indoor_c is not None and self._is_heating and not reports.has_backup:
            outdoor_c = self._recent_outdoor_c if outdoor_c is None else outdoor_c
            self._building.learn(start_s, indoor_c, outdoor_c, rooms_kw * (1 - reports.defrost))
        return {}

    def conditions(
        self, start_s: int, quarter: Bin, power_kw: float | None
    ) -> tuple[Condition, Condition]:
        indoor_c = quarter.mean(self.series("indoor_c"))
        if indoor_c is None:
            return Condition(), Condition()
        lowest_c, highest_c = self._band(self._indoors.at(self.calendar, start_s)[0])
        above, below = (
            None if np.isnan(margin_k) else bool(margin_k >= 0)
            for margin_k in (indoor_c - lowest_c, highest_c - indoor_c)
        )
        return Condition(above), Condition(below)

    def must_wait(self, activation: RunningActivation) -> bool:
        """Return whether the compressor has yet to finish its least run, or its least pause."""
        runs, switched_s = self._compressor.seen
        least_s = self.settings.min_run_s if runs else self.settings.min_pause_s
        return runs == (activation.hold.sign < 0) and activation.now_s < switched_s + least_s

    def release_reason(self, activation: RunningActivation) -> Literal["comfort", "stale"] | None:
        hold, settings, start_s = activation.hold, self.settings, activation.start_s
        if hold.now_s - self._indoor_seen_s < DAY_S and "indoor_c" not in activation.present:
            return "stale"
        rooms = self._rooms_now(activation)
        allowed_s = self._longest_hold_s(is_measured=rooms is not None) - hold.held_s
        if hold.sign < 0:
            # The steps of this pause are taken out, since it is counted by the second.
            times_s = np.array([int(hold.now_s), start_s - start_s % STEP_S + DAY_S])
            blocked_s, own_s = self._compressor.blocked_s(times_s)
            used_s = blocked_s - own_s + hold.now_s - start_s
            allowed_s = min(allowed_s, settings.daily_block_s - used_s)
        least_s = settings.min_pause_s if hold.sign < 0 else settings.min_run_s
        return "comfort" if pump_must_return(hold, rooms, least_s, allowed_s) else None

    def longest_rebound_s(self, duration_s: int) -> int:
        """Return a fixed bound: cooler rooms lose less, so a pause is never quite made up for."""
        return min(2 * HOUR_S + 3 * duration_s, LONGEST_REBOUND_S)

    def controller_state(self) -> State:
        return {
            "indoors": self._indoors.state(),
            "running": self._compressor.running.state(),
            "logged_s": self._control.finder.log.end_s,
        }

    def restore_controller_state(self, state: State) -> None:
        self._indoors.restore(state["indoors"])
        self._compressor.running.restore(state["running"])
        self._control.finder.forget(state["logged_s"])

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], Offer]:
        power, present, plan = situation.forecasts["power_kw"], situation.present, situation.plan
        start_s = int(situation.now_s - situation.now_s % STEP_S)
        times_s = start_s + STEP_S * np.arange(HORIZON_STEPS + OVERHANG_STEPS)
        is_running = (present or {}).get("power_kw", 0.0) > RUNNING_KW
        choice = self._control.choice(self.calendar, 0 if is_running else self._compressor.rested_s)
        words = self._control.describe(self.calendar, choice, self._compressor.full.seen_kw)
        mode, schedule = ControlMode(*words, choice.certainty), self._schedule(situation, choice)
        power, cycling_kw = scheduled_power(power, schedule, self._full_kw)
        self._fed = start_s, (schedule.states != BARRED).mean(axis=0) >= 0.5
        has_sensor = start_s - self._indoor_seen_s < DAY_S
        if present is None or (has_sensor and "indoor_c" not in present):
            empty = Offer.empty(power.mean[:HORIZON_STEPS])
            return {"power_kw": power}, replace(empty, basis="configured", mode=mode)
        rooms = self._rooms(situation, present.get("indoor_c"), times_s)
        may_boost = schedule.is_fed & self._may_start(situation, choice, schedule, rooms)
        may_boost |= self._overrides(choice)
        limits = self._limits(situation, times_s[:HORIZON_STEPS], is_measured=rooms is not None)
        is_own = not (plan.is_disturbed or any(map(present.get, ("hot_water", "defrost"))))
        now_kw = present.get("power_kw") if is_own else None
        powers_kw = self._full_kw, self._compressor.least_kw, self._unseen_kw, now_kw
        usual_kw = situation.forecasts["power_kw"].mean
        error = weather_error(
            situation.outdoor_c[: len(times_s)], HEATING_LIMIT_C - self._recent_outdoor_c
        )
        error *= self._outdoor_c is not None  # Otherwise its past days keep their own weather.
        pump = Pump(*powers_kw, self._modulates, usual_kw, error, schedule, may_boost, *limits)
        offer = heat_pump_offer(
            pump, rooms, power, cycling_kw, situation.rival, situation.levels, plan
        )
        if plan:
            free_kw, is_fed = np.maximum(power.centred_paths(), 0), schedule.states != BARRED
            planned_kw = planned_power(pump.full_kw, free_kw, is_fed, may_boost, plan)
            power = overlay_plan(power, free_kw, planned_kw)
        return {"power_kw": power}, replace(offer, mode=mode)

    def trace(self, quarter: Bin) -> dict[str, float | None]:
        means = {name: quarter.mean(self.series(name)) for name in ("outdoor_c", "hot_water")}
        return means | {"indoor_c": quarter.ends.get(self.series("indoor_c"))}

    def hindsight(self, past: Past) -> Hindsight:
        """Return for how long the measured rooms would have borne each activation."""
        choice = self._control.choice(self.calendar, self._compressor.rested_s)
        is_fed = self._control.was_fed(self.calendar, choice, past.start_s, past.steps)
        may_boost = is_fed | self._overrides(choice)
        for_rooms, steps = 1 - np.nan_to_num(past["hot_water"]), np.arange(past.steps)
        power_kw = past["power_kw"] * for_rooms
        full_kw = np.maximum(self._full_kw * may_boost * for_rooms, power_kw)
        found = Hindsight.of_power(power_kw, 0, full_kw)
        if not self._building.is_known or np.isnan(past["indoor_c"]).all():
            return found
        lowest_c, highest_c = self._band(
            self._indoors.at(self.calendar, past.start_s, past.steps)[0]
        )
        outdoor_c = np.nan_to_num(past["outdoor_c"], nan=self._recent_outdoor_c)
        more_kw, modulates = full_kw - power_kw, self._modulates
        pauses, boosts = (
            longest_in_hindsight(
                self._building, margin_k, kw, undone_kw(opposite_kw, modulates=modulates), outdoor_c
            )
            + np.where(np.isnan(margin_k), np.nan, 0)
            for margin_k, kw, opposite_kw in (
                (past["indoor_c"] - lowest_c, power_kw, more_kw * is_fed),
                (highest_c - past["indoor_c"], more_kw + self._unseen_kw, power_kw),
            )
        )
        bars = next_false(may_boost)
        boosts = np.minimum(boosts, np.where(bars < past.steps, bars - steps, np.inf))
        return found.with_holds(pauses * STEP_S, boosts * STEP_S)

    def learnt(self) -> dict[str, float]:
        full = self._compressor.full
        facts = {"full_power_kw": round(min(full.seen_kw, full.ceiling_kw or np.inf), 1)}
        if self._building.is_known:
            facts["time_constant_h"] = round(self._building.time_constant_h)
            facts["electric_w_per_k"] = round(1000 * self._building.kw_per_k)
        return facts if facts["full_power_kw"] else {}

    def parts(self) -> dict[str, Part]:
        return {
            "building": Part.of(self._building),
            "compressor": Part.of(self._compressor),
            "indoors": Part.of(self._indoors),
            "earlier days": Part.of(self._control.finder.log.earlier),
            "today": Part.of(self._control.finder.log.today),
            "seen": Part(self, lambda: [self._outdoor_c, self._indoor_seen_s], self._restore_seen),
        }

    def _restore_seen(self, seen: list[Any]) -> None:
        self._outdoor_c, self._indoor_seen_s = seen

    @property
    def _recent_outdoor_c(self) -> float:
        return USUAL_OUTDOOR_C if self._outdoor_c is None else self._outdoor_c

    @property
    def _is_heating(self) -> bool:
        return self._recent_outdoor_c < HEATING_LIMIT_C

    @property
    def _full_kw(self) -> float:
        """Return its full power. Only a ceiling that the log shows lowers a configured one."""
        full = self._compressor.full
        return float(min(self.settings.max_kw or full.seen_kw, full.ceiling_kw or np.inf))

    @property
    def _unseen_kw(self) -> float:
        """Return how much more than full power an activation may bring out."""
        most_kw = self.settings.max_kw or self._building.design_kw
        return float(max(most_kw - self._full_kw, 0) * self._modulates)

    @property
    def _modulates(self) -> bool:
        """Return whether it may take more than it does when it runs.

        In mild weeks such a pump cycles at its least power, which is far too little for a frost.
        """
        building, seen_kw = self._building, self._compressor.full.seen_kw
        is_too_small = building.is_known and seen_kw < SMALLEST_SIZE * building.design_kw
        return is_too_small or not self._compressor.cycles

    def _overrides(self, choice: Choice) -> bool:
        return self.settings.boost_overrides and not choice.is_off

    def _may_start(
        self, situation: Situation, choice: Choice, schedule: Schedule, rooms: Rooms | None
    ) -> Flags:
        """Return the steps in which nothing hints at a bar that its schedule does not know."""
        present, steps = situation.present or {}, schedule.is_fed.shape[-1]
        is_free = self._control.has_run_at(self.calendar, choice, situation.start_s, steps)
        if present.get("power_kw", 0.0) > RUNNING_KW:
            return is_free
        is_free[:BLOCK_STEPS] &= not present.get("blocked")
        if rooms and schedule.is_fed[:, 0].all() and not situation.plan.is_disturbed:
            # If it rests although the rooms are too cold, it is cut off or broken.
            is_free &= rooms.indoor_c > rooms.usual_c[0] - max(BAND_K, 3 * rooms.spread_k[0])
        return is_free

    def _schedule(self, situation: Situation, choice: Choice) -> Schedule:
        return self._control.schedule(
            self.calendar,
            choice,
            self._compressor.full.seen_kw,
            int(situation.now_s - situation.now_s % STEP_S),
            situation.prices,
            situation.surplus_or_unknown_kw(),
            modulates=self._modulates,
            is_cold=self._recent_outdoor_c < COLD_C,
        )

    def _rooms(self, situation: Situation, indoor_c: float | None, times_s: Ints) -> Rooms | None:
        usual_c, spread_k = self._indoors.at(self.calendar, int(times_s[0]), len(times_s))
        if indoor_c is None or not self._building.is_known or np.isnan(usual_c).any():
            return None
        outdoor_c = np.nan_to_num(situation.outdoor_c[: len(times_s)], nan=self._recent_outdoor_c)
        return Rooms(self._building, indoor_c, outdoor_c, usual_c, spread_k, *self._band(usual_c))

    def _band(self, usual_c: Floats) -> tuple[Floats, Floats]:
        settings = self.settings
        return (
            np.full_like(usual_c, settings.comfort_c) if settings.comfort_c else usual_c - BAND_K,
            np.full_like(usual_c, settings.max_c) if settings.max_c else usual_c + BAND_K,
        )

    def _rooms_now(self, activation: RunningActivation) -> RoomsNow | None:
        """Return the rooms, or None if they are not measured or have no band yet."""
        now_s, present = int(activation.now_s), activation.present
        if (indoor_c := present.get("indoor_c")) is None:
            return None
        usual_c = self._indoors.at(self.calendar, now_s, AFTERMATH_STEPS + 1)[0]
        lowest_c, highest_c = self._band(usual_c)
        fed_from_s, is_fed = self._fed
        is_fed = np.append(is_fed[max(now_s - fed_from_s, 0) // STEP_S :], [True] * len(usual_c))
        # While it is barred it cannot reheat, and the rooms cool as they usually do.
        ahead_k = indoor_c + np.nan_to_num(usual_c - usual_c[0]) - lowest_c
        barred_k = through_bars(ahead_k, is_fed[: len(usual_c)])[0]
        margins_k = [np.min([barred_k, indoor_c - lowest_c[1]]), highest_c[:2].min() - indoor_c]
        # In summer it may be cooling them, so either edge counts.
        margin_k = margins_k[activation.hold.sign > 0] if self._is_heating else np.min(margins_k)
        outdoor_c = present.get("outdoor_c", self._recent_outdoor_c)
        terms = indoor_c, outdoor_c, float(margin_k), self._full_kw + self._unseen_kw
        return None if np.isnan(margin_k) else RoomsNow(self._building, *terms)

    def _longest_hold_s(self, *, is_measured: bool) -> int:
        hold_s: int | None = self.settings.max_hold_s
        return (DAY_S if is_measured else UNINFORMED_HOLD_S) if hold_s is None else hold_s

    def _limits(
        self, situation: Situation, times_s: Ints, *, is_measured: bool
    ) -> tuple[Limit, Limit]:
        """Return what the compressor allows of a pause, and of a run."""
        settings, present = self.settings, situation.present or {}
        running, switched_s = self._compressor.last_switch(situation.now_s, present.get("power_kw"))
        since_s = np.maximum(times_s, situation.now_s) - switched_s
        is_cooling = present.get("heat_kw", 0.0) <= -1 and not present.get("defrost")
        is_heating = self._is_heating and not is_cooling
        may_pause = is_heating & ((not running) | (since_s >= settings.min_run_s))
        may_run = is_heating & (running | (since_s >= settings.min_pause_s))
        may_run &= self._compressor.full.seen_kw > RUNNING_KW  # It may never have been switched on.
        may_pause[0] &= not present.get("defrost")  # Ice would stay on the evaporator.
        hold_s = self._longest_hold_s(is_measured=is_measured)
        if not is_measured and "indoor_c" in present:  # the building is not learnt yet
            may_pause &= present["indoor_c"] > (settings.comfort_c or -np.inf) + BAND_K
            may_run &= present["indoor_c"] < (settings.max_c or np.inf) - BAND_K
        left_s = settings.daily_block_s - self._compressor.blocked_s(times_s)
        # Booked pauses within a day either way count towards the daily limit.
        paused_s = STEP_S * situation.plan.shares(HORIZON_STEPS)[0]
        left_s -= np.convolve(paused_s, np.ones(2 * STEPS_PER_DAY - 1), "same")
        return (
            Limit(may_pause, settings.min_pause_s, hold_s, left_s),
            Limit(may_run, settings.min_run_s, hold_s, np.full(HORIZON_STEPS, float(DAY_S))),
        )
