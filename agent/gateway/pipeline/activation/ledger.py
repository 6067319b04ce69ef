"""A site's activations: notices in, in any order and any number of times, and deliveries out."""

from typing import Any, TypeVar

import msgspec
import numpy as np

from agent.common.contract.inputs import Activation, Cancellation
from agent.common.contract.site import Delivery
from agent.gateway.pipeline.activation.account import Account, Booking
from agent.gateway.pipeline.activation.baselines import Baseline
from agent.gateway.pipeline.activation.notices import (
    LATEST_S,
    Refused,
    check_times,
    fingerprint,
    read_notice,
    times,
)
from agent.gateway.pipeline.assets.base import Asset, FlexibleSettings, Influence
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import State
from forecasting.core.time import STEP_S
from forecasting.flexibility.plan import Plan, Span

MOST_OPEN = 256
MOST_VERSIONS = 16
MOST_SPENT = 1024
MOST_UNSENT = 512

T = TypeVar("T")


class Ledger:
    def __init__(self, site: Site, assets: list[Asset]) -> None:
        self.accounts = {
            each.name: Account(each)
            for each in assets
            if isinstance(each.settings, FlexibleSettings)
        }
        self.revision = 0  # rises whenever the offers have to be made again
        self.unsent: dict[str, Delivery] = {}  # the newest for each id, until the broker has it
        self._site = site
        # The fingerprints of ids that are over, so that a retained notice is known again.
        self._spent: dict[str, list[int]] = {}

    @property
    def bookings(self) -> list[Booking]:
        return [each for account in self.accounts.values() for each in account.bookings]

    def receive(self, now_s: float, payload: bytes) -> bool:
        """Whether the notice was news. Raises Refused."""
        notice = read_notice(payload)
        booking = next((each for each in self.bookings if each.id == notice.id), None)
        if isinstance(notice, Cancellation):
            is_news = self._cancel(now_s, notice, booking)
        else:
            is_news = self._book(now_s, notice, booking)
        self.revision += is_news
        return is_news

    def influence(self, asset: str, start_s: int) -> Influence:
        """On a quarter hour. An activation also disturbs an asset that shares its compressor."""
        quarter = start_s, start_s + STEP_S
        if asset not in self.accounts:
            return None
        for booking in reversed(self.accounts[asset].bookings):
            if booking.runs_in(*quarter):
                return booking.direction
        near = (self.accounts[name] for name in (asset, *self._site.sharing_compressor(asset)))
        is_disturbed = any(each.disturbs(*quarter) for account in near for each in account.bookings)
        return "rebound" if is_disturbed else None

    def plan(self, asset: str, now_s: float, closed_s: int) -> Plan:
        """One that lies beyond all offers so far is left out, until one has given its baseline."""
        if asset not in self.accounts:
            return Plan()
        start_s, own = now_s - now_s % STEP_S, self.accounts[asset]
        spans = [
            Span(from_s - start_s, to_s - start_s, booking.sign * (account is own))
            for account in map(
                self.accounts.__getitem__, [asset, *self._site.sharing_compressor(asset)]
            )
            for booking in account.unsettled
            if booking.baseline
            for from_s, to_s in account.periods(booking)
            if to_s > start_s
        ]
        is_disturbed = any(each.baseline and each.disturbs(now_s, now_s) for each in own.unsettled)
        return Plan(tuple(spans), is_disturbed, own.owed_kwh(closed_s))

    def published(self, asset: str, now_s: float, baseline_kw: list[float]) -> None:
        account = self.accounts[asset]
        account.baselines.add(Baseline(now_s, np.array(baseline_kw)), _frozen(account))
        for booking in account.unsettled:
            if not booking.baseline:
                account.freeze(booking)
                self.revision += bool(booking.baseline)

    def settle(self, now_s: float, closed_s: int) -> None:
        """Call it after news, and after each quarter hour that closes."""
        for account in self.accounts.values():
            for delivery in account.settle(now_s, closed_s):
                _put(self.unsent, delivery.id, delivery, MOST_UNSENT)
            # Those that are over still bear on any that a late notice puts beside them.
            needed_s = min([closed_s - LATEST_S, *(each.start_s for each in account.unsettled)])
            over = [each for each in account.bookings if each.calm_s]
            for number, booking in enumerate(reversed(over)):
                if (booking.calm_s or 0) < needed_s or number >= MOST_OPEN:
                    account.bookings.remove(booking)
                    _put(self._spent, booking.id, booking.versions, MOST_SPENT)
            account.history.forget_before(needed_s)

    def parts(self) -> dict[str, Part]:
        plain, spent = msgspec.to_builtins, dict[str, list[int]]
        parts = {
            "bookings": Part(self, lambda: plain(self.bookings), self._restore_bookings, list),
            "deliveries": Part(self, lambda: plain(self.unsent), self._restore_unsent, dict),
            "spent ids": Part(self, lambda: dict(self._spent), self._spent.update, spent),
        }
        for name, account in self.accounts.items():
            parts[f"{name} baselines"] = _baselines_part(account)
            parts[f"{name} trail"] = Part.of(account.history)
        return parts

    def forget_missing_baselines(self) -> None:
        """Unlink bookings from baselines that were lost, whose numbers will be given anew."""
        for account in self.accounts.values():
            for booking in account.bookings:
                if booking.baseline not in account.baselines.numbered:
                    booking.baseline = None

    def _restore_bookings(self, state: list[Any]) -> None:
        bookings = msgspec.convert(state, list[Booking])
        for name, account in self.accounts.items():
            account.bookings = [each for each in bookings if each.asset == name]

    def _restore_unsent(self, state: State) -> None:
        self.unsent = msgspec.convert(state, dict[str, Delivery])

    def _book(self, now_s: float, notice: Activation, booking: Booking | None) -> bool:
        version, issued_s = fingerprint(notice), notice.issued and notice.issued.timestamp()
        known = booking.versions if booking else self._spent.get(notice.id)
        if known is not None and (version in known or not known):
            return False
        if booking and issued_s and booking.issued_s and issued_s < booking.issued_s:
            return False
        if known and (not booking or booking.reported == "final"):
            raise Refused(notice.id, "the activation of this id is over", "use a new id")
        if booking and (booking.asset, booking.direction) != (notice.asset, notice.direction):
            cause = "this id has another asset or direction"
            raise Refused(notice.id, cause, "cancel it, and use a new id")
        if notice.asset not in self.accounts:
            cause = f"{notice.asset[:64]!r} is no flexible asset of this site"
            raise Refused(notice.id, cause, f"name one ({', '.join(self.accounts) or 'none is'})")
        (start_s, end_s), account = times(notice), self.accounts[notice.asset]
        check_times(notice, now_s, start_is_known=bool(booking and booking.start_s == start_s))
        if booking:
            self._withdraw(now_s, booking)
            account.bookings.remove(booking)
        elif sum(len(each.unsettled) for each in self.accounts.values()) >= MOST_OPEN:
            raise Refused(notice.id, f"{MOST_OPEN} activations are open already", "send it later")
        new = Booking(
            *(notice.id, notice.asset, notice.direction, start_s, end_s),
            late=booking.late if booking and booking.start_s == start_s else now_s > start_s,
            issued_s=issued_s or None,
            versions=[*(known or ()), version][-MOST_VERSIONS:],
            baseline=booking.baseline if booking else None,
        )
        account.bookings.append(new)
        account.freeze(new)
        account.history.cut_at(start_s)
        account.history.cut_at(end_s)
        return True

    def _cancel(self, now_s: float, notice: Cancellation, booking: Booking | None) -> bool:
        """No fingerprints mean that nothing more is taken for an id."""
        if not booking:
            if notice.id in self._spent:
                return False
            _put(self._spent, notice.id, [], MOST_SPENT)
            remedy = "check the id; if its notice still comes, that is passed over"
            raise Refused(notice.id, "it cancels an unknown activation", remedy)
        at_s = int(min(notice.issued.timestamp(), now_s) if notice.issued else now_s)
        if booking.cancelled or booking.reported == "final" or at_s >= booking.end_s:
            return False
        self._withdraw(now_s, booking)
        booking.end_s, booking.cancelled = max(at_s, booking.start_s), True
        booking.reported, booking.versions = "no", []
        self.accounts[booking.asset].history.cut_at(booking.end_s)
        return True

    def _withdraw(self, now_s: float, booking: Booking) -> None:
        baselines = self.accounts[booking.asset].baselines
        if now_s <= booking.start_s and booking.baseline:
            baselines.instead = min(baselines.instead or booking.baseline, booking.baseline)


def _baselines_part(account: Account) -> Part:
    own, layout = account.baselines, dict[int, tuple[float, list[float]]]
    return Part(own, lambda: own.state(_frozen(account)), own.restore, layout)


def _frozen(account: Account) -> set[int | None]:
    return {each.baseline for each in account.bookings}


def _put(table: dict[str, T], key: str, value: T, most: int) -> None:
    """Beyond the limit, the oldest goes."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
