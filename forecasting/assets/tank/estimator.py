"""Estimates a tank's hot-water draw and present state from its power and probes alone."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from forecasting.assets.tank import physics
from forecasting.assets.tank.calibration import Efficiency, StandingLoss
from forecasting.assets.tank.particles import WINDOW, Particles, Tick
from forecasting.assets.tank.physics import LAYERS, Tank
from forecasting.core.arrays import Floats, State, from_plain, to_plain
from forecasting.core.time import HOUR_S, STEP_S, TICK_H, TICK_S, TICKS_PER_STEP

SETTLES_S = (WINDOW - 1) * STEP_S
USUAL_DRAW_RATE = 0.01
# Heat that went missing with no draw to explain it is booked once there is this much of it, as
# a share of a full tank. Less is the probes' noise, and fades.
UNEXPLAINED_SHARE, FADE_PER_QUARTER = 0.012, 0.98
LARGEST_CREDIT_SHARE, SLIGHT_SHARE = 0.1, 0.02
OTHER_HEAT_K = 0.3  # A larger rise in a quarter hour needs a source of heat.
COP_UNCERTAINTY = 0.1
# What the particles got wrong goes mostly to the latest draws, by at most this share at a time.
RECENCY, LARGEST_CORRECTION = 0.55 ** np.arange(WINDOW)[::-1], 0.35


@dataclass(frozen=True)
class Readings:
    """What was read of a tank in one quarter hour."""

    start_s: int
    hour: int  # local
    power_kw: Floats  # per tick; NaN if unknown
    probes: Floats  # ticks x probes, read near each tick's end; NaN if not
    circulating: bool = False
    disturbed: bool = False  # An activation or its rebound hides what the thermostat would do.
    # These are as the device reports them.
    has_backup: bool = False
    backup_kw: float | None = None
    defrosts: bool = False


class HeaterObserver(Protocol):
    """Learns from the estimated layers how the heater is switched."""

    running: bool
    setpoint_c: float
    full_kw: float

    def runs_at(self, power_kw: float) -> bool: ...
    def learn(self, power_kw: float, before: Floats, after: Floats) -> None: ...


class Estimator:
    def __init__(self, tank: Tank, heater: HeaterObserver) -> None:
        self.tank, self.heater = tank, heater
        self.particles = Particles(tank)
        self.loss, self.efficiency = StandingLoss(tank), Efficiency(tank)
        self.end_s = 0  # of the last quarter hour that had enough readings
        self.pipes_kw = np.zeros(24)  # by local hour: lost by a circulation pump known to run
        self._usual_kw = np.full(24, 0.5 * tank.content_kwh(tank.setpoint_c) / 24)
        self._booked = np.full(WINDOW, np.nan)  # kWh beside the particles' own; NaN for a gap
        self._owed_kwh = 0.0
        self._read_s = self.closed_s = 0
        # The COP needs the hours and kWh since the last full reading, and that reading.
        self._anchor: tuple[float, float, list[float]] | None = None
        self._shares = physics.probe_weights(tank)[1].mean(axis=0)  # of the tank, for each probe

    def draws_kw(self) -> Floats:
        """Return the draw in the quarter hours that may still change, newest last, or NaN."""
        drawn = self.particles.drawn @ self.particles.weights + self._booked
        return np.asarray(np.maximum(drawn, 0) * HOUR_S / STEP_S)

    def update(self, readings: Readings) -> float:
        """Take in the next quarter hour, and return the kW that a circulation pump lost in it."""
        self._move_window(readings)
        seen = np.isfinite(readings.probes).sum(axis=1) > 0
        unbroken = readings.start_s == self.end_s and np.isfinite(readings.power_kw).all()
        if not unbroken or (not seen.any() and readings.start_s - self._read_s > 3 * STEP_S):
            if seen.any():
                self.begin(readings.start_s + STEP_S, readings.probes[seen][-1])
            return 0.0
        self.end_s, pipes_kwh = readings.start_s + STEP_S, 0.0
        self._read_s = self.end_s if seen.any() else self._read_s
        was_idle, earlier = not self.heater.running, self.particles.last
        if readings.circulating:
            pipes_kwh = self._circulate(earlier, readings.probes)
        accounted_kwh = self._accounted_kwh()
        gained_kwh = sum(self._tick(readings, tick) for tick in range(TICKS_PER_STEP))
        self.particles.round_state()
        missing_kwh = accounted_kwh + gained_kwh - self._accounted_kwh()
        if self.efficiency.is_heat_pump and gained_kwh > 0:
            # While the COP is still a guess, a misfit says more about it than about any draw.
            tolerance_kwh = gained_kwh * COP_UNCERTAINTY / (1 + self.efficiency.seen_kwh)
            missing_kwh -= float(np.clip(missing_kwh, -tolerance_kwh, tolerance_kwh))
        if readings.circulating:
            pipes_kwh, missing_kwh = pipes_kwh + max(missing_kwh, 0.0), min(missing_kwh, 0.0)
        rise_k = self._shares @ np.nan_to_num(self.particles.last - earlier)
        if was_idle and gained_kwh <= 0 and rise_k > OTHER_HEAT_K:
            missing_kwh = max(missing_kwh, 0.0)  # a solar or gas coil: it cancels no draw
        pipes_kw = pipes_kwh * HOUR_S / STEP_S
        self.pipes_kw[readings.hour] += 0.05 * (pipes_kw - self.pipes_kw[readings.hour])
        self._booked[-1] = 0.0
        self._book(missing_kwh)
        return pipes_kw

    def begin(self, start_s: int, probes: Floats) -> None:
        self.particles.restart(probes, start_s)
        self.end_s = self._read_s = start_s
        self._owed_kwh, self._anchor = 0.0, None
        self.loss.learn(0, probes, disturbed=True)

    def state(self) -> State:
        return {name: part.state() for name, part in self._parts().items()} | {
            "times": [self.end_s, self._read_s, self.closed_s],
            "hours": to_plain(np.array([self.pipes_kw, self._usual_kw])),
            "booked": to_plain(self._booked),
            "owed_kwh": self._owed_kwh,
            "anchor": self._anchor,
        }

    def restore(self, state: State) -> None:
        for name, part in self._parts().items():
            part.restore(state[name])
        self.end_s, self._read_s, self.closed_s = state["times"]
        self.pipes_kw, self._usual_kw = from_plain(state["hours"]).reshape(2, 24)
        self._booked, self._owed_kwh = from_plain(state["booked"]), state["owed_kwh"]
        self._anchor = tuple(state["anchor"]) if state["anchor"] else None

    def _parts(self) -> dict[str, Particles | StandingLoss | Efficiency]:
        return {"particles": self.particles, "loss": self.loss, "efficiency": self.efficiency}

    def _circulate(self, earlier: Floats, probes: Floats) -> float:
        """Take the pipes' loss from the layers, and return it in kWh.

        A tap cools from below, so what even the least affected probe lost went to the pipes.
        """
        falls = (earlier - probes[-1])[np.isfinite(earlier - probes[-1])]
        layers = self.particles.layers
        standing_k = self.loss.kw_per_k * (layers.mean() - self.tank.room_c) / self.tank.kwh_per_k
        fall_k = max(falls.min() - standing_k * STEP_S / HOUR_S, 0.0) if len(falls) else 0.0
        layers -= fall_k
        return float(fall_k * self.tank.kwh_per_k)

    def _accounted_kwh(self) -> float:
        """Return the heat in the tank plus what the particles drew in the open quarter hours."""
        particles = self.particles
        stored = particles.layers.mean(axis=0) * self.tank.kwh_per_k
        return float((stored + particles.drawn.sum(axis=0)) @ particles.weights)

    def _move_window(self, readings: Readings) -> None:
        oldest_kw = self.draws_kw()[0]
        if np.isfinite(oldest_kw):
            hour = (readings.hour - (WINDOW - readings.start_s // STEP_S % 4 + 3) // 4) % 24
            self._usual_kw[hour] += USUAL_DRAW_RATE * (oldest_kw - self._usual_kw[hour])
        for _ in range(min((readings.start_s - self.closed_s) // STEP_S + 1, WINDOW)):
            self.particles.next_quarter()
            self._booked = np.append(self._booked[1:], np.nan)
        self.closed_s = readings.start_s + STEP_S

    def _tick(self, readings: Readings, tick: int) -> float:
        """Advance by one tick, and return the heat that was put in, less the standing loss."""
        particles, probes = self.particles, readings.probes[tick]
        power_kw = max(float(readings.power_kw[tick]), 0.0)
        number = readings.start_s // TICK_S + tick
        before = particles.layers @ particles.weights
        bottom_c = float(before[: LAYERS // 2].mean())
        idle = power_kw < 0.04 * self.tank.heater_kw  # its electronics, which heat nothing
        backup_kw = readings.backup_kw
        if readings.has_backup and not backup_kw:
            backup_kw = max(power_kw - self.tank.heater_kw, 0.0)
        heat_kwh = 0.0 if idle else self.efficiency.heat_kw(power_kw, bottom_c, backup_kw) * TICK_H
        expected_kwh = (0.8 * self._usual_kw[readings.hour] + 0.2 * self._usual_kw.mean()) * TICK_H
        switched_on = self.heater.runs_at(power_kw) and not self.heater.running
        switched_on &= not readings.disturbed
        drawn_kwh = particles.step(
            Tick(number, heat_kwh, probes, expected_kwh, self.loss.kw_per_k, switched_on)
        )
        after = particles.layers @ particles.weights
        if readings.disturbed:
            self.heater.running = self.heater.runs_at(power_kw)
        else:
            self.heater.learn(power_kw, before, after)
        tapped = drawn_kwh > 0.008 * self.tank.content_kwh(self.tank.setpoint_c)
        self.loss.learn(number * TICK_H, probes, not idle or tapped or readings.circulating)
        if self.efficiency.is_heat_pump and not (idle or readings.has_backup or readings.defrosts):
            self._measure_cop(probes, power_kw, bottom_c)
        else:
            self._anchor = None
        return heat_kwh - self.loss.kw_per_k * float(after.mean() - self.tank.room_c) * TICK_H

    def _measure_cop(self, probes: Floats, power_kw: float, bottom_c: float) -> None:
        """Measure the COP between two full readings with steady heating and no probe falling."""
        if self._anchor:
            hours, used_kwh, earlier = self._anchor
            self._anchor = hours + TICK_H, used_kwh + power_kw * TICK_H, earlier
        if np.isnan(probes).any():
            return
        if self._anchor:
            hours, used_kwh, earlier = self._anchor
            rise = probes - earlier
            if rise.min() > -0.3 and rise[0] > 0.1 and rise[0] >= 0.5 * rise.max():
                lost_kwh = self.loss.kw_per_k * (self._shares @ probes - self.tank.room_c) * hours
                heat_kwh = self._shares @ rise * self.tank.kwh_per_k + lost_kwh
                # Steps between the probes hide part of the warming.
                hidden = np.abs(np.diff(rise)) @ np.diff(self.tank.sensor_heights or [0]) / 2
                trust = 1 / (1 + (hidden / (self._shares @ rise + 0.1) / 0.15) ** 2)
                self.efficiency.learn(used_kwh / hours, hours, bottom_c, heat_kwh, trust)
        self._anchor = 0.0, 0.0, probes.tolist()

    def _book(self, missing_kwh: float) -> None:
        """Keep the energy balance by adding the particles' error to the open draws."""
        full_kwh = self.tank.content_kwh(self.tank.setpoint_c)
        owed = max(
            self._owed_kwh * FADE_PER_QUARTER + missing_kwh, -LARGEST_CREDIT_SHARE * full_kwh
        )
        drawn = np.nan_to_num(self.draws_kw()) * STEP_S / HOUR_S
        shares = drawn * RECENCY
        if owed < 0 and drawn.sum() < SLIGHT_SHARE * full_kwh:
            # The balance rules out these slight draws, which only some particles have.
            shares, booked = drawn, max(owed, -drawn.sum())
        else:
            limit = LARGEST_CORRECTION * shares.sum() * (drawn.sum() > 0.01 * full_kwh)
            booked = float(np.clip(owed, -limit, limit))
        self._booked += booked * shares / (shares.sum() + 1e-12)
        owed -= booked
        if owed > UNEXPLAINED_SHARE * full_kwh:
            self._booked[-1], owed = self._booked[-1] + owed, 0.0
        self._owed_kwh = float(owed)
