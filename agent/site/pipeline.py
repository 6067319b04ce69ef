"""The one pipeline that `run`, `demo` and `replay` drive: readings and time in, messages out."""

import math
from collections.abc import Mapping

from agent.site.assets.base import Asset, Guess, Situation
from agent.site.assets.grid import USUAL_HOME_KW, Grid
from agent.site.description import Site
from agent.site.inputs import Inputs
from agent.site.intake import Intake
from agent.site.learning import Learning
from agent.site.messages import STEP_S, STEPS, Measurement, Message, Problem, Quality, moment, topic
from agent.site.payloads import flexibility_payload, forecast_payload, score_payload
from agent.site.revisions import Quarter, Revisions
from forecasting.arrays import State
from forecasting.models.base import Forecast

__all__ = ["Pipeline", "Quarter"]

HOME_LOAD = "home.load_kw"
STALE_AFTER_S = 1800
GOOD_AFTER_DAYS = 14


class Pipeline:
    def __init__(self, site: Site, start_s: float) -> None:
        self.site = site
        self._started_s = start_s
        self._assets = sorted(site.build_assets(), key=lambda asset: asset.turn)
        self._grid = next((asset for asset in self._assets if isinstance(asset, Grid)), None)
        self._intake = Intake(self._assets, start_s)
        guesses = {a.series(name): each for a in self._assets for name, each in a.forecasts.items()}
        if self._grid:
            guesses[HOME_LOAD] = Guess(USUAL_HOME_KW, lowest=-math.inf)
        self.inputs = Inputs([name for name, each in site.assets.items() if each.kind == "pv"])
        self._learning = Learning(guesses, site.calendar, self.inputs)
        self.models = self._learning.models
        self._revisable = frozenset(a.series(name) for a in self._assets for name in a.revisable)
        self._revisions = Revisions()

    @property
    def open_s(self) -> int:
        """The start of the first quarter hour that is not closed yet."""
        return self._intake.quarters.open_s

    def taught_s(self, series: str) -> int:
        """Until when a series' model has been taught."""
        waiting_s = self._revisions.earliest_s if series in self._revisable else None
        return self.open_s if waiting_s is None else waiting_s

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        """Take readings by series. Each holds until the next, but for `hold_s` at most."""
        taken = self._intake.observe(time_s, readings, hold_s)
        for asset in self._assets:
            asset.observe(time_s, taken, hold_s)

    def advance(self, now_s: float, *, patient: bool = False) -> list[Quarter]:
        """Close the quarter hours that have ended, and learn from them. Also gives revisions.

        One stays open for the next step of an asset that has only counters. When `patient`, it
        also waits for a counter that could stand in for a missing power.
        """
        closed = []
        while self.open_s + STEP_S <= now_s:
            if self._intake.awaits_counter(now_s, patient=patient):
                break
            closed += self._close_and_revise(now_s)
        return closed

    def finish(self, end_s: float) -> list[Quarter]:
        """At the end of a log: wait for nothing more, and make every quarter hour final."""
        closed = []
        while self.open_s + STEP_S <= end_s:
            closed += self._close_and_revise(end_s)
        return closed + self._revise(math.inf)

    def measurement(self, quarter: Quarter) -> Message:
        payload = Measurement(
            moment(quarter.start_s), STEP_S, quarter.values, quarter.revision, quarter.final
        )
        return Message(topic(self.site.id, "measurement"), payload)

    def outlook(self, now_s: float) -> list[Message]:
        """Every forecast and offer, and the score. Nothing is learnt here."""
        start_s = int(now_s - now_s % STEP_S)
        steps = STEPS + max(asset.overhang_steps for asset in self._assets)
        forecasts = self._learning.forecasts(now_s, start_s, steps)
        outdoor_c = self.inputs.get("weather.outdoor_c", now_s, start_s, steps)
        prices = self.inputs.prices(now_s, start_s, steps)
        messages = []
        # What the grid would have to supply. Each asset adds its part in turn.
        demand = forecasts.get(HOME_LOAD)
        if self._grid and demand:
            messages.append(self._forecast_message(now_s, HOME_LOAD, demand, self._grid))
        for asset in self._assets:
            own = {name: forecasts[asset.series(name)] for name in asset.forecasts}
            excludes = self.site.sharing_compressor(asset.name)
            rival = forecasts[f"{excludes[0]}.power_kw"] if excludes else None
            present = self._present(asset, now_s)
            own, offer = asset.look_ahead(Situation(now_s, present, own, demand, outdoor_c, rival))
            for name, forecast in own.items():
                forecasts[asset.series(name)] = forecast
                messages.append(self._forecast_message(now_s, asset.series(name), forecast, asset))
            if demand and asset is not self._grid:
                demand = demand.plus(own["power_kw"], -asset.load_sign)
            if offer:
                quality = self._quality(asset.series(next(iter(own))), asset, now_s)
                payload = flexibility_payload(
                    now_s, offer, asset.confidence, quality, excludes, prices
                )
                messages.append(Message(topic(self.site.id, "flexibility", asset.name), payload))
        self._learning.published(start_s, forecasts)
        tallies = {series: card.tally() for series, card in self._learning.scorecards.items()}
        return [*messages, Message(topic(self.site.id, "score"), score_payload(now_s, tallies))]

    def visible(self, now_s: float) -> set[str]:
        """The assets whose readings are recent enough to make offers on."""
        return {a.name for a in self._assets if now_s - self._seen_s(a) <= STALE_AFTER_S}

    def problems(self, now_s: float) -> list[Problem]:
        """Readings that arrive, but are of no use."""
        return self._intake.problems(now_s)

    def learnt(self) -> dict[str, dict[str, float]]:
        """What each asset has found out about itself."""
        return {asset.name: facts for asset in self._assets if (facts := asset.learnt())}

    def state(self) -> dict[str, State]:
        """All but the models, in parts that change at different rates."""
        return self._learning.state() | {
            "intake": self._intake.state(),
            "assets": {a.name: [a.identity, a.state()] for a in self._assets},
            "inputs": self.inputs.state(),
            "revisions": self._revisions.state(),
            "large": {asset.name: asset.large_state() for asset in self._assets},
        }

    def restore(self, parts: Mapping[str, State]) -> None:
        self._intake.restore(parts["intake"])
        self.inputs.restore(parts["inputs"])
        self._learning.restore(parts)
        self._revisions.restore(parts["revisions"])
        for asset in self._assets:
            identity, own = parts["assets"].get(asset.name, (None, None))
            if identity == asset.identity:
                asset.restore(own)
                asset.restore_large(parts["large"][asset.name])

    def _close_and_revise(self, now_s: float) -> list[Quarter]:
        self._intake.quarters.skip_empty(int(now_s - now_s % STEP_S) - STEP_S)
        quarter = self._close()
        revised = self._revise(quarter.start_s - max(asset.settles_s for asset in self._assets))
        self._revisions.add(quarter)
        return [*revised, quarter]

    def _close(self) -> Quarter:
        start_s = self.open_s
        closed, values = self._intake.close()
        for asset in self._assets:
            derived = asset.derive(start_s, closed, values[asset.series("power_kw")])
            values |= {asset.series(name): value for name, value in derived.items()}
        estimates = {}
        if self._grid:
            load_kw, measured = self._home_load(self._grid, start_s, values)
            values[HOME_LOAD] = load_kw if measured else None
            if load_kw is not None and not measured:
                estimates[HOME_LOAD] = round(load_kw, 4)
        values = {series: _rounded(value) for series, value in values.items()}
        settled = {series: v for series, v in values.items() if series not in self._revisable}
        estimates |= self._learning.learn(start_s, settled, estimates)
        return Quarter(start_s, values, estimates, provisional=self._revisable)

    def _revise(self, settled_s: float) -> list[Quarter]:
        news: dict[int, dict[str, float | None]] = {}
        for asset in self._assets:
            for start_s, values in asset.revised().items():
                # A gap stays as it was sent.
                known = {
                    asset.series(name): _rounded(v) for name, v in values.items() if v is not None
                }
                news.setdefault(start_s, {}).update(known)
        revised = self._revisions.revise(news, settled_s)
        for quarter in revised:
            if quarter.final:
                values = {series: quarter.values.get(series) for series in self._revisable}
                self._learning.learn(quarter.start_s, values, {})
        return revised

    def _home_load(
        self, grid: Asset, start_s: int, values: Mapping[str, float | None]
    ) -> tuple[float | None, bool]:
        """The load, and whether all of it was measured. A forecast stands in for a silent asset."""
        grid_kw = values[grid.series("power_kw")]
        if grid_kw is None:
            return None, False
        load_kw, measured = 0.0, True
        for asset in (each for each in self._assets if each.load_sign):
            power_kw = values[asset.series("power_kw")]
            if power_kw is None:
                power_kw = float(self.models[asset.series("power_kw")].expect(start_s, 1)[0])
                measured = False
            load_kw += asset.load_sign * power_kw
        return (load_kw if measured else max(load_kw, min(grid_kw, 0.0))), measured

    def _seen_s(self, asset: Asset) -> float:
        latest = self._intake.latest
        return min(
            max(latest.get(asset.series(name), (-math.inf,))[0] for name in group)
            for group in asset.needs
        )

    def _present(self, asset: Asset, now_s: float) -> dict[str, float] | None:
        if asset.name not in self.visible(now_s):
            return None
        latest = {name: self._intake.latest.get(asset.series(name)) for name in asset.reads}
        return {
            name: reading[1]
            for name, reading in latest.items()
            if reading and now_s - reading[0] <= STALE_AFTER_S
        }

    def _quality(self, series: str, asset: Asset, now_s: float) -> Quality:
        seen_s = self._seen_s(asset)
        if now_s - (seen_s if math.isfinite(seen_s) else self._started_s) > STALE_AFTER_S:
            return "stale"
        days = self.models[series].history_days
        return "prior" if days == 0 else "learning" if days < GOOD_AFTER_DAYS else "good"

    def _forecast_message(
        self, now_s: float, series: str, forecast: Forecast, asset: Asset
    ) -> Message:
        quality = self._quality(series, asset, now_s)
        payload = forecast_payload(now_s, series, forecast, self.models[series].name, quality)
        return Message(topic(self.site.id, "forecast", *series.split(".")), payload)


def _rounded(value: float | None) -> float | None:
    """Before learning, so that the store holds exactly what was learnt."""
    return None if value is None else round(value, 4) + 0.0
