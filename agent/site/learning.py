"""A site's models: what each is taught, what it is told of the future, and how it has fared."""

from collections.abc import Mapping

import numpy as np

from agent.site.assets.base import Guess
from agent.site.inputs import Inputs
from agent.site.messages import STEP_S, STEPS
from forecasting.arrays import State
from forecasting.calendar import Calendar
from forecasting.evaluation.scorecard import Scorecard
from forecasting.models.base import Forecast, Model, Subject
from forecasting.models.registry import DEFAULT_MODEL


def stored_input(series: str, name: str) -> str:
    """The name under which the store keeps what a model was told beside its series."""
    return f"{series}:{name}"


class Learning:
    def __init__(self, guesses: Mapping[str, Guess], calendar: Calendar, inputs: Inputs) -> None:
        self.models: dict[str, Model] = {
            series: DEFAULT_MODEL(
                Subject(STEP_S, calendar, g.usual, g.lowest, g.highest, g.kind, tuple(g.inputs))
            )
            for series, g in guesses.items()
        }
        self.scorecards = {series: Scorecard(STEP_S) for series in guesses}
        self._guesses = guesses
        self._inputs = inputs

    def learn(
        self, start_s: int, measured: Mapping[str, float | None], estimates: Mapping[str, float]
    ) -> dict[str, float]:
        """Teach the models of the series in `measured`. Returns their inputs, for the store."""
        used = {}
        for series, model in self.models.items():
            if series not in measured:
                continue
            beside = {}
            for name, source in self._guesses[series].inputs.items():
                # The outside value comes first, since later forecasts will share its bias.
                beside[name] = self._inputs.get(source, start_s, start_s, 1)
                own = measured.get(f"{series.partition('.')[0]}.{name}")
                if np.isnan(beside[name][0]) and own is not None:
                    beside[name][0] = own
                if np.isfinite(beside[name][0]):
                    used[stored_input(series, name)] = float(beside[name][0])
            value = measured[series]
            model.learn(start_s, np.array([estimates.get(series, value)], dtype=float), beside)
            self.scorecards[series].measured(start_s, np.nan if value is None else value)
        return used

    def forecasts(self, now_s: float, start_s: int, steps: int) -> dict[str, Forecast]:
        return {
            series: model.forecast(
                start_s,
                steps,
                {
                    name: self._inputs.get(source, now_s, start_s, steps)
                    for name, source in self._guesses[series].inputs.items()
                },
            )
            for series, model in self.models.items()
        }

    def published(self, start_s: int, forecasts: Mapping[str, Forecast]) -> None:
        for series, forecast in forecasts.items():
            self.scorecards[series].issued(start_s, forecast, STEPS)

    def state(self) -> dict[str, State]:
        states = {series: card.state() for series, card in self.scorecards.items()}
        return {
            "scores": {series: each[0] for series, each in states.items()},
            "scored forecasts": {series: each[1] for series, each in states.items()},
        }

    def restore(self, parts: Mapping[str, State]) -> None:
        for series, running in parts.get("scores", {}).items():
            if series in self.scorecards:
                self.scorecards[series].restore(running, parts["scored forecasts"][series])
