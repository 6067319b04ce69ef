"""A hot-water tank, heated by an element or by a heat pump."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Literal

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
from agent.gateway.pipeline.quarters import Bin, Quarters
from forecasting.assets.tank.dynamics import (
    heat_above_heater,
    paused_snapshot,
    snapshot,
    tank_facts,
)
from forecasting.assets.tank.estimator import SETTLES_S, Estimator, Readings
from forecasting.assets.tank.physics import Tank
from forecasting.controllers.tank_control import TankControl
from forecasting.controllers.thermostat import RUNNING_SHARE, Thermostat, steady_kw
from forecasting.core.arrays import Floats, Ints, State, to_plain
from forecasting.core.model import PATHS, Forecast
from forecasting.core.time import (
    HORIZON_STEPS,
    HOUR_S,
    STEP_S,
    STEPS_PER_DAY,
    TICK_S,
    TICKS_PER_STEP,
)
from forecasting.flexibility.boiler import Heater, boiler_offer, empty_offer
from forecasting.flexibility.guard import TankGuard, tank_is_cold, tank_is_full
from forecasting.flexibility.hindsight import Hindsight, Past
from forecasting.flexibility.offer import OVERHANG_STEPS, ControlMode, Offer
from forecasting.flexibility.similar_days import SimilarDays
from forecasting.flexibility.tank_holds import OVERSHOOT_K, Course, holds_in_hindsight

DAILY_SHARE = 0.6  # of a full tank, until the home's own use is known
BACKUP_ELEMENT_KW = 12.0  # a heat pump's is often not on the rating plate

Celsius = Annotated[float, Meta(ge=20, le=95)]
Height = Annotated[float, Meta(ge=0, le=1)]


class BoilerSettings(FlexibleSettings, frozen=True, kw_only=True):
    volume_l: Annotated[float, Meta(ge=5, le=10_000)]
    heater_kw: Annotated[float, Meta(ge=0.05, le=100)]
    setpoint_c: Celsius
    max_c: Celsius | None = None
    comfort_c: Celsius = 40.0
    sensor_heights: Annotated[tuple[Height, ...], Meta(max_length=16)] = ()
    cop: Annotated[float, Meta(ge=0.5, le=8)] = 1.0
    boost_overrides: bool = False

    def __post_init__(self) -> None:
        if self.comfort_c >= self.setpoint_c:
            raise ConfigError("setpoint_c is not above comfort_c", "correct one of them")
        if self.max_c is not None and self.max_c < self.setpoint_c:
            raise ConfigError("max_c is below setpoint_c", "correct one of them")
        if any(lower >= upper for lower, upper in pairwise(self.sensor_heights)):
            raise ConfigError("sensor_heights do not rise", "list the probes from the bottom up")


class TankLog:
    """Collects a tank's readings by five-minute tick, which is how the estimator takes them."""

    def __init__(self, power: str, gauges: list[str]) -> None:
        self._power, self._gauges = power, gauges
        self._ticks = Quarters(0, TICK_S)
        self._first: dict[str, tuple[float, float]] = {}  # each gauge's very first reading

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        if self._power in readings:
            self._ticks.add(self._power, time_s, readings[self._power], hold_s)
        for gauge in self._gauges:
            # A gauge's value is not held, since an old temperature would pass for a tank at rest.
            if (value := readings.get(gauge)) is not None:
                self._ticks.mark(gauge, time_s, value)
                if gauge not in self._first:
                    self._first[gauge] = (time_s, value)

    def opening(self, start_s: int) -> Floats:
        """Return the gauges at the start of the very first quarter hour, and NaN for any other."""
        firsts = (self._first.get(gauge, (0.0, 0.0)) for gauge in self._gauges)
        return np.array([value if 0 <= at - start_s < TICK_S else np.nan for at, value in firsts])

    def close(self, start_s: int) -> tuple[Floats, Floats]:
        """Return a quarter hour's power by tick, and its gauges as ticks x gauges, or NaN."""
        while self._ticks.open_s < start_s:
            self._ticks.skip_empty(start_s)
            if self._ticks.open_s < start_s:
                self._ticks.close()
        ticks = [self._ticks.close() for _ in range(TICKS_PER_STEP)]
        gauges = [[tick.ends.get(gauge) for gauge in self._gauges] for tick in ticks]
        powers = [tick.mean(self._power) for tick in ticks]
        return np.array(powers, dtype=float), np.array(gauges, dtype=float)

    def state(self) -> State:
        return {"ticks": self._ticks.state(), "first": self._first}

    def restore(self, state: State) -> None:
        self._ticks.restore(state["ticks"])
        self._first = {gauge: (at, value) for gauge, (at, value) in state["first"].items()}


class Boiler(Asset):
    Settings = BoilerSettings
    overhang_steps = OVERHANG_STEPS
    aftermath_s = 12 * HOUR_S  # A tank that heats only at times makes up for a pause late.
    revisable, settles_s = ("draw_kw",), SETTLES_S

    def __init__(self, name: str, settings: BoilerSettings) -> None:
        super().__init__(name, settings)
        self._tank = tank = Tank(
            volume_l=settings.volume_l,
            heater_kw=settings.heater_kw,
            setpoint_c=settings.setpoint_c,
            max_c=settings.max_c or settings.setpoint_c,
            comfort_c=settings.comfort_c,
            cop=settings.cop,
            sensor_heights=settings.sensor_heights,
        )
        probes = [f"tank_{number + 1}_c" for number in range(len(tank.sensor_heights))]
        self._gauges = probes or ["stored_kwh"]
        gauge = Quantity(0, 110) if probes else Quantity(0, tank.content_kwh(110))
        self.reads = load_quantities(3 * tank.heater_kw + BACKUP_ELEMENT_KW * (tank.cop > 1))
        self.reads |= dict.fromkeys(self._gauges, gauge) | {"circulation": Quantity(0, 1)} | REPORTS
        usual_kw = DAILY_SHARE * tank.content_kwh(tank.setpoint_c) / 24
        self.forecasts = {
            "draw_kw": SeriesPrior(usual_kw, kind="hot-water"),
            "power_kw": SeriesPrior(
                min(usual_kw / tank.cop, tank.heater_kw), highest=tank.heater_kw, kind="charging"
            ),
        }
        self.load_sign = -settings.behind_meter
        self._log = TankLog(self.series("power_kw"), [self.series(each) for each in self._gauges])
        self._control = TankControl(tank)
        self._thermostat = self._control.thermostat
        self._estimator = Estimator(tank, self._thermostat)
        self._ticks_c = np.empty((0, len(self._gauges)))  # the last quarter hour's gauges
        self._guard: TankGuard | None = None  # from the first offer on

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return super().needs + [(gauge,) for gauge in self._gauges]

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        self._log.observe(time_s, readings, hold_s)

    def derive(
        self,
        start_s: int,
        quarter: Bin,
        power_kw: float | None,
        influence: Influence,
        around: Surroundings,
    ) -> dict[str, float | None]:
        powers, gauges = self._log.close(start_s)
        # The quarter's own power has passed more checks, and may have come from a counter.
        if power_kw is None or not abs(powers.mean() - power_kw) <= 0.02 * self._tank.heater_kw:
            powers = np.full_like(powers, np.nan if power_kw is None else power_kw)
        if np.isfinite(opening := self._log.opening(start_s)).all():
            self._estimator.begin(start_s, self._celsius(opening))
        pump = quarter.mean(self.series("circulation"))
        hour = int(self._hours(start_s, 1)[0])
        self._ticks_c = self._celsius(gauges)
        self._control.begin_step(self.calendar, start_s)
        reports = Reports.of(self, quarter)
        # The thermostat has no say in a run against legionella.
        disturbed = bool(influence or reports.legionella)
        if reports.legionella and np.isfinite(self._ticks_c).any():
            self._control.runs.learn(around.local_step, float(np.nanmax(self._ticks_c)))
        other_power = reports.has_backup, reports.backup_kw, bool(reports.defrost)
        pipes_kw = self._estimator.update(
            Readings(start_s, hour, powers, self._ticks_c, bool(pump), disturbed, *other_power)
        )
        last_kw = quarter.ends.get(self.series("power_kw"), powers[-1])
        own_kw = np.full_like(powers, np.nan) if disturbed else powers
        self._control.end_step(
            self.calendar,
            start_s,
            own_kw,
            last_kw,
            around.price,
            around.surplus_kw,
            reports.is_blocked,
        )
        if self._guard:
            self._guard.note_draws(self._estimator.closed_s, self._estimator.draws_kw())
        derived = self.revised()[start_s]
        if pump is not None:
            derived["circulation_kw"] = None if derived["draw_kw"] is None else pipes_kw
        return derived

    def revised(self) -> dict[int, dict[str, float | None]]:
        draws = to_plain(self._estimator.draws_kw())
        first_s = self._estimator.closed_s - STEP_S * len(draws)
        return {first_s + STEP_S * number: {"draw_kw": each} for number, each in enumerate(draws)}

    def conditions(
        self, start_s: int, quarter: Bin, power_kw: float | None
    ) -> tuple[Condition, Condition]:
        """Count a pause as made up for once the heater rests, and a boost once it has run again."""
        tank, estimator = self._tank, self._estimator
        is_warm = is_safe = rests = has_heated = None
        top_c = self._ticks_c[:, -1]
        if np.isfinite(top_c).any():
            particles = estimator.particles
            outlet_c = particles.layers[-1] @ particles.weights  # a mean says little of the tap
            coldest_c = np.nanmin(top_c) if tank.sensor_heights else outlet_c
            is_warm = bool(coldest_c >= tank.comfort_c)
            is_safe = bool(np.nanmax(self._ticks_c) <= tank.max_c + OVERSHOOT_K)
        if power_kw is not None:
            thermostat = self._thermostat
            runs = thermostat.runs_at(quarter.ends.get(self.series("power_kw"), power_kw))
            rests = False if runs else thermostat.is_fed or None
            has_heated = (thermostat.runs_at(power_kw) and not runs) or None
        return Condition(is_warm, rests), Condition(is_safe, has_heated)

    def release_reason(self, activation: RunningActivation) -> Literal["comfort"] | None:
        hold, estimator, guard = activation.hold, self._estimator, self._guard
        probes = self._celsius(np.array([activation.present[gauge] for gauge in self._gauges]))
        if hold.sign > 0 and self._tank.sensor_heights:
            return "comfort" if tank_is_full(self._tank, probes.max()) else None
        if hold.sign < 0 and guard and not guard.is_due(hold, estimator.closed_s, probes):
            return None
        hours = self._hours(int(hold.now_s - hold.now_s % STEP_S), STEPS_PER_DAY)
        if hold.sign > 0:  # A mean says little of the hottest water.
            top_c = snapshot(estimator, hold.now_s, probes, hours, PATHS).layers[-1].mean()
            return "comfort" if tank_is_full(self._tank, top_c) else None
        state = paused_snapshot(estimator, hold.now_s, probes, hours)
        particles = estimator.particles
        fall_k = float(particles.layers.mean(axis=0) @ particles.weights - state.layers.mean())
        drawn_kwh = max(fall_k, 0.0) * self._tank.kwh_per_k
        terms = hold, state, drawn_kwh, self._thermostat.setting[1], 1 - self.confidence
        return "comfort" if tank_is_cold(state) or (guard and guard.must_heat(*terms)) else None

    def controller_state(self) -> State:
        return self._thermostat.state() | {"logged_s": self._control.finder.log.end_s}

    def restore_controller_state(self, state: State) -> None:
        self._thermostat.restore(state | {"running": self._thermostat.running})
        self._control.finder.forget(state["logged_s"])

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], Offer]:
        forecasts, present, now_s = situation.forecasts, situation.present, situation.now_s
        draw, power = forecasts["draw_kw"], forecasts["power_kw"]
        control, calendar = self._control, self.calendar
        mode = ControlMode(*control.describe(calendar), control.choice(calendar).certainty)
        if present is None:
            offer = empty_offer(self._tank, draw, power.mean[:HORIZON_STEPS])
            return forecasts, replace(offer, mode=mode)
        start_s, power_kw = int(now_s - now_s % STEP_S), present.get("power_kw")
        probes = self._celsius(np.array([present[gauge] for gauge in self._gauges]))
        hours = self._hours(start_s, len(draw.mean))
        state = snapshot(self._estimator, now_s, probes, hours, PATHS)
        surplus_kw = situation.surplus_kw()
        if surplus_kw is None:
            surplus_kw = np.broadcast_to(np.nan, draw.paths.shape)
        programmes = control.programmes(calendar, start_s, situation.prices, surplus_kw, power_kw)
        if present.get("blocked") and not self._thermostat.runs_at(power_kw or 0.0):
            for programme in filter(None, programmes[:2]):
                programme.supply[:, :BLOCK_STEPS] = 0
        learner = self._thermostat
        running = learner.running if power_kw is None else learner.runs_at(power_kw)
        active = list(filter(None, programmes))
        thermostat = Thermostat(state, *learner.setting, running, active, learner.band_error_k)
        usual, hotter, _ = programmes
        hotter_supply = hotter.supply if hotter else np.broadcast_to(0.0, draw.paths.shape)
        supply = np.maximum(usual.supply, hotter_supply)
        is_off = control.choice(calendar).is_off  # No boost overrides that.
        boost_supply = supply if is_off else self._boost_supply(supply)
        heater = Heater(thermostat, supply, hotter_supply, boost_supply)
        forecast = power.mean, control.forecast_trust(calendar)
        if self.settings.follows_signal:
            days = SimilarDays(state.tank, situation.history(self.series("draw_kw")))
            self._guard = TankGuard(start_s, days, draw.shares, (supply, hotter_supply))
            self._guard.note_draws(self._estimator.closed_s, self._estimator.draws_kw())
        offer = boiler_offer(
            state, heater, draw, situation.levels, situation.rival, situation.plan, forecast
        )
        return forecasts | {"power_kw": offer.planned or power}, replace(offer, mode=mode)

    def trace(self, quarter: Bin) -> dict[str, float | None]:
        mean_c, usable_kwh = heat_above_heater(self._estimator)
        return {"mean_c": mean_c, "usable_kwh": usable_kwh}

    def hindsight(self, past: Past) -> Hindsight:
        estimator, hours = self._estimator, self._hours(past.start_s, past.steps)
        state = snapshot(estimator, estimator.end_s, np.empty(0), hours, 1)
        supply, hotter_supply = self._control.past_supplies(self.calendar, past.start_s, past.steps)
        # The trace has the state at each step's end, which is the next one's start.
        starts = (np.append(np.nan, past[name][:-1]) for name in ("mean_c", "usable_kwh"))
        course = Course(past["draw_kw"], past["power_kw"], supply, hotter_supply, *starts)
        is_off = self._control.choice(self.calendar).is_off
        ran = np.flatnonzero(past["power_kw"] > RUNNING_SHARE * self._tank.heater_kw)
        rests_from = int(ran.max(initial=-1)) + 1
        boost_supply = self._boost_supply(supply)
        if is_off:
            boost_supply = np.where(np.arange(past.steps) < rests_from, boost_supply, 0.0)
        full_kw = max(state.tank.heater_kw, steady_kw(past["power_kw"], self._tank.heater_kw))
        found = Hindsight.of_power(past["power_kw"], 0, full_kw * boost_supply)
        found = found.with_holds(*holds_in_hindsight(state, course, boost_supply))
        if not is_off:
            return found
        return Hindsight(*(each._replace(off_from=rests_from) for each in found))

    def learnt(self) -> dict[str, float]:
        return (
            tank_facts(self._estimator, *self._thermostat.setting) if self._estimator.end_s else {}
        )

    @property
    def identity(self) -> str:
        tank = self._tank
        return str((tank.volume_l, tank.heater_kw, tank.setpoint_c, tank.cop, tank.sensor_heights))

    def parts(self) -> dict[str, Part]:
        return {
            "state": Part.of(self._log),
            "tank": Part.of(self._estimator),
            "thermostat": Part.of(self._thermostat),
            "earlier days": Part.of(self._control.finder.log.earlier),
            "today": Part.of(self._control.finder.log.today),
            "legionella": Part.of(self._control.runs),
        }

    def _boost_supply(self, supply: Floats) -> Floats:
        """Return the share of full power that a boost can get."""
        control, calendar = self._control, self.calendar
        overrides = self.settings.boost_overrides or control.extras(calendar).minimum_c is not None
        return np.broadcast_to(1.0, supply.shape) if overrides else supply

    def _celsius(self, gauges: Floats) -> Floats:
        """Return the gauges as temperatures. A stored heat becomes the tank's mean temperature."""
        tank = self._tank
        return gauges if tank.sensor_heights else tank.cold_c + gauges / tank.kwh_per_k

    def _hours(self, start_s: int, steps: int) -> Ints:
        return self.calendar.local_steps(start_s, steps, STEP_S) * STEP_S // HOUR_S % 24
