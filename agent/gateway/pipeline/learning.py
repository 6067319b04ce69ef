"""A site's models: what each learns from, the inputs of its forecasts, and its score."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import TypedDict

import numpy as np

from agent.gateway.pipeline.assets.base import SeriesPrior
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.inputs import Inputs
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import Floats, State
from forecasting.core.model import PRICE, Forecast, Model, Subject
from forecasting.core.random import uniform
from forecasting.core.time import DAY_S, HORIZON_STEPS, STEP_S, STEPS_PER_DAY
from forecasting.evaluation.scorecard import Scorecard
from forecasting.reference.registry import DEFAULT_MODEL
from forecasting.rls.history import History, Window
from forecasting.rls.model import RlsModel

# These mark a value that an activation disturbed, and hold what was learnt in its place.
DISTURBED, INSTEAD = "disturbed", "instead"


class _SavedLearning(TypedDict):
    market: str | None
    corrections: dict[int, dict[str, float]]
    outdated: dict[str, int]


def stored_input(series: str, name: str) -> str:
    """Return the name under which the store keeps one of a model's inputs."""
    return f"{series}:{name}"


class Learning:
    def __init__(self, site: Site, priors: Mapping[str, SeriesPrior], inputs: Inputs) -> None:
        self.models: dict[str, Model] = {}
        self.scorecards = {series: Scorecard(STEP_S) for series in priors}
        # The runtime stores these values with quarter hours that are already closed.
        self.corrections: dict[int, dict[str, float]] = {}
        # These models need training again, each from the time up to which it is still valid.
        self.outdated: dict[str, int] = {}
        self._site, self._priors, self._inputs = site, priors, inputs
        self.market: str | None = None
        self._markets: dict[str, str | None] = {}  # Each model has seen one market.
        for series in priors:
            self.adopt(series, self.fresh(series))

    def fresh(self, series: str) -> Model:
        """Return an untrained model. Only the default one takes prices before any have come."""
        prior, kind = self._priors[series], self._site.models.get(series, DEFAULT_MODEL)
        is_priced = prior.follows_prices and (self.market is not None or kind is DEFAULT_MODEL)
        limits, inputs = (prior.lowest, prior.highest), (*prior.inputs, *[PRICE] * is_priced)
        return kind(Subject(STEP_S, self._site.calendar, prior.usual, *limits, prior.kind, inputs))

    def adopt(self, series: str, model: Model) -> None:
        """Make a model from `fresh` the series' own, once it has been trained."""
        self.models[series] = model
        self._markets[series] = self.market if PRICE in model.inputs else None
        self.outdated.pop(series, None)

    def version(self, series: str) -> str:
        """Return what must stay the same for a saved model to fit."""
        model, market = self.models[series], self._markets[series]
        return f"{model.name} {model.version}" + (f" {market}" if market else "")

    def follow_market(self, now_s: float) -> None:
        """Mark models as outdated if the market has changed, since its prices do not compare."""
        market = self._inputs.household_market(now_s)
        if market in (None, self.market):
            return
        self.market = market
        for series, model in self.models.items():
            if PRICE in model.inputs and not self._markets[series]:
                self._markets[series] = market
            elif PRICE in (fresh := self.fresh(series)).inputs:
                if model.history_days:
                    self.outdated[series] = 0
                else:
                    self.adopt(series, fresh)

    def learn(
        self,
        start_s: int,
        measured: Mapping[str, float | None],
        estimates: Mapping[str, float],
        disturbed: Collection[str] = (),
    ) -> dict[str, float]:
        """Train the models of the series in `measured`. Return the inputs and marks to store."""
        used = {}
        for series, model in self.models.items():
            if series not in measured:
                continue
            inputs = self._model_inputs(series, start_s, start_s, 1)
            for name, known in inputs.items():
                # The outside value comes first, since later forecasts will share its bias.
                own = measured.get(f"{series.partition('.')[0]}.{name}")
                if math.isnan(known[0]) and own is not None:
                    known[0] = own
                if math.isfinite(known[0]):
                    used[_stored(series, name, self._markets[series])] = float(known[0])
            value = measured[series]
            target = np.array([estimates.get(series, value)], dtype=float)
            if series in disturbed and value is not None:
                target, value = self._substitute(series, start_s, 1, inputs), None
                used |= _marks(series, target[0])
            model.learn(start_s, target, inputs)
            self.scorecards[series].record_value(start_s, np.nan if value is None else value)
        return used

    def correct(self, series: str, starts: list[int], open_s: int) -> None:
        """Replace closed quarter hours that a late notice shows to have been disturbed."""
        instead = self._substitute(series, open_s, STEPS_PER_DAY, {}, skipped_days=1)
        for start_s in starts:
            value = instead[(start_s - open_s) // STEP_S % STEPS_PER_DAY]
            self.corrections.setdefault(start_s, {}).update(_marks(series, value))
        self.outdated[series] = min(self.outdated.get(series, open_s), *starts)

    def training_data(
        self, series: str, model: Model, read: Callable[[str], Floats]
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return the values and inputs that `learn` gave a model, from the stored series."""
        values = read(series)
        is_disturbed = np.isfinite(read(stored_input(series, DISTURBED)) + values)
        if is_disturbed.any():
            values[is_disturbed] = read(stored_input(series, INSTEAD))[is_disturbed]
        return values, {name: read(_stored(series, name, self.market)) for name in model.inputs}

    def forecasts(self, now_s: float, start_s: int, steps: int) -> dict[str, Forecast]:
        return {
            series: model.forecast(
                start_s, steps, self._model_inputs(series, now_s, start_s, steps)
            )
            for series, model in self.models.items()
        }

    def history(self, series: str, start_s: int, forecast: Forecast) -> Window:
        """Return a series' past by local day. Only the default model keeps it in that form.

        For any other, the first days of its forecast's sample paths stand in for past days.
        """
        model, steps = self.models[series], len(forecast.mean)
        if isinstance(model, RlsModel):
            return model.history(start_s, steps)
        history, days = History(STEP_S, self._site.calendar), forecast.paths[:, :STEPS_PER_DAY]
        if len(days := days[forecast.path_weights > 0]):
            history.write(start_s - len(days) * DAY_S, days[::-1].ravel())
        return history.window(start_s, steps)

    def response(self, series: str, now_s: float, start_s: int) -> Floats | None:
        if not self._markets[series]:
            return None
        return self.models[series].response(
            start_s, HORIZON_STEPS, self._model_inputs(series, now_s, start_s, HORIZON_STEPS)
        )

    def published(self, start_s: int, forecasts: Mapping[str, Forecast]) -> None:
        for series, forecast in forecasts.items():
            self.scorecards[series].record_forecast(start_s, forecast, HORIZON_STEPS)

    def parts(self) -> dict[str, Part]:
        parts = {"lessons": Part.of(self, _SavedLearning)}
        for series, card in self.scorecards.items():
            parts[f"{series} scores"], parts[f"{series} scored forecasts"] = _score_parts(card)
        return parts

    def state(self) -> State:
        return {
            "market": self.market,
            "corrections": dict(self.corrections),
            "outdated": dict(self.outdated),
        }

    def restore(self, state: State) -> None:
        """Restore the state. This replaces the models, so it comes before theirs."""
        if state["market"]:
            self.market = state["market"]
            for series in self._priors:
                self.adopt(series, self.fresh(series))
        self.corrections = {int(key): marks for key, marks in state["corrections"].items()}
        self.outdated = {s: time_s for s, time_s in state["outdated"].items() if s in self.models}

    def _sources(self, series: str) -> dict[str, str]:
        market = self._markets[series]
        return {**self._priors[series].inputs} | ({PRICE: f"prices.{market}"} if market else {})

    def _model_inputs(
        self, series: str, now_s: float, start_s: int, steps: int
    ) -> dict[str, Floats]:
        sources = self._sources(series).items()
        return {name: self._inputs.get(source, now_s, start_s, steps) for name, source in sources}

    def _substitute(
        self,
        series: str,
        start_s: int,
        steps: int,
        inputs: dict[str, Floats],
        skipped_days: int = 0,
    ) -> Floats:
        """Return up to a day of a random past day's values to learn in place of disturbed ones.

        Gaps at the same hour every day would leave offers without scenarios, and the forecast's
        mean would make that hour look certain. Without any past day, the values are NaN.
        """
        day = {name: np.resize(each, STEPS_PER_DAY) for name, each in inputs.items()}
        forecast = self.models[series].forecast(start_s, STEPS_PER_DAY, day)
        mass = forecast.path_weights[skipped_days:].cumsum()
        if not mass[-1]:
            return np.full(steps, np.nan)
        row = np.searchsorted(mass, mass[-1] * uniform(start_s // DAY_S, 1, 1)[0, 0])
        paths = forecast.paths[skipped_days:][[row, (mass > 0).argmax()]]
        # That day may have been colder or milder, so it gets the latest day's base load.
        own, latest = np.maximum(np.sort(paths)[:, STEPS_PER_DAY // 4], 0)
        path: Floats = paths[0, :steps] + latest - own
        prior = self._priors[series]
        return np.clip(path, prior.lowest, prior.highest).round(4)


def _score_parts(card: Scorecard) -> tuple[Part, Part]:
    """Return the running sums and the forecasts still to score, which change at different rates."""
    return (
        Part(card, lambda: card.state()[0], lambda saved: card.restore(saved, card.state()[1])),
        Part(
            card,
            lambda: card.state()[1],
            lambda saved: card.restore(card.state()[0], saved),
            dict[int, list[float | None]],
        ),
    )


def _stored(series: str, name: str, market: str | None) -> str:
    """Return the stored name of a model's input. Prices are stored once for each market."""
    return stored_input("prices", market or "") if name == PRICE else stored_input(series, name)


def _marks(series: str, instead: float) -> dict[str, float]:
    marks = {DISTURBED: 1.0, INSTEAD: float(instead)}
    return {stored_input(series, name): each for name, each in marks.items() if each == each}
