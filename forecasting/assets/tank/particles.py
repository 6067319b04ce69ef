"""A particle filter for a tank's layers and for its draws in the last hours.

Cold water rises unseen until it reaches a probe. Each particle draws water at times of its own.
Those that the probes later bear out are kept, together with their past draws.
"""

from dataclasses import dataclass

import numpy as np

from forecasting.assets.tank import physics
from forecasting.assets.tank.physics import LAYERS, MIXINGS, VOLUMES, Tank, displacements
from forecasting.core.arrays import Flags, Floats, Ints, State, from_plain, to_plain
from forecasting.core.random import uniform

COUNT = 192
WINDOW = 13  # The draws of this many quarter hours are open: they may still be corrected.
UPPER_ELEMENT = int(0.6 * LAYERS)
# Each trait's possible values, and their odds in a tank of which nothing is known.
TRAITS = {
    "mixing": (MIXINGS, (1, 2, 1, 1)),
    "conduction": ((0.25, 1.0, 2.5), (1, 1, 1)),  # as a multiple of still water's
    "heater_layer": ((0, 1, 2, 3, 4, 6, 8), (4, 4, 4, 2, 1, 1, 1)),
    "wrapped": ((0.0, 0.6, 1.0), (2, 1, 1)),  # of a heat pump's heat, through the wall
    "probe_lag": ((0.0, 0.25, 0.5), (3, 2, 1)),  # the share of a tick's change not shown yet
    "cold_c": ((6, 9, 12, 15, 19, 24), (1, 3, 3, 2, 1, 0.5)),
}
# A probe is trusted to within its noise, its recent misfit, and a share of its last change.
PROBE_NOISE_K, FALL_WIDTH = 0.07, 0.12
TAIL = 4.0  # degrees of freedom of its errors' Student law
NUDGE = 0.5  # the share of its error by which a particle is moved towards the probes
# Small draws are the common ones.
SIZE_ODDS = 1 / (1 + (VOLUMES[1:] / 0.15) ** 2)
SIZE_ODDS /= SIZE_ODDS.sum()
MEAN_VOLUME = float(SIZE_ODDS @ VOLUMES[1:])
ODDS_RATE = 0.02  # how far a trait's odds move towards the survivors' at each resampling
RENEWED_SHARE = 0.06
EXPLORING_SHARE = 0.1  # of the particles that get a new value, those that ignore the odds
SHARPNESS = 1.3  # at 1, the odds would only mirror the particles that were drawn from them


@dataclass(frozen=True)
class Tick:
    number: int  # since 1970; seeds the random numbers
    heat_kwh: float
    probes: Floats  # at its end; NaN where there is no fresh reading
    expected_kwh: float  # the usual draw at this time of day
    loss_kw_per_k: float
    switched_on: bool  # which a thermostat mostly does because of a draw


class Trait:
    """An unknown property of the tank. Particles try out its values, and the best one spreads."""

    def __init__(self, values: Floats, odds: Floats, random: Floats) -> None:
        """Give each particle a value, by its random number between 0 and 1 in `random`."""
        self._values = values
        self._odds = odds / odds.sum()
        self.choices: Ints = np.searchsorted(self._odds.cumsum()[:-1], random)

    @property
    def values(self) -> Floats:
        return self._values[self.choices]

    @property
    def mean(self) -> float:
        sharp = self._odds**3
        return float(sharp @ self._values / sharp.sum())

    def select(self, survivors: Ints, random: Floats) -> None:
        self.choices = self.choices[survivors]
        shares = np.bincount(self.choices, minlength=len(self._odds)) / len(survivors)
        self._odds += ODDS_RATE * (shares - self._odds)
        renewed = random < RENEWED_SHARE
        chances = (1 - EXPLORING_SHARE) * self._odds**SHARPNESS / (self._odds**SHARPNESS).sum()
        chances += EXPLORING_SHARE / len(chances)
        edges = chances.cumsum()[:-1]
        self.choices[renewed] = np.searchsorted(edges, random[renewed] / RENEWED_SHARE)

    def state(self) -> State:
        return {"odds": to_plain(self._odds), "choices": self.choices.tolist()}

    def restore(self, state: State) -> None:
        self._odds, self.choices = from_plain(state["odds"]), np.array(state["choices"])


class Particles:
    def __init__(self, tank: Tank) -> None:
        self._tank = tank
        self._sense, self._spread = physics.probe_weights(tank)
        self.layers = np.full((LAYERS, COUNT), float(tank.setpoint_c))
        self.weights = np.full(COUNT, 1 / COUNT)
        self.drawn = np.zeros((WINDOW, COUNT))  # kWh in each open quarter hour, newest last
        random = uniform(0, len(TRAITS), COUNT)
        self.traits = {
            name: Trait(np.array(values, dtype=float), np.array(odds, dtype=float), own)
            for (name, (values, odds)), own in zip(TRAITS.items(), random, strict=True)
        }
        self._misfit = np.full((2, len(self._sense)), 0.1)  # idle and heating; kelvin
        self.last = np.full(len(self._sense), np.nan)  # each probe's latest reading

    def restart(self, probes: Floats, seed: int) -> None:
        """Start from the probes after a gap. Below the lowest one, each particle guesses."""
        self.layers = physics.plausible_layers(self._tank, probes, uniform(seed, 1, COUNT)[0])
        self.weights, self.last = np.full(COUNT, 1 / COUNT), probes

    def next_quarter(self) -> None:
        self.drawn = np.vstack([self.drawn[1:], np.zeros(COUNT)])

    def round_state(self) -> None:
        """Round the state, so that it is short when saved and yet restores exactly."""
        self.layers = self.layers.round(2)
        self.drawn = self.drawn.round(3)

    def step(self, tick: Tick) -> float:
        """Advance by one tick, and return its likely draw in kWh."""
        tank, random = self._tank, uniform(tick.number, 2, COUNT)
        before, seen = self.layers, np.isfinite(tick.probes)
        fall = np.where(seen & np.isfinite(self.last), self.last - tick.probes, 0.0)
        volumes, odds = self._propose(tick, float(fall.max()), random[0])
        layers, tapping = before.copy(), np.flatnonzero(volumes)
        moves = displacements()[self.traits["mixing"].choices[tapping], volumes[tapping]]
        cold = self.traits["cold_c"].values[tapping]
        layers[:, tapping] = (moves @ (before[:, tapping] - cold).T[:, :, None])[:, :, 0].T + cold
        drawn = (before - layers).sum(axis=0) * (tank.kwh_per_k / LAYERS)
        if tick.heat_kwh > 0:
            # Where there are two elements, the upper one takes over while its water is cold.
            upper = (random[1] < 0.2) & (layers[UPPER_ELEMENT] < layers[-1] - 2)
            heater = np.where(upper, UPPER_ELEMENT, self.traits["heater_layer"].values.astype(int))
            wrapped_kwh = tick.heat_kwh * self.traits["wrapped"].values * (tank.cop > 1)
            layers = physics.heat(tank, layers, tick.heat_kwh - wrapped_kwh, heater)
            layers = physics.heat_through_wall(tank, layers, wrapped_kwh)
        self.layers = physics.cool(
            tank, layers, tick.loss_kw_per_k, self.traits["conduction"].values
        )
        self.drawn[-1] += drawn

        if seen.any():
            odds = odds * self._weigh(tick, before, seen, fall)
            self.last = np.where(seen, tick.probes, self.last)
        weights = self.weights * odds + 1e-300
        self.weights = weights / weights.sum()
        result = float(self.weights @ drawn)
        if self.weights @ self.weights > 2 / COUNT:
            self._resample(self.sample(COUNT, random[1, 0]), tick.number)
        return result

    def sample(self, count: int, offset: float = 0.5) -> Ints:
        places = (np.arange(count) + offset) / count
        return np.minimum(np.searchsorted(self.weights.cumsum(), places), COUNT - 1)

    def state(self) -> State:
        arrays = {name: to_plain(each) for name, each in self._arrays().items()}
        return arrays | {name: trait.state() for name, trait in self.traits.items()}

    def restore(self, state: State) -> None:
        for name, each in self._arrays().items():
            setattr(self, name, from_plain(state[name]).reshape(each.shape))
        for name, trait in self.traits.items():
            trait.restore(state[name])

    def _arrays(self) -> dict[str, Floats]:
        names = "layers", "weights", "drawn", "_misfit", "last"
        return {name: getattr(self, name) for name in names}

    def _propose(self, tick: Tick, fall_k: float, random: Floats) -> tuple[Ints, Floats]:
        """Return each particle's volume, and the weight that makes up for trying draws so often."""
        full_kwh = self._tank.content_kwh(self._tank.setpoint_c)
        chance = min(max(tick.expected_kwh / (MEAN_VOLUME * full_kwh), 0.003), 0.4)
        chance = max(chance, 0.4 * tick.switched_on)
        tried = max(chance, 0.8 if fall_k > 0.25 else 0.15)
        sizes = 0.5 * SIZE_ODDS + 0.5 / len(SIZE_ODDS)
        proposal = np.concatenate([[1 - tried], tried * sizes])
        volumes = np.minimum(np.searchsorted(proposal.cumsum(), random), len(VOLUMES) - 1)
        return volumes, (np.concatenate([[1 - chance], chance * SIZE_ODDS]) / proposal)[volumes]

    def _weigh(self, tick: Tick, before: Floats, seen: Flags, fall: Floats) -> Floats:
        """Return each particle's likelihood given the probes, and move it towards them."""
        sense, mode = self._sense[seen], int(tick.heat_kwh > 0)
        now = sense @ self.layers
        lag_k = self.traits["probe_lag"].values * (now - sense @ before)
        errors = tick.probes[seen, None] - now + lag_k
        width = PROBE_NOISE_K + self._misfit[mode, seen] + FALL_WIDTH * np.abs(fall[seen])
        # The tails are heavy, since no model of a tank is right all the time.
        likelihood = np.prod(1 + (errors / width[:, None]) ** 2 / TAIL, axis=0) ** (-(TAIL + 1) / 2)
        weights = self.weights * likelihood + 1e-300
        typical = np.abs(errors @ weights / weights.sum())
        self._misfit[mode, seen] += 0.02 * (np.minimum(typical, 1.0) - self._misfit[mode, seen])
        spread = self._spread if seen.all() else physics.probe_weights(self._tank, seen)[1]
        coldest = np.minimum(self.layers, self._tank.cold_c)
        moved = np.maximum(self.layers + NUDGE * spread @ errors, coldest)
        self.layers = np.sort(moved, axis=0)
        return np.asarray(likelihood)

    def _resample(self, chosen: Ints, seed: int) -> None:
        self.layers, self.drawn = self.layers[:, chosen], self.drawn[:, chosen]
        self.weights = np.full(COUNT, 1 / COUNT)
        rows = uniform(-seed, len(TRAITS), COUNT)
        for trait, random in zip(self.traits.values(), rows, strict=True):
            trait.select(chosen, random)
