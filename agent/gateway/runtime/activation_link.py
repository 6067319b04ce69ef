"""Joins the ledger to the broker: acknowledgements and notices come in, and deliveries go out."""

import msgspec

from agent.common.contract.site import Delivery, Flexibility, Message, topic
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.inbox import Inbox
from agent.gateway.runtime.rate_limit import RateLimit
from agent.gateway.uplink.uplink import Uplink
from forecasting.core.time import HOUR_S

SAVES_AN_HOUR = 120  # In a flood, further notices wait for the next regular save.


class ActivationLink:
    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._saves = RateLimit(SAVES_AN_HOUR, HOUR_S)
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

    def send_deliveries(self, pipeline: Pipeline) -> None:
        """Queue new deliveries. Each stays in the ledger, and so in the store, until it arrives."""
        unsent, outbox = pipeline.ledger.unsent, self._uplink.outbox
        for key, delivery in list(unsent.items()):
            if self._queued.get(key) is not delivery:
                name = topic(pipeline.site.id, "delivery", delivery.asset)
                self._uplink.send(Message(name, delivery))
            elif not outbox.holds_delivery(key):
                del unsent[key]
        self._queued = dict(unsent)
