"""A pool of sites."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

import msgspec
import numpy as np

from agent.aggregator import incoming
from agent.aggregator.correlations import CorrelationLearner
from agent.aggregator.incoming import BASELINE, ENERGIES, INCREASE, MEAN, QUANTILES, REDUCE, Held
from agent.aggregator.members import Member, Members
from agent.aggregator.totals import ENERGY_TERMS, MOST_SERIES, POWER_TERMS, SeriesTotal, Totals
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_S
from forecasting.pool.alignment import padded, repeated
from forecasting.pool.correlation import (
    HABIT_PRIOR,
    OFFER_PRIOR,
    WEATHER_PRIOR,
    Correlation,
    over_time,
)
from forecasting.pool.firm import Assets, Promises, offer_terms
from forecasting.pool.spread import shape_of, shape_of_total, terms_of

MOST_KW = 250.0
DURATIONS_S = (900, 3600, 7200, 14400)
BATCH = 128  # so that the arrays stay in the processor's cache
# A score says something after three forecasts. The last day repeated should not beat it.
FEWEST_SCORED_STEPS, LEAST_COVER, MOST_OF_PERSISTENCE = 3 * HORIZON_STEPS, 0.7, 1.1

Offers = dict[str, Held]  # of one site, by asset


class Sites(Members):
    root = "flexcast/v1/"
    kinds = ("status", "score", "flexibility/+", "forecast/+/+", "measurement")

    def __init__(
        self,
        names: Sequence[str] = (),
        durations_s: Sequence[int] = DURATIONS_S,
        most_kw: float = MOST_KW,
    ) -> None:
        super().__init__(names)
        self.learner = CorrelationLearner()
        self._durations_s, self._most_kw = durations_s, most_kw

    def totals(self, now_s: float) -> Totals:
        forecasts: dict[str, list[Held]] = defaultdict(list)
        offers: dict[int, list[Offers]] = defaultdict(list)
        totals = Totals(self._durations_s)
        for member in self.by_name.values():
            own: dict[int, Offers] = defaultdict(dict)
            for kind, held in member.current(now_s):
                family, _, name = kind.partition("/")
                if family == "forecast":
                    forecasts[name.replace("/", ".")].append(held)
                else:
                    own[held.late_at(now_s)][name] = held
            for late, assets in _without_older_rivals(own):
                offers[late].append(assets)
            if own:
                totals.offering[next(iter(own[min(own)].values())).quality] += 1
        habitual = _habitual(forecasts)
        for series in sorted(forecasts, key=lambda name: -len(forecasts[name]))[:MOST_SERIES]:
            total = _summed(forecasts[series], self._correlation(series, habitual), now_s)
            total.is_learnt = self.learner.correlations.get(series, Correlation()).is_learnt
            totals.series[series] = total
        for late, sites in offers.items():
            for first in range(0, len(sites), BATCH):
                assets_of_batch = self._assets(sites[first : first + BATCH], habitual)
                baseline_kw = assets_of_batch.baseline_kw.sum(axis=0, dtype=float)
                totals.baseline_kw += repeated(baseline_kw, late)
                totals.offer_terms += padded(offer_terms(assets_of_batch, self._durations_s), late)
        return totals

    def _read(
        self, name: str, member: Member, kind: str, payload: bytes, now_s: float
    ) -> Held | None:
        if kind.startswith("forecast/"):
            return incoming.read_forecast(payload, kind, now_s, self._most_kw)
        if kind.startswith("flexibility/"):
            return incoming.read_offer(payload, now_s, self._most_kw)
        if kind == "status":
            status = incoming.decoded(payload, incoming.Status)
            problems = (f"{each.subject}: {each.message}" for each in status.problems)
            member.state, member.problem = status.state, next(problems, "")[:200]
        elif kind == "score":
            member.badly_forecast = _badly_forecast(payload)
        else:
            measurement = incoming.decoded(payload, incoming.Measurement)
            self.learner.learn(name, measurement, member.outlooks, now_s)
        return None

    def _remove(self, name: str, kind: str) -> None:
        super()._remove(name, kind)
        self.learner.forget(name)

    def _correlation(self, series: str, habitual: set[str], least_prior: float = 0) -> float:
        prior = HABIT_PRIOR if series.partition(".")[0] in habitual else WEATHER_PRIOR
        return self.learner.correlations.get(series, Correlation()).value(max(prior, least_prior))

    def _assets(self, sites: list[Offers], habitual: set[str]) -> Assets:
        names: list[str] = []
        rivals = []
        for site in sites:
            for one, other in combinations(enumerate(site.items(), len(names)), 2):
                if _are_rivals(one[1], other[1]):
                    rivals.append((one[0], other[0]))
            names += site
        held = [each for site in sites for each in site.values()]
        rows = np.stack([each.rows for each in held], axis=1)
        return Assets(
            rows[BASELINE],
            (Promises(-1, *rows[REDUCE]), Promises(1, *rows[INCREASE])),
            np.array([each.confidence for each in held], rows.dtype),
            np.array([self._correlation(f"{n}.power_kw", habitual, OFFER_PRIOR) for n in names]),
            rivals,
        )


def _summed(forecasts: list[Held], correlation: float, now_s: float) -> SeriesTotal:
    total = SeriesTotal(qualities=Counter(each.quality for each in forecasts))
    by_start = defaultdict(list)
    for each in forecasts:
        by_start[each.late_at(now_s)].append(each.rows)
    for late, alike in by_start.items():
        for first in range(0, len(alike), BATCH):
            rows = np.array(alike[first : first + BATCH])
            mean = rows[:, MEAN]
            power = terms_of(shape_of(mean, rows[:, QUANTILES]), correlation)
            energy = shape_of_total(mean.cumsum(axis=1) * (STEP_S / HOUR_S), rows[:, ENERGIES])
            total.rows[0] += repeated(mean.sum(axis=0, dtype=float), late)
            total.rows[POWER_TERMS] += repeated(power, late)
            # The doubt about an energy grows with the hours summed, from whichever start.
            total.rows[ENERGY_TERMS] += terms_of(energy, over_time(correlation, DAY_S))
    return total


def _habitual(series: Collection[str]) -> set[str]:
    """The assets that follow people rather than the weather. Payloads name no kind."""
    found = {"home"} | {n.partition(".")[0] for n in series if n.endswith((".draw_kw", ".plugged"))}
    others = {name.partition(".")[0] for name in series} - found
    return found | {"boiler"} | (others if others <= {"grid", "boiler"} else set())


def _are_rivals(one: tuple[str, Held], other: tuple[str, Held]) -> bool:
    return one[0] in other[1].excludes or other[0] in one[1].excludes


def _without_older_rivals(by_start: dict[int, Offers]) -> Iterator[tuple[int, Offers]]:
    """Between two messages of a round, a site's offers start at different times."""
    newer: list[tuple[str, Held]] = []
    for late, offers in sorted(by_start.items()):
        free = [each for each in offers.items() if not any(_are_rivals(each, n) for n in newer)]
        newer += free
        if free:
            yield late, dict(free)


def _badly_forecast(payload: bytes) -> str:
    try:
        score = msgspec.convert(incoming.decoded(payload, dict), incoming.Score)
    except msgspec.ValidationError:
        return ""  # a score of another make is no fault
    for series, record in score.series.items():
        if (
            record
            and record.steps >= FEWEST_SCORED_STEPS
            and (
                record.cover90 < LEAST_COVER
                or record.rmse > MOST_OF_PERSISTENCE * record.persistence_rmse + incoming.ROUNDING
            )
        ):
            return series[:130]
    return ""
