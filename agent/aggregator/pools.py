"""A pool of pools. It adds the terms that they publish, and so equals one pool of all sites."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import astuple

from agent.aggregator.incoming import Held, Rejected, decoded, held
from agent.aggregator.members import Member, Members
from agent.aggregator.totals import ENERGY_NAMES, ENERGY_TERMS, MOST_SERIES, SeriesTotal, Totals
from agent.common.contract.pool import Counts, PoolFlexibility, PoolForecast, PoolStatus, Spread
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVEL_NAMES
from forecasting.core.time import HORIZON_STEPS
from forecasting.pool.alignment import padded, repeated

MOST_SITES = 100_000_000


class Pools(Members):
    root = "flexcast/v1/pool/"
    kinds = ("status", "flexibility", "forecast/+/+")

    def __init__(self, names: Sequence[str], durations_s: Sequence[int], most_kw: float) -> None:
        super().__init__(names)
        self._durations_s, self._most_kw = durations_s, most_kw
        self._counts: dict[str, Counts] = {}

    def counts(self, now_s: float) -> Counts:
        """Of sites. All those of a pool that is offline or stale count as such."""
        parts = [Counts(rejected=super().counts(now_s).rejected)]
        for name, counts in self._counts.items():
            member = self.by_name[name]
            if member.state == "offline":
                counts = Counts(counts.sites, offline=counts.sites)
            elif not any(member.current(now_s)) and member.outlooks:
                counts = Counts(counts.sites, stale=counts.sites)
            parts.append(counts)
        return Counts(*map(sum, zip(*map(astuple, parts), strict=True)))

    def totals(self, now_s: float) -> Totals:
        totals = Totals(self._durations_s)
        for member in self.by_name.values():
            for kind, each in member.current(now_s):
                late, series = each.late_at(now_s), kind.partition("/")[2].replace("/", ".")
                if kind == "flexibility":
                    totals.baseline_kw += repeated(each.rows[0], late)
                    terms = padded(each.rows[1:], late)
                    totals.offer_terms += terms.reshape(totals.offer_terms.shape)
                    totals.offering[each.quality] += each.sites
                elif series in totals.series or len(totals.series) < MOST_SERIES:
                    total = totals.series.setdefault(series, SeriesTotal())
                    by_step = slice(ENERGY_TERMS.start)
                    total.rows[by_step] += repeated(each.rows[by_step], late)
                    total.rows[ENERGY_TERMS] += each.rows[ENERGY_TERMS]
                    total.qualities[each.quality] += each.sites
                    total.is_learnt &= each.is_learnt
        return totals

    def _most_topics_each(self) -> int:
        return 2 * MOST_SERIES

    def _read(
        self, name: str, member: Member, kind: str, payload: bytes, now_s: float
    ) -> Held | None:
        if kind == "status":
            status = decoded(payload, PoolStatus)
            if status.counts:
                if max(astuple(status.counts)) > MOST_SITES:
                    raise Rejected("its counts are absurd")
                self._counts[name] = status.counts
            member.state = status.state
            member.problem = next((each.message[:200] for each in status.problems), "")
            return None
        if kind == "flexibility":
            offer = decoded(payload, PoolFlexibility)
            rows = self._offer_rows(offer)
            found = held(offer, rows, now_s)
            found.sites = offer.sites
            return found
        forecast = decoded(payload, PoolForecast)
        rows = np.zeros((ENERGY_TERMS.stop, HORIZON_STEPS))
        parts = [self._checked([forecast.mean], forecast.sites)]
        parts.append(self._terms(forecast.spread, LEVEL_NAMES, forecast.sites))
        if forecast.energy_spread:
            parts.append(self._terms(forecast.energy_spread, ENERGY_NAMES, forecast.sites))
        rows[: sum(map(len, parts))] = np.vstack(parts)
        found = held(forecast, rows, now_s)
        found.sites, found.is_learnt = forecast.sites, forecast.correlation_basis == "learnt"
        return found

    def _terms(self, spread: Spread, names: Sequence[str], sites: int) -> Floats:
        offsets = [spread.offsets.get(name, []) for name in names]
        curves = [spread.sd, spread.common, spread.own, spread.skew, *offsets]
        terms = self._checked(
            curves, sites, slack=100 * HORIZON_STEPS
        )  # energies, and their skewness
        if terms[:3].min() < 0:
            raise Rejected("a deviation is negative")
        terms[2] **= 2
        return terms

    def _offer_rows(self, offer: PoolFlexibility) -> Floats:
        rows = [self._checked([offer.baseline_kw], offer.sites, slack=16)]
        for shifts in (offer.reduce, offer.increase):
            by_duration = {shift.duration_s: shift for shift in shifts}
            for duration_s in self._durations_s:
                if not (each := by_duration.get(duration_s)):
                    raise Rejected(f"it has no offer for {duration_s // 60} minutes")
                sums = each.assets, each.power_kw, each.sites_firm_kw, each.span_kw
                curves = *sums, each.common_kw, each.own_kw
                rows.append(self._checked(curves, offer.sites, slack=16))  # assets in a site
                if rows[-1].min() < 0:
                    raise Rejected("a power is negative")
                rows[-1][-1] **= 2
        return np.vstack(rows)

    def _checked(self, curves: Sequence[Sequence[float]], sites: int, slack: int = 1) -> Floats:
        if not all(curves):
            raise Rejected("an offset is missing")
        largest = max(abs(value) for curve in curves for value in curve)
        if sites > MOST_SITES or largest > slack * sites * self._most_kw:
            raise Rejected("it holds more than its sites can")
        return np.array(curves, float)
