"""Brings notices to the pipeline, and its deliveries to the broker."""

from agent.common.contract.site import Delivery, Message, topic
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.inbox import Inbox
from agent.gateway.runtime.rate_limit import RateLimit
from agent.gateway.uplink.uplink import Uplink

SAVES_AN_HOUR = 60  # in a flood, further notices wait for the next regular save


class ActivationLink:
    """A delivery stays in the pipeline's state, and so in the store, until the broker has it."""

    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._saves = RateLimit(SAVES_AN_HOUR, 3600)
        self._queued: dict[str, Delivery] = {}

    def receive(self, pipeline: Pipeline, inbox: Inbox, now: float, wall_s: float) -> bool:
        """Whether to save at once, since a notice may never be sent again. `now` is monotonic."""
        return inbox.apply_notices(pipeline, wall_s) and self._saves.take(now)

    def send_deliveries(self, pipeline: Pipeline) -> None:
        unsent, outbox = pipeline.ledger.unsent, self._uplink.outbox
        for key, delivery in list(unsent.items()):
            if self._queued.get(key) is not delivery:
                name = topic(pipeline.site.id, "delivery", delivery.asset)
                self._uplink.send(Message(name, delivery))
            elif not outbox.holds_delivery(key):
                del unsent[key]
        self._queued = dict(unsent)
