"""The Flex+ neural networks, which read two weeks of hourly values and forecast 48 hours."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from forecasting.core.arrays import Floats, Ints, group_means, known_mean
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.reference.shared.past import Past, scale_of
from forecasting.reference.shared.point_model import PointModel

INPUT_DAYS, OUTPUT_DAYS = 14, 2
CALENDAR_TERMS = 2 + 7 * (OUTPUT_DAYS + 1)  # the time of day, and the weekday of each day reached
BATCH, UNITS, DROPOUT = 64, 64, 0.2
HELD_OUT = 0.2  # the latest share of each home's origins decides when to stop
CHECK_EVERY, PATIENCE, MOST_BATCHES, MOST_CHECKED = 20, 3, 400, 512
FEWEST_ORIGINS = 48
UNSEEN_DAYS = 365  # Other homes' days after a fit are hidden, as they would reveal its future.
LARGEST_INPUT = 100.0


@dataclass(frozen=True)
class TrainingSeries:
    """Whole days of one home's values, divided by their usual size."""

    values: Floats
    weekdays: Ints  # of those days and the next few

    def samples(self, origins: Ints, per_day: int) -> tuple[Floats, Floats]:
        """Return the values before each origin (origins x days x slots), and its calendar terms."""
        days, slots = np.divmod(origins, per_day)
        cells = origins[:, None] + np.arange(-INPUT_DAYS * per_day, 0)
        before = self.values[cells].reshape(len(origins), INPUT_DAYS, per_day)
        usual = np.nan_to_num(known_mean(before, axis=1), nan=1.0)[:, None]
        angles = 2 * np.pi * slots / per_day
        weekdays = [np.eye(7)[self.weekdays[days + n]] for n in range(OUTPUT_DAYS + 1)]
        calendar = np.column_stack([np.sin(angles), np.cos(angles), *weekdays])
        return np.where(np.isnan(before), usual, before), calendar

    def origins(self, per_day: int) -> Ints:
        """Return the origins for which half of the input and some of the target is known."""
        known = np.r_[0, np.isfinite(self.values).cumsum()]
        read, given = INPUT_DAYS * per_day, OUTPUT_DAYS * per_day
        at = np.arange(read, len(self.values) - given + 1)
        usable = (known[at] - known[at - read] >= read / 2) & (known[at + given] > known[at])
        return read + np.flatnonzero(usable)


class Network(PointModel[Any]):
    usual_window_days = 365
    refit_days = 64
    working_step_s = HOUR_S
    learns_from_other_homes = True
    learning_rate: ClassVar[float]
    # Given the steps in a day, this builds a module that maps `samples` to the coming steps.
    layers: ClassVar[type]

    def fit(self, past: Past) -> Any:
        days = self.window_days + INPUT_DAYS
        own = past.last_days(days)
        weekdays = past.weekdays(past.today - days, days + OUTPUT_DAYS)
        homes = [TrainingSeries(_normalise(own), weekdays)]
        for first_day, values, weekdays in self._other_homes:
            since = np.arange(len(values)) // past.per_day + first_day - past.today
            hidden = (since >= 0) & (since < UNSEEN_DAYS)
            homes.append(TrainingSeries(_normalise(np.where(hidden, np.nan, values)), weekdays))
        origins = [home.origins(past.per_day) for home in homes]
        if sum(map(len, origins)) < FEWEST_ORIGINS:
            return None
        places = [np.column_stack([np.full(len(at), n), at]) for n, at in enumerate(origins)]
        parts = [np.split(each, [round(len(each) * (1 - HELD_OUT))]) for each in places]
        training, validation = (np.concatenate(each) for each in zip(*parts, strict=True))
        torch.set_num_threads(1)  # these layers are too small to gain from more
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return self._train(homes, training, validation) if len(validation) else None

    def predict(self, fit: Any, past: Past, steps: int) -> Floats:
        """Forecast 48 hours at a time, feeding each forecast back as input to the next."""
        read, given = INPUT_DAYS * past.per_day, OUTPUT_DAYS * past.per_day
        origin = read + past.end % past.per_day
        days = INPUT_DAYS + steps // past.per_day + 2 * OUTPUT_DAYS + 1
        first = past.end - origin
        size = scale_of(past.last_days(self.window_days))
        values = past.filled(first, days * past.per_day) / size
        values = values.clip(-LARGEST_INPUT, LARGEST_INPUT)
        home = TrainingSeries(values, past.weekdays(past.today - INPUT_DAYS, days))
        with torch.no_grad():
            for at in range(origin, origin + steps, given):
                seen = home.samples(np.array([at]), past.per_day)
                values[at : at + given] = fit(*map(_tensor, seen))[0].numpy()
        return past.clip(values[origin : origin + steps] * size)

    def explain(self, fit: Any, past: Past) -> list[str]:
        count = len(self.setup.other_homes)
        return [f"It was also trained on {count} other series."] if count else []

    @cached_property
    def _other_homes(self) -> list[tuple[int, Floats, Ints]]:
        """Return each other home's first day, its values at the working step, and its weekdays."""
        homes, calendar = [], self.subject.calendar
        for series in self.setup.other_homes:
            local = calendar.local_steps(series.start_s, len(series.values), series.step_s)
            steps = local * series.step_s * self.per_day // DAY_S
            first_day, last_day = (int(each) // self.per_day for each in (steps[0], steps[-1]))
            length = (last_day + 1 - first_day) * self.per_day
            places = (steps - first_day * self.per_day).clip(0, length - 1)
            means = group_means(series.values, places, length)
            days = range(first_day, last_day + 1 + OUTPUT_DAYS)
            homes.append((first_day, means, np.array([calendar.describe(day)[0] for day in days])))
        return homes

    def _train(self, homes: list[TrainingSeries], training: Ints, validation: Ints) -> Any:
        network, random = self.layers(self.per_day), np.random.default_rng(0)
        optimiser = torch.optim.Adam(network.parameters(), lr=self.learning_rate, fused=True)
        checks = self._batch(homes, validation[:: len(validation) // MOST_CHECKED + 1])
        best, least, waited = network, np.inf, 0
        for _ in range(MOST_BATCHES // CHECK_EVERY):
            network.train()
            drawn = training[random.integers(len(training), size=CHECK_EVERY * BATCH)]
            tensors = self._batch(homes, drawn)
            for rows in torch.randperm(len(drawn)).split(BATCH):
                optimiser.zero_grad()
                _loss(network, *(each[rows] for each in tensors)).backward()
                optimiser.step()
            network.eval()
            with torch.no_grad():
                loss = float(_loss(network, *checks))
            if loss < least:
                best, least, waited = copy.deepcopy(network), loss, 0
            elif (waited := waited + 1) == PATIENCE:
                break
        return best

    def _batch(self, homes: list[TrainingSeries], places: Ints) -> list[Any]:
        parts = []
        for number in np.unique(places[:, 0]).tolist():
            home, origins = homes[number], places[places[:, 0] == number, 1]
            after = home.values[origins[:, None] + np.arange(OUTPUT_DAYS * self.per_day)]
            parts.append((*home.samples(origins, self.per_day), after))
        return [_tensor(np.concatenate(each)) for each in zip(*parts, strict=True)]


def _normalise(values: Floats) -> Floats:
    return (values / scale_of(values)).clip(-LARGEST_INPUT, LARGEST_INPUT)


def _tensor(values: Floats) -> Any:
    return torch.from_numpy(values.astype(np.float32))


def _loss(network: Any, before: Any, calendar: Any, after: Any) -> Any:
    """Return the squared error. With the absolute error, a network learns to forecast no draws."""
    errors = (network(before, calendar) - after.nan_to_num()) * after.isfinite()
    return errors.square().mean()


class DenseLayers(torch.nn.Module):  # type: ignore[misc]
    def __init__(self, per_day: int) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(INPUT_DAYS * per_day + CALENDAR_TERMS, UNITS),
            torch.nn.ReLU(),
            torch.nn.Dropout(DROPOUT),
            torch.nn.Linear(UNITS, UNITS),
            torch.nn.ReLU(),
            torch.nn.Linear(UNITS, OUTPUT_DAYS * per_day),
        )

    def forward(self, before: Any, calendar: Any) -> Any:
        return 1 + self.layers(torch.cat([before.flatten(1) - 1, calendar], dim=1))


class Ffnn(Network):
    """Flex+ 5.4: a fully connected network."""

    name = "ffnn"
    learning_rate = 0.003
    layers = DenseLayers


class LstmLayers(torch.nn.Module):  # type: ignore[misc]
    """An LSTM that takes in a day's values at a time, as 14 steps train far faster than 336."""

    def __init__(self, per_day: int) -> None:
        super().__init__()
        self.memory = torch.nn.LSTM(per_day + CALENDAR_TERMS, UNITS, batch_first=True)
        self.dropout = torch.nn.Dropout(DROPOUT)
        self.output = torch.nn.Linear(UNITS, OUTPUT_DAYS * per_day)

    def forward(self, before: Any, calendar: Any) -> Any:
        calendars = calendar[:, None].expand(-1, before.shape[1], -1)
        states, _ = self.memory(torch.cat([before - 1, calendars], dim=2))
        return 1 + self.output(self.dropout(states[:, -1]))


class Lstm(Network):
    """Flex+ 5.2.5 and 5.3: a long short-term memory, with the weekday."""

    name = "lstm"
    learning_rate = 0.01
    layers = LstmLayers
