"""The pipeline's last stage: forecasts and offers, from the models and the latest readings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from agent.common.contract import site as contract
from agent.common.contract.site import Message, Quality, moment, topic
from agent.gateway.pipeline.activation.ledger import Ledger
from agent.gateway.pipeline.assets.base import Asset, Situation
from agent.gateway.pipeline.assets.grid import Grid
from agent.gateway.pipeline.auditor import Auditor
from agent.gateway.pipeline.description import HOME_LOAD, Site
from agent.gateway.pipeline.inputs import Inputs
from agent.gateway.pipeline.intake import Intake
from agent.gateway.pipeline.learning import Learning
from agent.gateway.pipeline.surroundings import prices_from_midnight, surplus_parts
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVEL_NAMES, Forecast
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S, STEPS_PER_DAY
from forecasting.evaluation.scorecard import Tally
from forecasting.flexibility.audit import Record
from forecasting.flexibility.offer import ControlMode, Offer, Shift, windows
from forecasting.flexibility.plan import NO_PLAN, Plan
from forecasting.flexibility.scenarios import Levels, attainable

STALE_AFTER_S = 1800
GOOD_AFTER_DAYS = 14
FORECAST_LIFE_S, OFFER_LIFE_S = HOUR_S, 1800


@dataclass
class OutlookBuilder:
    site: Site
    assets: list[Asset]
    intake: Intake
    inputs: Inputs
    learning: Learning
    ledger: Ledger
    auditors: Mapping[str, Auditor]
    control_modes: dict[str, ControlMode] = field(default_factory=dict)

    def messages(self, now_s: float, open_s: int) -> list[Message]:
        start_s = int(now_s - now_s % STEP_S)
        steps = HORIZON_STEPS + max(asset.overhang_steps for asset in self.assets)
        self.learning.follow_market(now_s)
        forecasts = self.learning.forecasts(now_s, start_s, steps)
        outdoor_c = self.inputs.get("weather.outdoor_c", now_s, start_s, steps)
        prices = self.inputs.prices(now_s, start_s, steps)
        local_step, day_prices = prices_from_midnight(self.site, self.inputs, now_s, steps)
        since_midnight = local_step % STEPS_PER_DAY
        grid = next((asset for asset in self.assets if isinstance(asset, Grid)), None)
        messages, offers = [], {}
        # This is what the grid would have to supply. Each asset adds its part in turn.
        demand = forecasts.get(HOME_LOAD)
        if grid and demand:
            messages.append(self._forecast(now_s, HOME_LOAD, demand, grid, NO_PLAN))
        for asset in self.assets:
            own = {name: forecasts[asset.series(name)] for name in asset.forecasts}
            if asset is grid and not self.intake.is_balanced:
                demand = own["power_kw"]  # The parts do not add up to it.
            excludes = self.site.sharing_compressor(asset.name)
            rival = forecasts[f"{excludes[0]}.power_kw"] if excludes else None
            present = self._present(asset, now_s)
            plan = self.ledger.plan(asset.name, now_s, open_s)
            levels = self._levels(asset, next(iter(own.values())))
            situation = Situation(
                *(now_s, present, own, demand, outdoor_c, rival, plan, levels),
                prices=day_prices[since_midnight:],
                earlier_prices=day_prices[:since_midnight],
                surplus_parts=surplus_parts(asset, self.assets, forecasts),
                history=lambda series: self.learning.history(series, start_s, forecasts[series]),
            )
            own, offer = asset.forecast_and_offer(situation)
            for name, forecast in own.items():
                forecasts[asset.series(name)] = forecast
                messages.append(self._forecast(now_s, asset.series(name), forecast, asset, plan))
            if demand and asset is not grid:
                demand = demand.plus(own["power_kw"], -asset.load_sign)
            if offer:
                quality = self._quality(asset.series(next(iter(own))), asset, now_s)
                auditor = self.auditors[asset.name]
                offer = auditor.borne_out(offer, quality)
                auditor.sample(start_s, offer)
                self.control_modes[asset.name] = offer.mode
                taken = [each.id for each in self.ledger.accounts[asset.name].unsettled]
                payload = flexibility_payload(
                    now_s,
                    offer,
                    levels.stated,
                    quality,
                    excludes,
                    prices,
                    taken,
                    asset.settings.kind,
                )
                payload.follows_signal = asset.settings.follows_signal
                offers[asset.name] = payload
                messages.append(Message(topic(self.site.id, "flexibility", asset.name), payload))
        self.learning.published(start_s, forecasts)
        for name, payload in offers.items():
            self.ledger.record_offer(name, now_s, payload)
        tallies = {series: card.tally() for series, card in self.learning.scorecards.items()}
        records = {name: auditor.records() for name, auditor in self.auditors.items()}
        score = score_payload(now_s, tallies, records)
        return [*messages, Message(topic(self.site.id, "score"), score)]

    def visible(self, now_s: float) -> set[str]:
        seen_s = {asset.name: self.intake.seen_s(asset, now_s) for asset in self.assets}
        return {name for name, at_s in seen_s.items() if now_s - at_s <= STALE_AFTER_S}

    def _levels(self, asset: Asset, forecast: Forecast) -> Levels:
        confidence = attainable(asset.confidence, forecast.path_weights)
        auditor = self.auditors.get(asset.name)
        return auditor.levels(confidence) if auditor else Levels.at(confidence)

    def _present(self, asset: Asset, now_s: float) -> dict[str, float] | None:
        if asset.name not in self.visible(now_s):
            return None
        latest = {name: self.intake.latest.get(asset.series(name)) for name in asset.reads}
        return {
            name: reading[1]
            for name, reading in latest.items()
            if reading and now_s - reading[0] <= STALE_AFTER_S
        }

    def _quality(self, series: str, asset: Asset, now_s: float) -> Quality:
        seen_s = self.intake.seen_s(asset, now_s)
        if now_s - (seen_s if math.isfinite(seen_s) else self.intake.started_s) > STALE_AFTER_S:
            return "stale"
        days = self.learning.models[series].history_days
        return "prior" if days == 0 else "learning" if days < GOOD_AFTER_DAYS else "good"

    def _forecast(
        self, now_s: float, series: str, forecast: Forecast, asset: Asset, plan: Plan
    ) -> Message:
        quality, model = self._quality(series, asset, now_s), self.learning.models[series].name
        response = self.learning.response(series, now_s, int(now_s - now_s % STEP_S))
        if response is not None:  # An activation overrules prices.
            response = response * (1 - np.add(*plan.shares(HORIZON_STEPS)))
        payload = forecast_payload(now_s, series, forecast, model, quality, response)
        payload.kind = "home" if series == HOME_LOAD else asset.settings.kind
        return Message(topic(self.site.id, "forecast", *series.split(".")), payload)


def forecast_payload(
    now_s: float,
    series: str,
    forecast: Forecast,
    model: str,
    quality: Quality,
    response: Floats | None = None,
) -> contract.Forecast:
    is_power = series.endswith("_kw")
    energy = map(_rounded, forecast.totals.T * STEP_S / HOUR_S)
    return contract.Forecast(
        issued=moment(now_s),
        expires=moment(now_s + FORECAST_LIFE_S),
        start=moment(now_s - now_s % STEP_S),
        step_s=STEP_S,
        quality=quality,
        unit="kW" if is_power else "probability",
        model=model,
        mean=_rounded(forecast.mean),
        quantiles=dict(zip(LEVEL_NAMES, map(_rounded, forecast.quantiles.T), strict=True)),
        energy_kwh=dict(zip(("q05", "q50", "q95"), energy, strict=True)) if is_power else None,
        uninfluenced=None
        if response is None
        else _rounded(np.subtract(_rounded(forecast.mean), _rounded(response))),
        response=None if response is None else _rounded(response),
    )


def flexibility_payload(
    now_s: float,
    offer: Offer,
    confidence: float,
    quality: Quality,
    excludes: list[str],
    prices: Floats | None,
    activations: list[str],
    kind: str | None = None,
) -> contract.Flexibility:
    start_s, storage = now_s - now_s % STEP_S, offer.storage
    return contract.Flexibility(
        issued=moment(now_s),
        expires=moment(now_s + OFFER_LIFE_S),
        start=moment(start_s),
        step_s=STEP_S,
        quality=quality,
        confidence=confidence,
        baseline_kw=_rounded(offer.baseline_kw),
        reduce=_shift(offer.reduce),
        increase=_shift(offer.increase),
        windows=[
            contract.Window(
                direction=window.direction,
                start=moment(start_s + window.start_s),
                end=moment(start_s + window.end_s),
                power_kw=round(window.power_kw, 3),
                shift_kwh=round(window.shift_kwh, 3),
                rebound_kwh=round(window.rebound_kwh, 3),
                recovered_by=moment(start_s + window.recovered_s),
                value=window.value,
                firm_kw=round(window.firm_kw, 3),
            )
            for window in windows(offer, STEP_S, prices)
        ],
        storage=None
        if storage is None
        else contract.Storage(
            capacity_kwh=round(storage.capacity_kwh, 3),
            content_kwh=None if storage.content_kwh is None else round(storage.content_kwh, 3),
            min_kwh=round(storage.min_kwh, 3),
            loss_kw=round(storage.loss_kw, 3),
            max_power_kw=storage.max_power_kw,
            efficiency=round(storage.efficiency, 3),
            usage_kw=_rounded(storage.usage_kw),
        ),
        excludes=excludes,
        basis=offer.basis,
        activations=activations,
        kind=kind,
        controller=offer.mode.name,
    )


def score_payload(
    now_s: float, tallies: Mapping[str, Tally | None], records: Mapping[str, Mapping[str, Record]]
) -> contract.Score:
    def rounded(tally: Tally) -> contract.SeriesScore:
        return contract.SeriesScore(**{key: round(value, 4) for key, value in vars(tally).items()})

    scores = {series: rounded(tally) if tally else None for series, tally in tallies.items()}
    offers = {
        asset: contract.OfferScores(**{way: _offer_score(each) for way, each in both.items()})
        for asset, both in records.items()
    }
    return contract.Score(moment(now_s), scores, offers)


def _offer_score(record: Record) -> contract.OfferScore:
    shares = (each and round(each, 4) for each in (record.hold_kept, record.firm_kept))
    return contract.OfferScore(record.tried, *shares)


def _shift(shift: Shift) -> contract.Shift:
    holds = shift.hold_s.astype(int).tolist()
    return contract.Shift(holds, _rounded(shift.power_kw), _rounded(shift.firm_kw))


def _rounded(values: Floats) -> list[float]:
    # Adding zero turns -0.0 into 0.0.
    rounded: list[float] = (np.round(values[:HORIZON_STEPS], 3) + 0.0).tolist()
    return rounded
