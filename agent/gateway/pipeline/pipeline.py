"""The one pipeline that `run`, `demo` and `replay` drive: readings and time in, messages out."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from agent.common.contract.site import Measurement, Message, Problem, moment, topic
from agent.gateway.pipeline.activation.learning_filter import LearningFilter
from agent.gateway.pipeline.activation.ledger import Ledger
from agent.gateway.pipeline.activation.signals import Signaller
from agent.gateway.pipeline.assets.base import Asset, Influence
from agent.gateway.pipeline.assets.grid import Grid
from agent.gateway.pipeline.auditor import Auditor
from agent.gateway.pipeline.description import HOME_LOAD, Site, series_priors
from agent.gateway.pipeline.inputs import Inputs
from agent.gateway.pipeline.intake import Intake
from agent.gateway.pipeline.learning import Learning
from agent.gateway.pipeline.outlook import STALE_AFTER_S, OutlookBuilder
from agent.gateway.pipeline.parts import DiscardedParts, Part
from agent.gateway.pipeline.quarters import Bin, Previews, Quarter, Revisions
from agent.gateway.pipeline.surroundings import surroundings
from forecasting.core.time import DAY_S, STEP_S
from forecasting.flexibility.offer import ControlMode

__all__ = ["HOME_LOAD", "STALE_AFTER_S", "Pipeline", "Quarter"]

PREVIEW_AFTER_S = 300  # The other series wait this long for a slow counter.


class Pipeline:
    def __init__(self, site: Site, start_s: float) -> None:
        self.site = site
        self._assets = sorted(site.build_assets(), key=lambda asset: asset.forecast_order)
        self._grid = next((asset for asset in self._assets if isinstance(asset, Grid)), None)
        self._intake = Intake(self._assets, start_s)
        self.inputs = Inputs([name for name, each in site.assets.items() if each.kind == "pv"])
        self.learning = Learning(site, series_priors(self._assets), self.inputs)
        self.models = self.learning.models
        self._revisable = frozenset(a.series(name) for a in self._assets for name in a.revisable)
        self._revisions, self._previews = Revisions(), Previews()
        self.ledger = Ledger(site, self._assets)
        self.signallers = {
            name: Signaller(account, self.ledger)
            for name, account in self.ledger.accounts.items()
            if account.asset.settings.follows_signal
        }
        self.discarded_parts = DiscardedParts()
        self._learning_filter = LearningFilter(self._assets, self.ledger, self.learning)
        self._auditors = {
            name: Auditor(account.asset, turn)
            for turn, (name, account) in enumerate(self.ledger.accounts.items())
        }
        self._outlook = OutlookBuilder(
            site,
            self._assets,
            self._intake,
            self.inputs,
            self.learning,
            self.ledger,
            self._auditors,
        )

    @property
    def open_s(self) -> int:
        """The start of the first quarter hour that is not closed yet."""
        return self._intake.quarters.open_s

    def trained_until_s(self, series: str) -> int:
        """Return the time up to which a series' model has been trained."""
        waiting_s = self._revisions.earliest_s if series in self._revisable else None
        return self.open_s if waiting_s is None else waiting_s

    def last_reading(self, series: str) -> tuple[float, float] | None:
        """Return the time and value of a series' last good reading, also from before a restart."""
        return self._intake.latest.get(series)

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        """Take readings by series. Each holds until the next, but for `hold_s` at most."""
        taken = self._intake.observe(time_s, readings, hold_s)
        for asset in self._assets:
            asset.observe(time_s, taken, hold_s)
        for signaller in self.signallers.values():
            signaller.observe(time_s, taken, hold_s)
        for name, account in self.ledger.accounts.items():
            if (power := f"{name}.power_kw") in taken:
                account.history.observe(time_s, self._intake.quarters.so_far(power, time_s))

    def notify(self, now_s: float, payload: bytes) -> bool:
        """Take an activation notice, and return whether it is new. A refused one raises."""
        if is_news := self.ledger.receive(now_s, payload):
            self.ledger.settle(now_s, self.open_s)
            disturbed = self._learning_filter.undo_disturbed(self.open_s)
            for name, auditor in self._auditors.items():
                auditor.pass_over(disturbed.get(f"{name}.power_kw", ()))
        return is_news

    def opt_out(self, now_s: float, payload: bytes, *, by_household: bool = True) -> bool:
        """Take an opt-out or its end, and return whether it is new. A refused one raises."""
        if is_news := self.ledger.opt_out(now_s, payload, by_household=by_household):
            self.ledger.settle(now_s, self.open_s)
        return is_news

    def opted_out(self, now_s: float) -> dict[str, datetime]:
        """Return until when the household has opted out, by asset."""
        return {name: moment(s) for name, s in self.ledger.opt_outs.current(now_s).items()}

    def receipts(self) -> list[Message]:
        """Return the answers to the notices since the last call."""
        name, waiting = topic(self.site.id, "receipt"), self.ledger.receipts
        return [Message(name, waiting.popleft()) for _ in range(len(waiting))]

    def signals(self, now_s: float, *, abandon: bool = False) -> list[Message]:
        """Ask the guards, and return the signals that are due. `abandon` lets go of all."""
        revision = self.ledger.revision
        messages = [
            Message(topic(self.site.id, "signal", name), signal)
            for name, each in self.signallers.items()
            if (signal := each.abandon(now_s) if abandon else each.due(now_s))
        ]
        if self.ledger.revision != revision and not abandon:
            self.ledger.settle(now_s, self.open_s)
        return messages

    def advance(self, now_s: float, *, patient: bool = False) -> list[Quarter]:
        """Close and learn the quarter hours that have ended. Return them, and any revised.

        One stays open for the next step of an asset that has only counters. When `patient`, it
        also waits for a counter that could stand in for a missing power. What is known meanwhile
        is returned as a first revision.
        """
        closed: list[Quarter] = []
        while self.open_s + STEP_S <= now_s:
            if self._intake.awaits_counter(now_s, patient=patient):
                return closed + self._preview(now_s)
            closed += self._close_and_revise(now_s)
        return closed

    def finish(self, end_s: float) -> list[Quarter]:
        """Close and finalise every quarter hour at the end of a log, without waiting."""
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
        """Return every forecast and offer, and the score. Nothing is learnt here."""
        return self._outlook.messages(now_s, self.open_s)

    def visible(self, now_s: float) -> set[str]:
        """Return the assets whose readings are recent enough to make offers on."""
        return self._outlook.visible(now_s)

    def is_asleep(self, asset: str, now_s: float) -> bool:
        """Return whether an asset may be silent now, like an inverter at night."""
        return self._intake.is_asleep(asset, now_s)

    def problems(self, now_s: float) -> list[Problem]:
        """Return the problems of unusable readings and of saved state that was lost."""
        return self._intake.problems(now_s) + self.discarded_parts.problems(now_s)

    def learnt(self) -> dict[str, dict[str, float]]:
        """Return the figures that each asset has learnt about itself."""
        return {asset.name: facts for asset in self._assets if (facts := asset.learnt())}

    def control_modes(self) -> dict[str, ControlMode]:
        """Return how each flexible asset was found to be run at its last offer."""
        return self._outlook.control_modes

    def parts(self) -> dict[str, Part]:
        """Return all state but the models. The names are stored, so they never change."""
        return {
            **self._intake.parts(),
            **self.learning.parts(),
            **self.ledger.parts(),
            "inputs": self.inputs.part(),
            "revisions": self._revisions.part(),
            "losses": Part.of(self.discarded_parts, dict[str, float]),
            "previews": Part.of(self._previews),
        } | {
            f"{asset.name} {name}": replace(part, identity=asset.identity)
            for asset in self._assets
            for name, part in self._parts_of(asset).items()
        }

    def _parts_of(self, asset: Asset) -> dict[str, Part]:
        auditor = self._auditors.get(asset.name)
        return asset.parts() | (auditor.parts() if auditor else {})

    def _preview(self, now_s: float) -> list[Quarter]:
        """Return the waiting quarter hours that are due and have another asset's power to tell."""
        previews, seen_s = [], max(self._previews.until_s, self._previews.passed_s)
        first_s = max(self.open_s, seen_s, int(now_s) - DAY_S)
        last_s = int(now_s) - STEP_S - PREVIEW_AFTER_S
        for start_s in range(first_s - first_s % STEP_S, last_s + 1, STEP_S):
            values = {s: _rounded(value) for s, value in self._intake.preview(start_s).items()}
            if any(values[asset.series("power_kw")] is not None for asset in self._assets):
                values |= dict.fromkeys([*sorted(self._revisable), *[HOME_LOAD] * bool(self._grid)])
                previews.append(Quarter(start_s, values, provisional=frozenset(values)))
                self._previews.until_s = start_s + STEP_S
            self._previews.passed_s = start_s + STEP_S
        return previews

    def _close_and_revise(self, now_s: float) -> list[Quarter]:
        self._intake.quarters.skip_empty(int(now_s - now_s % STEP_S) - STEP_S)
        self.learning.follow_market(now_s)
        quarter = self._close()
        self.ledger.settle(now_s, self.open_s)
        revised = self._revise(quarter.start_s - max(asset.settles_s for asset in self._assets))
        self._revisions.add(quarter)
        for auditor in self._auditors.values():
            auditor.review_if_due(self.open_s)
        return [*revised, quarter]

    def _close(self) -> Quarter:
        start_s = self.open_s
        closed, values, has_load = self._intake.close()
        influences = self._learning_filter.before_closing(start_s)
        around = surroundings(self.site, self._assets, self.inputs, start_s, values)
        for asset in self._assets:
            power_kw, influence = values[asset.series("power_kw")], influences[asset.name]
            derived = asset.derive(start_s, closed, power_kw, influence, around[asset.name])
            if account := self.ledger.accounts.get(asset.name):
                account.record(start_s, closed, _rounded(power_kw), disturbed=bool(influence))
            values |= {asset.series(name): value for name, value in derived.items()}
        estimates, disturbed = {}, self._learning_filter.series(filter(influences.get, influences))
        if self._grid and not has_load:
            values[HOME_LOAD] = None
        elif self._grid:
            load_kw, measured = self._home_load(self._grid, start_s, values, influences)
            values[HOME_LOAD] = load_kw if measured else None
            if load_kw is not None and not measured:
                estimates[HOME_LOAD] = round(load_kw, 4)
        values = {series: _rounded(value) for series, value in values.items()}
        self._trace(start_s, closed, {s: v for s, v in values.items() if s not in disturbed})
        settled = {series: v for series, v in values.items() if series not in self._revisable}
        estimates |= self.learning.learn(start_s, settled, estimates, disturbed)
        revision = int(start_s < self._previews.until_s)
        return Quarter(start_s, values, estimates, revision, self._revisable)

    def _trace(self, start_s: int, closed: Bin, undisturbed: Mapping[str, float | None]) -> None:
        """Give the audit a quarter hour of each asset whose power is known and undisturbed."""
        for name, auditor in self._auditors.items():
            asset, history = auditor.asset, self.ledger.accounts[name].history
            if (power_kw := undisturbed.get(asset.series("power_kw"))) is not None:
                own = {q: undisturbed.get(asset.series(q)) for q in ("power_kw", *asset.revisable)}
                auditor.record(
                    start_s, own | asset.trace(closed), history.ticks_kw(start_s, power_kw)
                )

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
                self.learning.learn(quarter.start_s, values, {})
                for auditor in self._auditors.values():
                    asset = auditor.asset
                    own = {name: values[asset.series(name)] for name in asset.revisable}
                    auditor.trace.revise(quarter.start_s, own)
        return revised

    def _home_load(
        self,
        grid: Asset,
        start_s: int,
        values: Mapping[str, float | None],
        influences: Mapping[str, Influence],
    ) -> tuple[float | None, bool]:
        """Return the load, and whether it is all measured. Forecasts replace silent assets."""
        grid_kw = values[grid.series("power_kw")]
        if grid_kw is None:
            return None, False
        load_kw, measured = 0.0, True
        for asset in (each for each in self._assets if each.load_sign):
            power_kw = values[asset.series("power_kw")]
            if power_kw is None and influences[asset.name]:  # An activation voids its forecast.
                return None, False
            if power_kw is None:
                power_kw = float(self.models[asset.series("power_kw")].expect(start_s, 1)[0])
                measured = False
            load_kw += asset.load_sign * power_kw
        return (load_kw if measured else max(load_kw, min(grid_kw, 0.0))), measured


def _rounded(value: float | None) -> float | None:
    """Round a value before it is learnt, so that the store holds exactly what was learnt."""
    return None if value is None else round(value, 4) + 0.0
