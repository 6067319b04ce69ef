"""A pool of sites: it sums their forecasts and offers."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple
from itertools import combinations

import msgspec
import numpy as np

from agent.aggregator import incoming
from agent.aggregator.compression import Compressor, expand
from agent.aggregator.correlations import CorrelationLearner
from agent.aggregator.incoming import ENERGIES, MEAN, QUANTILES, PackedOutlook
from agent.aggregator.members import Member, Members
from agent.aggregator.records import DIRECTIONS, Records, read_records, standing
from agent.aggregator.totals import ENERGY_TERMS, MOST_SERIES, POWER_TERMS, SeriesTotal, Totals
from agent.common.contract.site import topic
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_H, STEP_S
from forecasting.pool.alignment import shift_repeating, shift_with_zeros
from forecasting.pool.correlation import (
    HABIT_PRIOR,
    OFFER_PRIOR,
    WEATHER_PRIOR,
    Correlation,
    over_duration,
)
from forecasting.pool.firm import Assets, Shifts, offer_terms
from forecasting.pool.spread import shape_of, shape_of_total, terms_of

MOST_KW = 250.0
DURATIONS_S = (STEP_S, HOUR_S, 2 * HOUR_S, 4 * HOUR_S)
BATCH = 64  # So many sites' arrays stay in the processor's cache.
# A score counts after three whole forecasts. Repeating the last day should not beat the forecast.
FEWEST_SCORED_STEPS, LEAST_COVER, MOST_OF_PERSISTENCE = 3 * HORIZON_STEPS, 0.7, 1.1

HABITUAL_KINDS = {"home", "boiler", "ev"}
KIND_BY_QUANTITY = {"load_kw": "home", "draw_kw": "boiler", "plugged": "ev"}

OFFER = "flexibility/"  # An offer's topic is this and its asset.

AssetKey = tuple[str, str]  # a site and one of its assets
Offers = dict[str, PackedOutlook]  # of one site, by asset


class Sites(Members):
    root = topic("")
    kinds = ("status", "score", "flexibility/+", "forecast/+/+", "measurement")

    def __init__(
        self,
        names: Sequence[str] = (),
        durations_s: Sequence[int] = DURATIONS_S,
        most_kw: float = MOST_KW,
    ) -> None:
        super().__init__(names, durations_s, most_kw)
        self.learner = CorrelationLearner()
        self._forecast_compressor = Compressor(incoming.FORECAST_SCALE)
        self._offer_compressor = Compressor(incoming.OFFER_SCALE)
        self._voted: tuple[int, set[str]] = -1, set()  # `changes` at the last vote, and its result
        self._summed: tuple[object, Totals] | None = None

    def totals(self, now_s: float) -> Totals:
        """Return the sums. Between two rounds they seldom change, so the last ones are kept."""
        usable = sum(1 for member in self.by_name.values() for _ in member.current(now_s))
        learnt = [astuple(each) for each in self.learner.correlations.values()]
        version = self.changes, now_s // STEP_S, usable, learnt
        if self._summed is None or self._summed[0] != version:
            self._summed = version, self._sum(now_s)
        return self._summed[1]

    def _sum(self, now_s: float) -> Totals:
        forecasts: dict[str, list[PackedOutlook]] = defaultdict(list)
        totals = Totals(self._durations_s)
        for member in self.by_name.values():
            offers = []
            for kind, outlook in member.current(now_s):
                family, _, name = kind.partition("/")
                if family == "forecast":
                    forecasts[name.replace("/", ".")].append(outlook)
                else:
                    offers.append(outlook)
            if offers:
                totals.offering[max(offers, key=lambda each: each.start_s).quality] += 1
        habitual = self._habitual()
        for series in sorted(forecasts, key=lambda name: -len(forecasts[name]))[:MOST_SERIES]:
            total = _sum_forecasts(forecasts[series], self._correlation(series, habitual), now_s)
            total.is_learnt = self.learner.correlations.get(series, Correlation()).is_learnt
            totals.series[series] = total
        for late, _, batch in self.batches(now_s):
            baseline_kw = batch.baseline_kw.sum(axis=0, dtype=float)
            totals.baseline_kw += shift_repeating(baseline_kw, late)
            totals.offer_terms += shift_with_zeros(offer_terms(batch, self._durations_s), late)
        return totals

    def batches(
        self, now_s: float, names: Iterable[str] | None = None, *, followers_only: bool = False
    ) -> Iterator[tuple[int, list[AssetKey], Assets]]:
        """Yield the usable offers in batches, each with its age in steps and its assets' names."""
        by_age: dict[int, list[tuple[str, Offers]]] = defaultdict(list)
        for site in self.by_name if names is None else names:
            own: dict[int, Offers] = defaultdict(dict)
            for kind, outlook in self.by_name[site].current(now_s):
                if kind.startswith(OFFER) and (outlook.follows_signal or not followers_only):
                    own[outlook.steps_passed(now_s)][kind.removeprefix(OFFER)] = outlook
            for late, offers in _drop_excluded(own):
                by_age[late].append((site, offers))
        for late, sites in by_age.items():
            for first in range(0, len(sites), BATCH):
                batch = sites[first : first + BATCH]
                keys = [(site, asset) for site, offers in batch for asset in offers]
                records = [(offers, self.by_name[site].records) for site, offers in batch]
                yield late, keys, self._assets(records, self._habitual())

    def offer(self, site: str, asset: str) -> PackedOutlook | None:
        member = self.by_name.get(site)
        return member.outlooks.get(OFFER + asset) if member else None

    def excluded_by(self, site: str, asset: str) -> list[str]:
        """Return the site's other assets that cannot be taken together with this one."""
        if not (own := self.offer(site, asset)):
            return []
        outlooks = self.by_name[site].outlooks.items()
        offers = ((k.removeprefix(OFFER), each) for k, each in outlooks if k.startswith(OFFER))
        return [each[0] for each in offers if _exclude_each_other((asset, own), each)]

    def _habitual(self) -> set[str]:
        """Return the assets that follow people. Series are summed by name, so most sites decide."""
        if self._voted[0] != self.changes:
            votes: Counter[str] = Counter()
            # Most sites have the same topics and kinds, so each such layout is judged only once.
            layouts = Counter(
                tuple([(levels, each.kind) for levels, each in member.outlooks.items()])
                for member in self.by_name.values()
            )
            for layout, sites in layouts.items():
                for name, is_habitual in _follows_habits(layout).items():
                    votes[name] += sites if is_habitual else -sites
            self._voted = self.changes, set(+votes)
        return self._voted[1]

    def _read(
        self, name: str, member: Member, kind: str, payload: bytes, now_s: float
    ) -> PackedOutlook | None:
        if kind.startswith("forecast/"):
            forecast = incoming.read_forecast(payload, kind, now_s, self.most_kw)
            self._forecast_compressor.add(forecast)
            return forecast
        if kind.startswith(OFFER):
            offer = incoming.read_offer(payload, now_s, self.most_kw)
            self._offer_compressor.add(offer)
            return offer
        if kind == "status":
            status = incoming.decode(payload, incoming.Status)
            problems = (f"{each.subject}: {each.message}" for each in status.problems)
            member.state, member.problem = status.state, next(problems, "")[:200]
            member.opted_out = status.opted_out or None
        elif kind == "score":
            score = incoming.decode(payload, dict)
            member.badly_forecast, member.records = _find_poor_score(score), read_records(score)
        else:
            measurement = incoming.decode(payload, incoming.Measurement)
            self.learner.learn(name, measurement, member.outlooks, now_s)
        return None

    def _remove(self, name: str, kind: str) -> None:
        super()._remove(name, kind)
        self.learner.forget(name)

    def _correlation(self, series: str, habitual: set[str], least_prior: float = 0) -> float:
        prior = HABIT_PRIOR if series.partition(".")[0] in habitual else WEATHER_PRIOR
        return self.learner.correlations.get(series, Correlation()).value(max(prior, least_prior))

    def _assets(self, sites: list[tuple[Offers, Records]], habitual: set[str]) -> Assets:
        names: list[str] = []
        exclusive_pairs = []
        for site, _ in sites:
            for one, other in combinations(enumerate(site.items(), len(names)), 2):
                if _exclude_each_other(one[1], other[1]):
                    exclusive_pairs.append((one[0], other[0]))
            names += site
        offers = [each for site, _ in sites for each in site.values()]
        # This is assets x directions x the two figures of a `Standing`.
        standings = [
            [standing(records.get((name, way)), offer) for way in DIRECTIONS]
            for site, records in sites
            for name, offer in site.items()
        ]
        reduce, increase = np.array(standings, np.float32).transpose(1, 2, 0)[..., None]
        rows = np.ascontiguousarray(expand([each.curves for each in offers]).transpose(1, 0, 2))
        correlations = {
            name: self._correlation(f"{name}.power_kw", habitual, OFFER_PRIOR) for name in {*names}
        }
        return Assets(
            rows[incoming.BASELINE],
            (
                Shifts(-1, *rows[incoming.REDUCE], *reduce),
                Shifts(1, *rows[incoming.INCREASE], *increase),
            ),
            np.array([each.confidence for each in offers], rows.dtype),
            np.array([correlations[name] for name in names]),
            exclusive_pairs,
        )


def _sum_forecasts(forecasts: list[PackedOutlook], correlation: float, now_s: float) -> SeriesTotal:
    total = SeriesTotal(qualities=Counter(each.quality for each in forecasts))
    by_start = defaultdict(list)
    for each in forecasts:
        by_start[each.steps_passed(now_s)].append(each.curves)
    for late, alike in by_start.items():
        for first in range(0, len(alike), BATCH):
            rows = expand(alike[first : first + BATCH])
            mean = rows[:, MEAN]
            power = terms_of(shape_of(mean, rows[:, QUANTILES]), correlation)
            energy = shape_of_total(mean.cumsum(axis=1) * STEP_H, rows[:, ENERGIES])
            total.rows[0] += shift_repeating(mean.sum(axis=0, dtype=float), late)
            total.rows[POWER_TERMS] += shift_repeating(power, late)
            # An energy's uncertainty grows with the hours summed, so its terms are not shifted.
            total.rows[ENERGY_TERMS] += terms_of(energy, over_duration(correlation, DAY_S))
    return total


def _follows_habits(layout: Iterable[tuple[str, str | None]]) -> dict[str, bool]:
    """Return, for each of a site's assets, whether it follows people rather than the weather.

    `layout` holds each of its forecasts' and offers' topics, with the kind that it names.
    """
    kinds: dict[str, str | None] = {}
    for levels, named in layout:
        _, asset, *quantity = levels.split("/")
        guess = KIND_BY_QUANTITY.get(quantity[0]) if quantity else None
        kinds[asset] = named or kinds.get(asset) or guess
    # Release 0.1.0 names no kind. There, only a site with a grid meter has the home's load.
    unknown = [asset for asset, kind in kinds.items() if not kind]
    is_meter = len(unknown) == 1 and "home" in kinds and "grid" not in kinds.values()
    kinds |= {asset: "grid" if is_meter else asset for asset in unknown}
    habitual = HABITUAL_KINDS | {"grid"}
    if not habitual.issuperset(kinds.values()):  # The grid then sees the weather too.
        habitual = HABITUAL_KINDS
    return {asset: kind in habitual for asset, kind in kinds.items()}


def _exclude_each_other(one: tuple[str, PackedOutlook], other: tuple[str, PackedOutlook]) -> bool:
    return one[0] in other[1].excludes or other[0] in one[1].excludes


def _drop_excluded(by_start: dict[int, Offers]) -> Iterator[tuple[int, Offers]]:
    """Yield a site's offers by age, except those that a newer offer excludes.

    Between two messages of a round, a site's offers start at different times.
    """
    newer: list[tuple[str, PackedOutlook]] = []
    for late, offers in sorted(by_start.items()):
        free = [
            each for each in offers.items() if not any(_exclude_each_other(each, n) for n in newer)
        ]
        newer += free
        if free:
            yield late, dict(free)


def _find_poor_score(payload: dict[str, object]) -> str:
    """Return the first series whose score is poor, or an empty string."""
    try:
        score = msgspec.convert(payload, incoming.Score)
    except msgspec.ValidationError:
        return ""  # A score in another format is no fault.
    for series, record in score.series.items():
        if not record or record.steps < FEWEST_SCORED_STEPS:
            continue
        most_rmse = MOST_OF_PERSISTENCE * record.persistence_rmse + incoming.ROUNDING
        if record.cover90 < LEAST_COVER or record.rmse > most_rmse:
            return series[:130]
    return ""
