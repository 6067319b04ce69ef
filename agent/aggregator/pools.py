"""A pool of pools. It adds the terms that they publish, and so equals one pool of all sites."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from msgspec.structs import astuple

from agent.aggregator.incoming import PackedOutlook, Rejected, decode, pack_outlook
from agent.aggregator.members import Member, Members
from agent.aggregator.totals import ENERGY_TERMS, MOST_SERIES, SeriesTotal, Totals
from agent.common.contract.pool import Counts, PoolFlexibility, PoolForecast, PoolStatus, Spread
from agent.common.contract.site import ENERGY_NAMES, QUANTILE_NAMES, topic
from forecasting.core.arrays import Floats
from forecasting.core.time import HORIZON_STEPS
from forecasting.pool.alignment import shift_repeating, shift_with_zeros
from forecasting.pool.firm import OWN_SQUARED

MOST_SITES = 100_000_000
# By these factors a site's offers, and its energies with their skewness, may exceed its power.
ASSETS_PER_SITE, ENERGY_SLACK = 16, 100 * HORIZON_STEPS


class Pools(Members):
    root = topic("pool", "")
    kinds = ("status", "flexibility", "forecast/+/+")
    most_topics_each = 2 * MOST_SERIES

    def __init__(self, names: Sequence[str], durations_s: Sequence[int], most_kw: float) -> None:
        super().__init__(names, durations_s, most_kw)
        self._counts: dict[str, Counts] = {}

    def counts(self, now_s: float) -> Counts:
        """Count the pools' sites. All sites of an offline or stale pool count as such."""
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
                late, series = each.steps_passed(now_s), kind.partition("/")[2].replace("/", ".")
                if kind == "flexibility":
                    totals.baseline_kw += shift_repeating(each.rows[0], late)
                    terms = shift_with_zeros(each.rows[1:], late)
                    totals.offer_terms += terms.reshape(totals.offer_terms.shape)
                    totals.offering[each.quality] += each.sites
                elif series in totals.series or len(totals.series) < MOST_SERIES:
                    total = totals.series.setdefault(series, SeriesTotal())
                    by_step = slice(ENERGY_TERMS.start)
                    total.rows[by_step] += shift_repeating(each.rows[by_step], late)
                    total.rows[ENERGY_TERMS] += each.rows[ENERGY_TERMS]
                    total.qualities[each.quality] += each.sites
                    total.is_learnt &= each.is_learnt
        return totals

    def _read(
        self, name: str, member: Member, kind: str, payload: bytes, now_s: float
    ) -> PackedOutlook | None:
        if kind == "status":
            status = decode(payload, PoolStatus)
            if status.counts:
                if max(astuple(status.counts)) > MOST_SITES:
                    raise Rejected("its counts are absurd")
                self._counts[name] = status.counts
            member.state = status.state
            member.problem = next((each.message[:200] for each in status.problems), "")
            return None
        if kind == "flexibility":
            offer = decode(payload, PoolFlexibility)
            if any(
                each.firm_kw > ASSETS_PER_SITE * offer.sites * self.most_kw for each in offer.blocks
            ):
                raise Rejected("a block holds more than its sites can")
            packed = pack_outlook(offer, self._offer_rows(offer), now_s)
            return replace(packed, sites=offer.sites, blocks=offer.blocks)
        forecast = decode(payload, PoolForecast)
        rows = np.zeros((ENERGY_TERMS.stop, HORIZON_STEPS))
        parts = [self._check_curves([forecast.mean], forecast.sites)]
        parts.append(self._terms(forecast.spread, QUANTILE_NAMES, forecast.sites))
        if forecast.energy_spread:
            parts.append(self._terms(forecast.energy_spread, ENERGY_NAMES, forecast.sites))
        rows[: sum(map(len, parts))] = np.vstack(parts)
        is_learnt = forecast.correlation_basis == "learnt"
        return replace(
            pack_outlook(forecast, rows, now_s), sites=forecast.sites, is_learnt=is_learnt
        )

    def _terms(self, spread: Spread, names: Sequence[str], sites: int) -> Floats:
        offsets = [spread.offsets.get(name, []) for name in names]
        curves = [spread.sd, spread.common, spread.own, spread.skew, *offsets]
        terms = self._check_curves(curves, sites, slack=ENERGY_SLACK)
        if terms[:3].min() < 0:
            raise Rejected("a deviation is negative")
        terms[2] **= 2
        return terms

    def _offer_rows(self, offer: PoolFlexibility) -> Floats:
        rows = [self._check_curves([offer.baseline_kw], offer.sites, slack=ASSETS_PER_SITE)]
        for shifts in (offer.reduce, offer.increase):
            by_duration = {shift.duration_s: shift for shift in shifts}
            for duration_s in self._durations_s:
                if not (each := by_duration.get(duration_s)):
                    raise Rejected(f"it has no offer for {duration_s // 60} minutes")
                sums = each.assets, each.power_kw, each.sites_firm_kw, each.span_kw
                curves = *sums, each.common_kw, each.own_kw, each.unproven_kw
                rows.append(self._check_curves(curves, offer.sites, slack=ASSETS_PER_SITE))
                if rows[-1].min() < 0:
                    raise Rejected("a power is negative")
                rows[-1][OWN_SQUARED] **= 2
        return np.vstack(rows)

    def _check_curves(
        self, curves: Sequence[Sequence[float]], sites: int, slack: int = 1
    ) -> Floats:
        if not all(curves):
            raise Rejected("an offset is missing")
        largest = max(abs(value) for curve in curves for value in curve)
        if sites > MOST_SITES or largest > slack * sites * self.most_kw:
            raise Rejected("it holds more than its sites can")
        return np.array(curves, float)
