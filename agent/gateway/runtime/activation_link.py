"""Joins the ledger to the brokers: notices come in, and receipts, signals and deliveries go out."""

import logging
import time

import msgspec

from agent.common.contract.site import Delivery, Flexibility, Message, topic
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.inbox import Inbox
from agent.gateway.runtime.rate_limit import RateLimit
from agent.gateway.uplink.uplink import Uplink
from forecasting.core.time import HOUR_S

SAVES_AN_HOUR = 120  # In a flood, further notices wait for the next regular save.

log = logging.getLogger("flexcast")


class ActivationLink:
    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._saves = RateLimit(SAVES_AN_HOUR, HOUR_S)
        # Opt-outs and releases have their own allowance, which a flood of notices cannot use up.
        self._release_saves = RateLimit(SAVES_AN_HOUR, HOUR_S)
        self._signals: list[Message] = []
        self._signals_made = 0.0
        self._queued: dict[str, Delivery] = {}
        self._has_new_baselines = False

    def receive(self, pipeline: Pipeline, inbox: Inbox, now: float, wall_s: float) -> bool:
        """Take acknowledgements, then notices. Return whether to save now, as neither is repeated.

        A round of offers is saved once, when all of it has arrived. `now` is monotonic.
        """
        outbox, ledger = self._uplink.outbox, pipeline.ledger
        ledger.awaits_broker = self._uplink.has_broker
        is_round_over = not outbox.holds_offer()
        while outbox.acknowledged_offers:
            sent = outbox.acknowledged_offers.popleft()
            offer = msgspec.json.decode(sent.payload, type=Flexibility)
            self._has_new_baselines |= ledger.acknowledge(sent.topic.rpartition("/")[2], offer)
        if inbox.apply_notices(pipeline, wall_s) or (self._has_new_baselines and is_round_over):
            self._has_new_baselines = False
            return self._saves.take(now)
        return False

    def advance(self, pipeline: Pipeline, inbox: Inbox, now: float, wall_s: float) -> bool:
        """Take what has come, and ask the guards. Return whether to save before `send`."""
        self._signals_made = time.monotonic()
        # This is asked first, so that all which a new connection has brought is applied.
        if self._uplink.has_missed_signals():
            for signaller in pipeline.signallers.values():
                signaller.repeat()
        has_opt_outs = inbox.apply_opt_outs(pipeline, wall_s)
        has_notices = self.receive(pipeline, inbox, now, wall_s)
        revision = pipeline.ledger.revision
        try:
            self._signals = [] if inbox.holds_notices else pipeline.signals(wall_s)
        except Exception:  # A restart would meet it again, and lose measurements too.
            log.exception("the guard failed")
            self._signals = pipeline.signals(wall_s, abandon=True)
        has_let_go = has_opt_outs or pipeline.ledger.revision != revision
        return has_notices or (has_let_go and self._release_saves.take(now))

    def abandon(self, pipeline: Pipeline, wall_s: float) -> bool:
        """End all signals, since the clock is in doubt. Return whether there were any."""
        self._signals_made, self._signals = time.monotonic(), pipeline.signals(wall_s, abandon=True)
        return bool(self._signals)

    def send(self, pipeline: Pipeline) -> None:
        self._uplink.send_signals(self._signals, self._signals_made)
        self._signals = []
        self._uplink.send(*pipeline.receipts())
        self._send_deliveries(pipeline)

    def _send_deliveries(self, pipeline: Pipeline) -> None:
        """Queue new deliveries. Each stays in the ledger, and so in the store, until it arrives."""
        unsent, outbox = pipeline.ledger.unsent, self._uplink.outbox
        for key, delivery in list(unsent.items()):
            if self._queued.get(key) is not delivery:
                name = topic(pipeline.site.id, "delivery", delivery.asset)
                self._uplink.send(Message(name, delivery))
            elif not outbox.holds_delivery(key):
                del unsent[key]
        self._queued = dict(unsent)
