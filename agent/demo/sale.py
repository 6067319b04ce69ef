"""Takes one of the tank's offers, and runs the home and the pipeline ahead until it is settled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from agent.common.contract.inputs import Activation
from agent.common.contract.site import Delivery, Flexibility, Message, Signal, Window
from agent.common.errors import UserError
from agent.demo.home import PROBE_HEIGHTS
from agent.demo.site import HISTORY_STEP_S, DemoSite
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.pipeline.replay import Input, Replay
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

TANK, NOTICE_ID = "boiler", "demo-1"
SIGNALLED_STEP_S = 60  # A lease is renewed this often.
SHOWN_AFTER_S = HOUR_S  # The home runs on for this long after the settlement.
LONGEST_REBOUND_S = 2 * DAY_S


class TankState(NamedTuple):
    time_s: float
    length_s: float
    power_kw: float
    top_c: float
    bottom_c: float


@dataclass(frozen=True)
class Sale:
    offer: Flexibility
    window: Window
    messages: list[Message]  # the receipt, the signals and the deliveries
    delivery: Delivery  # the final one
    states: list[TankState]

    @property
    def signals(self) -> list[Signal]:
        return [each.payload for each in self.messages if isinstance(each.payload, Signal)]

    def usual_kw(self, times: Floats) -> Floats:
        """Return the heater's forecast at these times. The settlement's may outlast the offer."""
        by_start: dict[float, float | None] = {}
        for start, values in (
            (self.offer.start, self.offer.baseline_kw),
            (self.delivery.steps_start, self.delivery.baseline_kw),
        ):
            by_start |= {start.timestamp() + STEP_S * n: kw for n, kw in enumerate(values)}
        return np.array([by_start.get(each - each % STEP_S) for each in times.tolist()], float)


def choose_window(offer: Flexibility) -> Window | None:
    """Return the firmest pause, or else the firmest boost. A pause is the harder on comfort."""
    return max(offer.windows, key=lambda w: (w.direction == "reduce", w.firm_kw), default=None)


def sell(site: DemoSite, pipeline: Pipeline, offer: Flexibility, window: Window) -> Sale:
    """Book a window of a published offer. This moves the site and the pipeline into the future."""
    start_s, end_s = window.start.timestamp(), window.end.timestamp()
    now_s = max(site.time_s, offer.issued.timestamp())
    pipeline.ledger.record_offer(TANK, offer.issued.timestamp(), offer)
    notice = Activation(NOTICE_ID, TANK, window.direction, window.start, window.end)
    inputs = [Input(now_s, "activation", msgspec.json.encode(notice))]
    run, relays = Replay(pipeline, now_s, DAY_S, _refused), site.relays
    messages, states, final = list[Message](), list[TankState](), None
    for time_s, length_s in _steps(now_s, start_s, end_s):
        if final and time_s >= final.issued.timestamp() + SHOWN_AFTER_S:
            return Sale(offer, window, messages, final, states)
        relays.switch(time_s)
        shown = site.home.step(time_s, length_s)
        heater, tank = shown["heater"], site.home.boiler
        top_c, bottom_c = (heater[f"tank_{n}_c"] or 0.0 for n in (len(PROBE_HEIGHTS), 1))
        states.append(TankState(time_s, length_s, float(tank.power_kw), top_c, bottom_c))
        if time_s == start_s:  # The guard goes by the last forecast, which the agent keeps fresh.
            pipeline.outlook(time_s)
        for message in run.step(time_s, site.readings(shown), HISTORY_STEP_S, inputs):
            if message.topic.split("/")[3] in ("receipt", "signal", "delivery"):
                messages.append(message)
            if isinstance(message.payload, Signal):
                relays.receive(TANK, message.payload)
            elif isinstance(message.payload, Delivery) and message.payload.final:
                final = message.payload
        inputs = []
    raise UserError("the offer that was taken has not been settled", "report this")


def _steps(now_s: float, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
    """Yield each step's time and length. The relay acts a second after the start and the end."""
    while now_s < end_s + LONGEST_REBOUND_S:
        usual_s = SIGNALLED_STEP_S if start_s <= now_s < end_s else HISTORY_STEP_S
        edges = (each for each in (start_s, start_s + 1, end_s, end_s + 1) if each > now_s)
        next_s = min([now_s - now_s % usual_s + usual_s, *edges])
        yield now_s, next_s - now_s
        now_s = next_s


def _refused(_notice: Input, fault: UserError) -> None:
    raise fault
