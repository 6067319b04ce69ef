"""The life of a pool's orders, without I/O: messages and time in, messages out.

Its caller repeats three steps: `advance`, then saving what is `unsaved`, then sending `notices`
and `statuses`. A turn's notice is held back until the turn has been saved.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np

from agent.aggregator import incoming
from agent.aggregator.market import Market
from agent.aggregator.orders import settlement
from agent.aggregator.orders.burdens import Burdens
from agent.aggregator.orders.monitor import Monitor
from agent.aggregator.orders.requests import IGNORED, Refused, fault_in_times, period, read_request
from agent.aggregator.orders.settlement import ReadMeter
from agent.aggregator.orders.state import OrderState, Turn, rounded
from agent.aggregator.resources import RESERVE, Reservation, gather
from agent.aggregator.sites import Sites
from agent.common.contract.pool import Order, OrderCancellation, OrderStatus
from agent.common.contract.site import Delivery, Receipt, Signal, moment, topic
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S, STEP_S
from forecasting.pool.release import TAIL_STEPS, staggered
from forecasting.pool.splitting import LAST_SHARE, Splitter
from forecasting.pool.turns import LEVEL, POWER, firm_kw

MOST_A_MINUTE, MOST_ACTIVE = 60, 100
MOST_KEPT, KEPT_S = 1000, 30 * DAY_S  # of orders that are over, and as many again of refused ones
REPEAT_S, TRIES = 10, 3
TURNS_PER_EXTRA_TRY = 1000  # The receipts of a large order take longer to come through.
REPLAN_S, RETRY_S = 2, 60  # after a loss, and while an order stays short of its power
SETTLE_S, FINAL_S = HOUR_S, DAY_S + 2 * HOUR_S  # after the last turn; a rebound lasts a day at most
RESETTLE_S = 10
LONGEST_REST_S = 2 * HOUR_S
SHORT_SHARE = 0.999
ROUNDING_S = 10  # The rounding of a battery's stored level can take this much off its hold.
NO_RECEIPT, OFFLINE = "no receipt", "offline"


@dataclass
class _Progress:
    """What is not saved of an order with turns, since a restart begins it anew."""

    monitor: Monitor
    saved_turns: int = 0
    sent: dict[str, tuple[int, float]] = field(default_factory=dict)  # how often and when, by turn
    plan_due_s: float = 0.0
    planned_s: float = -math.inf
    has_deliveries: bool = True  # that are not in the status yet
    settled_s: float = -math.inf


class Dispatcher:
    def __init__(
        self,
        pool: str,
        sites: Sites,
        market: Market,
        read_meter: ReadMeter,
        saved: Iterable[OrderState] = (),
        burdens: Burdens | None = None,
    ) -> None:
        self.pool, self.sites = pool, sites
        self._market, self._read_meter = market, read_meter
        self.orders = {each.status.id: each for each in sorted(saved, key=lambda s: s.received_s)}
        self.burdens = burdens or Burdens(1)
        self.changes = 0
        self.unsaved: set[str] = set()  # An id that is not among `orders` has been forgotten.
        self._unpublished = set(self.orders)
        self._open = {
            s: _Progress(Monitor(s), len(s.turns)) for s in self.orders.values() if s.turns
        }
        self._turns = {(turn.site, turn.id): (s, turn) for s in self._open for turn in s.turns}
        self._judged_s: deque[float] = deque(maxlen=MOST_A_MINUTE)
        self._site_changes = -1

    def place(self, payload: bytes, now_s: float) -> None:
        """Take a message of `input/order`. One without a usable id raises Refused."""
        try:
            request = read_request(payload)
        except Refused as fault:
            if fault.order_id is None:
                raise
            self._answer_faulty(fault.order_id, str(fault), now_s)
            return
        known = self.orders.get(request.id)
        if known and known.order == request:
            if (known.status.reason or "").startswith(IGNORED):
                known.status.reason = None
            self._unpublished.add(request.id)
        elif isinstance(request, OrderCancellation):
            self._cancel(request.id, now_s)
        elif known and known.status.state != "refused":
            self._answer_faulty(request.id, "its id is taken; use a new one", now_s)
        else:
            self._judge(request, now_s)

    def hear(self, site: str, kind: str, payload: bytes, now_s: float) -> None:
        """Take a site's receipt, signal or delivery. One that cannot be read counts as not sent."""
        types = {"receipt": incoming.Receipt, "signal": incoming.Signal}
        try:
            message = incoming.decode(payload, types.get(kind, incoming.Delivery))
        except incoming.Rejected:
            return
        state, turn = self._turns.get((site, getattr(message, "id", None) or ""), (None, None))
        if not state or not turn:
            return
        if isinstance(message, incoming.Receipt):
            self._take_receipt(state, turn, message, now_s)
        elif isinstance(message, incoming.Delivery):
            self._take_delivery(state, turn, message)
        elif isinstance(message, incoming.Signal):
            self._take_signal(state, turn, message, now_s)

    def advance(self, now_s: float) -> None:
        """Replace the sites that have dropped out, and move each order on in its life."""
        has_news, self._site_changes = self.sites.changes != self._site_changes, self.sites.changes
        for state, progress in list(self._open.items()):
            start_s, end_s = period(state.terms)
            for turn in state.turns:
                is_live = turn.end_s > now_s and turn.takes_place and not turn.is_cancelled
                if is_live and (reason := self._why_lost(state, turn, now_s, has_news=has_news)):
                    self._drop(state, turn, reason, now_s)
            if state.status.state == "accepted" and now_s >= start_s:
                state.status.state = "running"
                self._touch(state)
            if state.is_active and progress.monitor.close_steps(now_s):
                self._touch(state)
            if state.is_active and progress.plan_due_s <= now_s < end_s:
                self._replan(state, now_s)
            self._settle_if_due(state, now_s)
        self._forget_old(now_s)

    def mark_saved(self, order_id: str) -> None:
        self.unsaved.discard(order_id)
        if (state := self.orders.get(order_id)) and state in self._open:
            self._open[state].saved_turns = len(state.turns)

    def mark_unsavable(self, order_id: str, cause: str) -> None:
        """Refuse a new order that could not be saved. An older one goes on, and is tried again."""
        state = self.orders.get(order_id)
        if state and state in self._open and not self._open[state].saved_turns:
            self._close(state)
            self._refuse(state, cause)
            state.order = None

    def notices(self, now_s: float, most: int) -> list[tuple[str, bytes]]:
        """Return the topics and payloads of the notices that are due, and count them as sent."""
        due: list[tuple[str, bytes]] = []
        for state, progress in self._open.items():
            for turn in state.turns[: progress.saved_turns]:
                if turn.is_answered or turn.planned_end_s <= now_s or len(due) >= most:
                    continue
                tries, sent_s = progress.sent.get(turn.id, (0, -math.inf))
                is_due = tries < _most_tries(state) and now_s >= sent_s + REPEAT_S
                # A site that is away gets its cancellation again when it is back.
                if is_due and not (tries and self._is_offline(turn.site)):
                    progress.sent[turn.id] = tries + 1, now_s
                    notice = msgspec.to_builtins(turn.notice(state.terms.direction))
                    keys = {key: value for key, value in notice.items() if value is not None}
                    due.append((topic(turn.site, "input/activation"), msgspec.json.encode(keys)))
        return due

    def statuses(self) -> list[tuple[str, bytes]]:
        """Return the topics and payloads of the changed orders. An empty one removes its topic."""
        changed, self._unpublished, messages = sorted(self._unpublished), set(), []
        for order_id in changed:
            state = self.orders.get(order_id)
            payload = msgspec.json.encode(state.status) if state else b""
            messages.append((topic("pool", self.pool, "order", order_id), payload))
        return messages

    def start_over(self) -> None:
        """Send all again after a new connection, since the broker may have lost it."""
        self._unpublished |= self.orders.keys()
        for progress in self._open.values():
            progress.sent.clear()

    def reservations(self) -> list[Reservation]:
        """Return when assets are taken, with those that they exclude.

        An offer that was made without knowing of a turn does not hold next to it either, since
        the asset needs time to recover.
        """
        found: list[Reservation] = []
        for turn in self._open_turns():
            if turn.takes_place:
                offer = self.sites.offer(*turn.key)
                is_known = offer and (turn.id in offer.activations or offer.issued_s >= turn.end_s)
                rest_s = 0 if is_known else min(turn.end_s - turn.start_s, LONGEST_REST_S)
                found += self._reserve(turn, turn.start_s - rest_s, turn.end_s + rest_s)
        return found

    def _open_turns(self) -> Iterator[Turn]:
        return (turn for state in self._open for turn in state.turns)

    def _reserve(self, turn: Turn, from_s: float, to_s: float) -> list[Reservation]:
        assets = turn.asset, *self.sites.excluded_by(*turn.key)
        return [((turn.site, asset), from_s, to_s) for asset in assets]

    def _touch(self, state: OrderState, *, publishes: bool = True) -> None:
        self.unsaved.add(state.status.id)
        if publishes:
            self._unpublished.add(state.status.id)
            self.changes += 1

    def _new(self, status: OrderStatus, now_s: float) -> OrderState:
        self.orders.pop(status.id, None)
        state = self.orders[status.id] = OrderState(1, now_s, status)
        return state

    def _refuse(self, state: OrderState, reason: str, possible_kw: float | None = None) -> None:
        old = state.status
        asked = old.direction, old.start, old.end, old.power_kw
        state.status = OrderStatus(
            old.id, old.received, "refused", reason, *asked, possible_kw, final=True
        )
        self._touch(state)

    def _answer_faulty(self, order_id: str, reason: str, now_s: float) -> None:
        """Refuse a message. An order that has its id stays as it is, and only names the fault."""
        state = self.orders.get(order_id)
        if state and state.status.state != "refused":
            state.status.reason = f"{IGNORED}: {reason}"
            self._touch(state)
        else:
            self._refuse(self._new(OrderStatus(order_id, moment(now_s), "refused"), now_s), reason)

    def _judge(self, order: Order, now_s: float) -> None:
        active = sum(each.is_active for each in self._open)
        status = OrderStatus(order.id, moment(now_s), "accepted", None, order.direction)
        status.start, status.end, status.power_kw = order.start, order.end, order.power_kw
        state = self._new(status, now_s)
        if len(self._judged_s) == MOST_A_MINUTE and 0 <= now_s - self._judged_s[0] < 60:
            return self._refuse(
                state, f"over {MOST_A_MINUTE} orders came in a minute; send it again"
            )
        if active >= MOST_ACTIVE:
            return self._refuse(state, f"{MOST_ACTIVE} orders are open already; send it later")
        self._judged_s.append(now_s)
        state.order = order
        if reason := fault_in_times(order, now_s):
            return self._refuse(state, reason)
        status.start, status.end = map(moment, period(order))
        if (most_kw := self._plan(state, now_s)) is not None:
            possible_kw = self._market.rounded_kw((1 - RESERVE) * most_kw)
            reason = f"the pool can {order.direction} by {possible_kw:g} kW at most in that time"
            return self._refuse(state, reason, possible_kw)
        status.delivered_kw = [None] * (len(state.edges_s) - 1)
        return self._describe_plan(state, now_s)

    def _plan(self, state: OrderState, now_s: float, booked: Floats | None = None) -> float | None:
        """Add the turns that an order lacks. If a new order cannot be met, return the most kW."""
        order, reserved = state.terms, self.reservations()
        for turn in state.turns:  # An asset has one turn in an order.
            reserved += self._reserve(turn, 0, math.inf)
        steps, tail_s = len(state.edges_s) - 1, STEP_S * np.arange(1, TAIL_STEPS + 1)
        edges_s = np.append(state.edges_s, state.edges_s[-1] + tail_s)
        found = gather(self.sites, order.direction, edges_s, int(now_s), reserved)
        if not found:
            return 0.0
        keys, resources = found[0], found[1].between(0, steps)
        bid, split = Splitter(resources.with_breaks()), None
        burdens = self.burdens.of(keys, self._open_turns(), now_s)
        if booked is not None or bid.can_reach(order.power_kw):
            # Among few assets a smaller margin can lead to a worse plan. Then the bid's is taken.
            split = Splitter(resources).split(order.power_kw, burdens, booked)
            split = split or bid.split(order.power_kw, burdens)
        if not split:
            return bid.most_kw()
        chosen = [keys[each] for each in split[0].tolist()]
        turns = staggered(split[1], found[1].baseline_kw[split[0], steps:])
        for turn in state.add_turns(self.pool, chosen, turns, now_s):
            self._turns[turn.site, turn.id] = state, turn
        self._open.setdefault(state, _Progress(Monitor(state)))
        return None

    def _replan(self, state: OrderState, now_s: float) -> None:
        # A site that is offline may never report its last minutes, so they are made up for too.
        turns, step_start_s = state.as_table(), now_s - (now_s - state.edges_s[0]) % STEP_S
        is_offline = np.array([each.dropped == OFFLINE for each in state.turns])
        turns.end_s[is_offline] = turns.end_s.clip(None, step_start_s)[is_offline]
        np.maximum(turns.end_s, turns.start_s, out=turns.end_s)
        booked = turns.terms().sum(axis=1, dtype=float)
        if _weakest_kw(state, booked, now_s) < SHORT_SHARE * state.terms.power_kw:
            self._plan(state, now_s, booked)
        self._describe_plan(state, now_s)

    def _describe_plan(self, state: OrderState, now_s: float) -> None:
        """Write the turns as they stand into the status, and set when to plan again."""
        status, terms, progress = state.status, state.summed_terms(), self._open[state]
        before, weakest_kw = msgspec.structs.astuple(status), _weakest_kw(state, terms, now_s)
        is_short = state.is_active and weakest_kw < SHORT_SHARE * state.terms.power_kw
        progress.planned_s, progress.plan_due_s = now_s, now_s + RETRY_S if is_short else math.inf
        status.planned_kw, status.firm_kw = rounded(terms[POWER]), rounded(firm_kw(terms))
        status.assets = sum(each.takes_place for each in state.turns)
        status.dropped = sum(bool(each.dropped) for each in state.turns)
        status.reason = None
        if is_short:
            status.reason = f"too few assets are left; only {max(weakest_kw, 0):.1f} kW are firm"
        if msgspec.structs.astuple(status) != before:
            self._touch(state)

    def _cancel(self, order_id: str, now_s: float) -> None:
        state = self.orders.get(order_id)
        if not state:
            self._answer_faulty(order_id, "it cancels an unknown order", now_s)
        elif state.is_active and now_s < period(state.terms)[1]:
            state.status.state = "cancelled"
            for turn in state.turns:
                if turn.end_s > now_s and turn.takes_place:
                    turn.end_at(now_s)
                    self._renew_notice(state, turn, now_s, cancels=True)
            self._describe_plan(state, now_s)
            self._touch(state)
        else:
            self._unpublished.add(order_id)

    def _is_offline(self, site: str) -> bool:
        return site in self.sites.by_name and self.sites.by_name[site].state == "offline"

    def _why_lost(self, state: OrderState, turn: Turn, now_s: float, *, has_news: bool) -> str:
        """Return why a turn can no longer be counted on, or an empty string."""
        if not turn.is_answered:
            tries, sent_s = self._open[state].sent.get(turn.id, (0, now_s))
            if tries >= _most_tries(state) and now_s >= sent_s + REPEAT_S:
                return NO_RECEIPT
        if not has_news or not (member := self.sites.by_name.get(turn.site)):
            return ""
        if member.state == "offline":
            return OFFLINE
        until = (member.opted_out or {}).get(turn.asset)
        if until and until.timestamp() > max(turn.start_s, now_s):
            return "opt_out"
        if not (offer := self.sites.offer(*turn.key)):
            return ""
        if offer.quality == "stale":
            return "stale"
        if turn.id in offer.activations:
            return ""
        last = max((turn.end_s - offer.start_s) // STEP_S, 0)
        has_holds = offer.rows[[incoming.REDUCE.start, incoming.INCREASE.start], : last + 1].any()
        return "" if has_holds and offer.follows_signal else "withdrawn"

    def _drop(
        self, state: OrderState, turn: Turn, reason: str, at_s: float, *, cancels: bool = True
    ) -> None:
        """End a turn that its site does not see through, and have the order planned again."""
        if at_s >= turn.end_s or not turn.takes_place:
            return
        turn.dropped = reason[:64]
        turn.end_at(turn.start_s if reason == NO_RECEIPT else at_s)
        if cancels:
            self._renew_notice(state, turn, at_s, cancels=True)
        else:
            turn.is_answered = True
        self._plan_soon(state)

    def _renew_notice(self, state: OrderState, turn: Turn, now_s: float, *, cancels: bool) -> None:
        turn.is_cancelled, turn.is_answered = cancels, False
        turn.issued_s = max(int(now_s), turn.issued_s + (not cancels))
        self._open[state].sent.pop(turn.id, None)

    def _plan_soon(self, state: OrderState) -> None:
        progress = self._open[state]
        progress.plan_due_s = min(progress.plan_due_s, progress.planned_s + REPLAN_S)
        self._touch(state, publishes=False)

    def _take_receipt(self, state: OrderState, turn: Turn, receipt: Receipt, now_s: float) -> None:
        if turn.is_answered or (turn.id not in self._open[state].sent and turn.is_cancelled):
            return
        turn.is_answered = True
        self._touch(state, publishes=False)
        if turn.is_cancelled:
            return
        if receipt.state == "refused":
            self._drop(state, turn, "refused", turn.start_s, cancels=False)
        elif receipt.offered_s is not None:
            # An offer's hold is at full power, and a battery lasts longer at a part of that.
            covered_s = turn.start_s + receipt.offered_s / turn.figures[LEVEL]
            if covered_s >= turn.end_s - ROUNDING_S:
                return
            if covered_s <= max(turn.start_s, now_s):
                self._drop(state, turn, "not offered", now_s)
            else:
                turn.end_at(covered_s)
                self._renew_notice(state, turn, now_s, cancels=False)
                self._plan_soon(state)

    def _take_signal(self, state: OrderState, turn: Turn, signal: Signal, now_s: float) -> None:
        power_kw, monitor = signal.power_kw, self._open[state].monitor
        is_sound = power_kw is not None and abs(power_kw) <= 2 * self.sites.most_kw
        is_ignored = is_sound and state.is_active and monitor.take(turn, power_kw or 0.0, now_s)
        if turn.is_cancelled:
            return
        if signal.state != "normal" and is_ignored:
            self._drop(state, turn, "not following", now_s)
        elif signal.state == "normal" and signal.reason and signal.reason != "ended":
            self._drop(state, turn, signal.reason, now_s, cancels=False)

    def _take_delivery(self, state: OrderState, turn: Turn, delivery: Delivery) -> None:
        figures = *delivery.baseline_kw, *delivery.measured_kw
        energies = (each and each / 24 for each in (delivery.delivered_kwh, delivery.rebound_kwh))
        if any(abs(each or 0) > 2 * self.sites.most_kw for each in (*figures, *energies)):
            return
        if turn.outcome and turn.outcome.is_final and not delivery.final:
            return
        if delivery.released:
            at_s = delivery.released.timestamp()
            self._drop(state, turn, delivery.reason or "released", at_s, cancels=False)
        if turn.dropped in (OFFLINE, NO_RECEIPT):  # Its relay may have followed all the same.
            turn.end_s = min(max(int(delivery.end.timestamp()), turn.start_s), turn.planned_end_s)
        turn.outcome = settlement.outcome_of(delivery, state)
        self._open[state].has_deliveries = True
        self._touch(state, publishes=False)

    def _settle_if_due(self, state: OrderState, now_s: float) -> None:
        """Settle once all who can have reported, and again with each late delivery."""
        progress, turns = self._open[state], [each for each in state.turns if each.takes_place]
        end_s = period(state.terms)[1] if state.is_active else 0
        last_s = max([end_s, *(each.end_s for each in turns)])
        missing = [each for each in turns if not (each.outcome and each.outcome.is_final)]
        is_all_in = all(self._is_offline(each.site) for each in missing)
        is_over = now_s >= end_s or any(each.outcome and each.end_s >= end_s for each in turns)
        if not ((is_all_in and is_over) or now_s >= last_s + SETTLE_S or not state.is_active):
            return
        unanswered = (each for each in state.turns if each.is_cancelled and not each.is_answered)
        is_awaited = any(each.planned_end_s > now_s for each in unanswered)
        # A site may report ahead of this clock. Its asset stays reserved all the same.
        is_awaited |= any(each.end_s > now_s for each in turns)
        is_final = not is_awaited and (not missing or now_s >= last_s + FINAL_S)
        is_due = progress.has_deliveries and now_s >= progress.settled_s + RESETTLE_S
        if not (is_due or is_final or state.is_active):
            return
        if state.is_active:
            self._describe_plan(state, now_s)
            state.status.state = "settled"
        settlement.settle(state, self._market.calendar, self._read_meter)
        progress.has_deliveries, progress.settled_s = False, now_s
        if is_final:
            self.burdens.add(state.turns, now_s)
            self._close(state)
        self._touch(state)

    def _close(self, state: OrderState) -> None:
        for turn in state.turns:
            del self._turns[turn.site, turn.id]
        del self._open[state]
        state.turns, state.status.final = [], True

    def _forget_old(self, now_s: float) -> None:
        kept = {True: 0, False: 0}  # by whether they were refused
        for order_id, state in reversed(list(self.orders.items())):
            if state.status.final:
                kept[is_refused := state.status.state == "refused"] += 1
                if kept[is_refused] > MOST_KEPT or state.received_s < now_s - KEPT_S:
                    self._touch(self.orders.pop(order_id))


def _most_tries(state: OrderState) -> int:
    return TRIES + len(state.turns) // TURNS_PER_EXTRA_TRY


def _weakest_kw(state: OrderState, terms: Floats, now_s: float) -> float:
    """Return the firm power of the weakest step that can still be changed."""
    edges_s = state.edges_s
    is_open = edges_s[1:] - now_s > LAST_SHARE * np.diff(edges_s)
    return float(firm_kw(terms)[is_open].min(initial=np.inf))
