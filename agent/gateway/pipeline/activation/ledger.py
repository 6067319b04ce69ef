"""Books a site's notices, which may come in any order and repeat, and collects its deliveries."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any, TypeVar

import msgspec
import numpy as np

from agent.common.contract.inputs import Activation, Cancellation
from agent.common.contract.site import Delivery, Flexibility, Receipt, ReleaseReason, moment
from agent.gateway.pipeline.activation import notices, receipts
from agent.gateway.pipeline.activation.account import Account, Booking
from agent.gateway.pipeline.activation.baselines import LATEST, Baseline
from agent.gateway.pipeline.activation.notices import LATEST_S, Refused
from agent.gateway.pipeline.activation.opt_outs import OptOuts
from agent.gateway.pipeline.assets.base import Asset, FlexibleSettings, Influence
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import State
from forecasting.core.time import STEP_S
from forecasting.flexibility.plan import Plan, Span

MOST_OPEN = 256
MOST_VERSIONS = 16
MOST_FINISHED = 1024
MOST_UNSENT = 512
MOST_RECEIPTS = 2048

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
        self.receipts: deque[Receipt] = deque(maxlen=MOST_RECEIPTS)  # The sender empties it.
        self.opt_outs = OptOuts(list(self.accounts))
        self.awaits_broker = False  # Without a broker, an offer is acknowledged as it is made.
        self._site = site
        self._misfits: dict[str, Exception] = {}
        # The fingerprints of ids that are over, so that a retained notice is known again.
        self._finished: dict[str, list[int]] = {}

    @property
    def bookings(self) -> list[Booking]:
        return [each for account in self.accounts.values() for each in account.bookings]

    def receive(self, now_s: float, payload: bytes) -> bool:
        """Book or cancel, queue the receipt, and return whether anything changed.

        A faulty notice also raises Refused. One that is merely outdated does not.
        """
        before = self.revision
        try:
            notice = notices.read_notice(payload)
            booking = next((each for each in self.bookings if each.id == notice.id), None)
            if isinstance(notice, Cancellation):
                receipt = self._cancel(now_s, notice, booking)
            else:
                receipt = self._answer_again(now_s, notice, booking) or receipts.for_booking(
                    now_s, self._book(now_s, notice, booking)
                )
        except Refused as fault:
            self.receipts.append(receipts.refusal(now_s, fault))
            raise
        self.receipts.append(receipt)
        return self.revision != before

    def opt_out(self, now_s: float, payload: bytes, *, by_household: bool) -> bool:
        """Take a message of `input/opt_out`, and return whether it is new. Raises UserError."""
        before = self.opt_outs.current(now_s)
        is_news = self.opt_outs.receive(now_s, payload, by_household=by_household)
        self.revision += self.opt_outs.current(now_s) != before
        for name, until_s in self.opt_outs.current(now_s).items():
            # Where another controller switches the asset, the agent cannot make it stop.
            if (account := self.accounts[name]).asset.settings.follows_signal:
                for booking in account.unsettled:
                    if booking.runs_in(now_s, until_s):
                        self.release(booking, now_s, "opt_out")
        return is_news

    def release(self, booking: Booking, now_s: float, reason: ReleaseReason) -> None:
        """End an activation for good, because the signal lets go of it."""
        booking.released_s, booking.release_reason = int(now_s), reason
        self._end(booking, int(now_s))

    def influence(self, asset: str, start_s: int) -> Influence:
        """Return how activations affect an asset in a quarter hour, also through a compressor."""
        quarter = start_s, start_s + STEP_S
        if asset not in self.accounts:
            return None
        for booking in reversed(self.accounts[asset].bookings):
            if booking.runs_in(*quarter):
                return booking.direction
        near = (each for account in self._coupled(asset) for each in account.bookings)
        return "rebound" if any(each.disturbs(*quarter) for each in near) else None

    def plan(self, asset: str, now_s: float, closed_s: int) -> Plan:
        """Return the activations that an asset's next offer has to allow for."""
        if asset not in self.accounts:
            return Plan()
        start_s, own = now_s - now_s % STEP_S, self.accounts[asset]
        spans = [
            Span(
                from_s - start_s, to_s - start_s, booking.sign * (account is own), booking.target_kw
            )
            for account in self._coupled(asset)
            for booking in account.planned(now_s)
            for from_s, to_s in account.periods(booking)
            if to_s > start_s
        ]
        if (until_s := self.opt_outs.until_s(asset)) > now_s:
            spans.append(Span(0, until_s - start_s, 0))
        is_disturbed = any(each.disturbs(now_s, now_s) for each in own.unsettled)
        return Plan(tuple(spans), is_disturbed, own.owed_kwh(closed_s))

    def record_offer(self, asset: str, now_s: float, offer: Flexibility) -> None:
        """Note a new offer. Its baseline counts only once it has been acknowledged."""
        account = self.accounts[asset]
        planned = [each.period for each in account.planned(now_s) if each.end_s > now_s]
        baseline = Baseline(now_s, np.array(offer.baseline_kw), planned, offer.quality)
        account.unacknowledged.append(baseline)
        account.note_holds(offer)
        if not self.awaits_broker:
            self.acknowledge(asset, offer)

    def acknowledge(self, asset: str, offer: Flexibility) -> bool:
        """Mark an offer as received, and return whether that is news. Its baseline now counts."""
        account, sent = self.accounts[asset], (offer.issued, offer.baseline_kw)
        for number, baseline in enumerate(account.unacknowledged):
            if (moment(baseline.issued_s), baseline.power_kw.tolist()) == sent:
                del account.unacknowledged[number]
                account.baselines.add(baseline, {each.baseline for each in account.bookings})
                for booking in (each for each in account.unsettled if not each.baseline):
                    account.freeze(booking, baseline.issued_s)
                    self.revision += bool(booking.baseline)
                return True
        return False

    def settle(self, now_s: float, closed_s: int) -> None:
        """Queue the deliveries that are due. Call it after each notice and closed quarter hour."""
        for account in self.accounts.values():
            for delivery in account.settle(now_s, closed_s):
                _put(self.unsent, delivery.id, delivery, MOST_UNSENT)
            # Finished bookings are kept while a late notice may still put another beside them.
            needed_s = min([closed_s - LATEST_S, *(each.start_s for each in account.unsettled)])
            over = [each for each in account.bookings if each.calm_s]
            for number, booking in enumerate(reversed(over)):
                if (booking.calm_s or 0) < needed_s or number >= MOST_OPEN:
                    account.bookings.remove(booking)
                    _put(self._finished, booking.id, booking.versions, MOST_FINISHED)
            account.history.forget_before(needed_s)

    def parts(self) -> dict[str, Part]:
        plain, spent = msgspec.to_builtins, dict[str, list[int]]
        parts = {
            "bookings": Part(self, lambda: plain(self.bookings), self._restore_bookings, list),
            "deliveries": Part(self, lambda: plain(self.unsent), self._restore_unsent, dict),
            "spent ids": Part(self, lambda: dict(self._finished), self._finished.update, spent),
            "opt-outs": self.opt_outs.part(),
        }
        for name, account in self.accounts.items():
            parts[f"{name} baselines"] = account.baselines.part(None)
            parts[f"{name} trail"], parts[f"{name} recent energy"] = account.history.parts()
        # In this order, the rows that one round of offers changes lie side by side on the disk.
        for slot, (name, account) in product(range(LATEST), self.accounts.items()):
            parts[f"{name} baselines {slot}"] = account.baselines.part(slot)
        return parts

    def finish_restore(self) -> dict[str, Exception]:
        """Reconcile the restored parts. Return the bookings and deliveries that did not fit."""
        for account in self.accounts.values():
            numbered = account.baselines.numbered
            for booking in account.bookings:
                if booking.baseline not in numbered:  # A lost baseline's number is given anew.
                    booking.baseline = None
            for number, baseline in numbered.items():
                if baseline.planned is None:  # It may include whatever froze an earlier one.
                    before = (each for each in account.bookings if (each.baseline or 0) < number)
                    numbered[number] = baseline._replace(planned=[each.period for each in before])
        return self._misfits

    def _restore_bookings(self, state: list[Any]) -> None:
        for booking in self._convert_each(state, Booking, "bookings"):
            if account := self.accounts.get(booking.asset):
                account.bookings.append(booking)

    def _restore_unsent(self, state: State) -> None:
        deliveries = self._convert_each(state.values(), Delivery, "deliveries")
        self.unsent = {each.id: each for each in deliveries}

    def _convert_each(self, entries: Iterable[Any], kind: type[T], part: str) -> Iterator[T]:
        """Yield the saved entries that fit, and note the others by their part and id."""
        for entry in entries:
            try:
                yield msgspec.convert(entry, kind)
            except msgspec.ValidationError as error:
                has_id = isinstance(entry, dict) and "id" in entry
                self._misfits[f"{part} ({entry['id']!r:.130})" if has_id else part] = error

    def _coupled(self, asset: str) -> list[Account]:
        """Return the accounts of an asset and of any that shares its compressor."""
        return [self.accounts[name] for name in (asset, *self._site.sharing_compressor(asset))]

    def _answer_again(
        self, now_s: float, notice: Activation, booking: Booking | None
    ) -> Receipt | None:
        """Return the receipt for a notice that is repeated or outdated, or None for a new one."""
        version, issued_s = notices.fingerprint(notice), notice.issued and notice.issued.timestamp()
        known = booking.versions if booking else self._finished.get(notice.id)
        if known is None:
            return None
        if known[-1:] == [version]:
            if booking:
                return receipts.for_booking(now_s, booking)
            return receipts.acceptance(now_s, notice.id, "the activation of this id is over")
        if not known:
            how = "cancelled or let go"
            if booking:
                how = "cancelled" if booking.cancelled else f"let go ({booking.release_reason})"
            fault = Refused(notice.id, f"the activation of this id was {how}", "use a new id")
        elif version in known or (booking and issued_s and issued_s < (booking.issued_s or 0)):
            fault = Refused(notice.id, "a later notice has replaced it", "give it a new issued")
        else:
            return None
        return receipts.refusal(now_s, fault)

    def _book(self, now_s: float, notice: Activation, booking: Booking | None) -> Booking:
        if notice.id in self._finished or (booking and booking.reported == "final"):
            raise Refused(notice.id, "the activation of this id is over", "use a new id")
        if booking and (booking.asset, booking.direction) != (notice.asset, notice.direction):
            cause = "this id has another asset or direction"
            raise Refused(notice.id, cause, "cancel it, and use a new id")
        if notice.asset not in self.accounts:
            cause = f"{notice.asset[:64]!r} is no flexible asset of this site"
            raise Refused(notice.id, cause, f"name one ({', '.join(self.accounts) or 'none is'})")
        (start_s, end_s), account = notices.times(notice), self.accounts[notice.asset]
        keeps_start = booking is not None and booking.start_s == start_s
        notices.check_times(notice, now_s, start_is_known=keeps_start)
        target_kw = _target_kw(account.asset, notice)
        if max(start_s, now_s) < min(end_s, until_s := self.opt_outs.until_s(notice.asset)):
            cause = f"the household has opted out until {moment(until_s):%FT%TZ}"
            raise Refused(notice.id, cause, "ask for a later time")
        if booking:
            account.bookings.remove(booking)
        elif sum(len(each.unsettled) for each in self.accounts.values()) >= MOST_OPEN:
            raise Refused(notice.id, f"{MOST_OPEN} activations are open already", "send it later")
        versions = [*(booking.versions if booking else ()), notices.fingerprint(notice)]
        new = Booking(
            *(notice.id, notice.asset, notice.direction, start_s, end_s),
            late=booking.late if booking and keeps_start else now_s > start_s,
            issued_s=notice.issued.timestamp() if notice.issued else None,
            versions=versions[-MOST_VERSIONS:],
            baseline=booking.baseline if booking else None,
            target_kw=target_kw,
            # The last offer already leaves out the time that this id has booked.
            hold_s=booking.hold_s
            if booking and keeps_start
            else account.offered_s(notice.direction, start_s, end_s),
        )
        account.bookings.append(new)
        account.freeze(new, now_s)
        account.history.cut_at(start_s)
        account.history.cut_at(end_s)
        self.revision += 1
        return new

    def _cancel(self, now_s: float, notice: Cancellation, booking: Booking | None) -> Receipt:
        if not booking and notice.id not in self._finished:
            _put(self._finished, notice.id, [], MOST_FINISHED)
            remedy = "check the id; if its notice still comes, that is refused"
            raise Refused(notice.id, "it cancels an unknown activation", remedy)
        at_s = int(min(notice.issued.timestamp(), now_s) if notice.issued else now_s)
        if booking and booking.versions and booking.reported != "final" and at_s < booking.end_s:
            booking.cancelled = True
            self._end(booking, at_s)
        state = "cancelled" if booking and booking.cancelled else "over already"
        return receipts.acceptance(now_s, notice.id, f"the activation is {state}")

    def _end(self, booking: Booking, at_s: int) -> None:
        """End a booking, and empty its fingerprints, so that its id takes no further notice."""
        booking.end_s, booking.reported, booking.versions = max(at_s, booking.start_s), "no", []
        self.accounts[booking.asset].history.cut_at(booking.end_s)
        self.revision += 1


def _target_kw(asset: Asset, notice: Activation) -> float | None:
    """Return the set point that a notice asks for, if any. Raises Refused."""
    if notice.power_kw is None:
        return None
    if (target_kw := asset.target_kw(notice.direction, notice.power_kw)) is None:
        cause = f"{asset.name} cannot be set to {notice.power_kw:g} kW"
        remedy = "leave power_kw out: only a battery or a car takes one, up to its full power"
        raise Refused(notice.id, cause, remedy)
    return round(target_kw, 3)


def _put(table: dict[str, T], key: str, value: T, most: int) -> None:
    """Make an entry the newest, and drop the oldest if there are too many."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
