"""Puts the demo into plain words, which the terminal and the page share."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import TypeVar

import msgspec
import numpy as np

from agent.common.contract.site import Flexibility, Forecast, Score, Window
from agent.common.report.formatting import Table, plural
from agent.demo.devices import Tank
from agent.demo.sale import TANK, Sale, choose_window, sell
from agent.demo.site import DemoSite
from agent.gateway.pipeline.pipeline import HOME_LOAD, Pipeline
from forecasting.core.time import HOUR_S, STEP_S, STEPS_PER_DAY

NAMES = {
    "home": "Household",
    "pv": "Solar panels",
    TANK: "Water heater",
    "heat_pump": "Heat pump",
    "battery": "Battery",
    "car": "Car",
}
WAYS = {"reduce": "use less", "increase": "use more"}
BATTERY_WAYS = {"reduce": "discharge", "increase": "charge"}
RELEASES = {
    "ended": "The time is up, and the thermostat takes over again.",
    "comfort": "flexcast lets go early, so that nobody gets cold water.",
    "stale": "flexcast lets go early, as it cannot see the tank.",
}
TANK_IS_FULL = "flexcast lets go early, as the tank is as hot as it may get."
IDLE_KWH = 1.0  # A heat pump takes less than this in a day on which it only stands by.
ABOUT_OFFERS = (
    "An offer says when a device can use less or more without anyone noticing. Buyers "
    "pay for that, to balance the grid. The firm power is the part on which they can count "
    "{confidence:.0%} of the time."
)
NOTHING_TO_SELL = "The water heater offers nothing yet, so there is nothing to sell."

T = TypeVar("T")


@dataclass(frozen=True)
class Published:
    """What the agent has published, as a subscriber received it."""

    forecasts: Mapping[str, Forecast]  # by series
    offers: Mapping[str, Flexibility]  # by asset
    score: Score

    @classmethod
    def of(cls, payloads: Mapping[str, bytes]) -> "Published":
        """Decode the payloads, which are given by their topics."""

        def decoded(level: str, kind: type[T]) -> dict[str, T]:
            paths = ((name.split("/")[3:], payload) for name, payload in payloads.items())
            return {
                ".".join(path[1:]): msgspec.json.decode(payload, type=kind)
                for path, payload in paths
                if path[0] == level
            }

        forecasts, offers = decoded("forecast", Forecast), decoded("flexibility", Flexibility)
        return cls(forecasts, offers, decoded("score", Score)[""])


@dataclass(frozen=True)
class Story:
    zone: tzinfo
    home: str
    learnt: Table
    published: Published
    sale: Sale | None

    def when(self, time: datetime) -> str:
        return f"{time.astimezone(self.zone):%a %H:%M}"

    def period(self, window: Window) -> str:
        return f"{self.when(window.start)} to {window.end.astimezone(self.zone):%H:%M}"


def play_story(
    site: DemoSite, pipeline: Pipeline, published: Published, days: int, measured: Mapping[str, str]
) -> Story:
    """Sell an offer of the tank, and return the whole story. The site is left in the future."""
    offer = published.offers[TANK]
    learnt, window = _describe_learnt(pipeline, published, days), choose_window(offer)
    sale = sell(site, pipeline, offer, window) if window else None
    return Story(pipeline.site.calendar.zone, _describe_home(measured), learnt, published, sale)


def _describe_home(measured: Mapping[str, str]) -> str:
    """Return what the home is. `measured` names the user's files, by what they hold."""
    text = (
        f"A family house with a {Tank.volume_l}-litre hot-water tank, a heat pump, solar panels, "
        "a battery and a car. The house is simulated, but flexcast is the real program: "
        "it reads the devices over Modbus, and publishes over MQTT."
    )
    return " ".join([text, *(f"Its {what} is from {file}." for what, file in measured.items())])


def _describe_learnt(pipeline: Pipeline, published: Published, days: int) -> Table:
    """Return what the agent has found out, leaving out what it does not know yet."""
    facts, forecasts = pipeline.learnt(), published.forecasts
    rows = {"Hot water": _hot_water(forecasts[f"{TANK}.draw_kw"], pipeline.site.calendar.zone)}
    if loss_w := facts.get(TANK, {}).get("standing_loss_w"):
        rows["Hot water"] += f" The tank loses {loss_w:.0f} W."
    if _daily_kwh(forecasts["heat_pump.power_kw"]) < IDLE_KWH:
        rows["Heat pump"] = "It is idle in this weather."
    elif w_per_k := facts.get("heat_pump", {}).get("electric_w_per_k"):
        rows["Heat pump"] = f"It takes {w_per_k:.0f} W more for each degree colder outside."
    for asset in ("battery", "car"):
        if (mode := pipeline.control_modes().get(asset)) and mode.certainty:
            rows[NAMES[asset]] = f"It {mode.description}."
    if (score := published.score.series.get(HOME_LOAD)) and score.persistence_rmse:
        rows["Household"] = (
            f"Its forecasts miss by {score.rmse:.2f} kW, "
            f"a copy of yesterday by {score.persistence_rmse:.2f}."
        )
    return Table(
        f"What flexcast learnt by watching for {plural(days, 'day')}", [], list(rows.items())
    )


def _hot_water(draw: Forecast, zone: tzinfo) -> str:
    if (kwh := _daily_kwh(draw)) < 0.05:
        return "None is used."
    peak_s = draw.start.timestamp() + STEP_S * int(np.argmax(draw.mean))
    return f"{kwh:.1f} kWh a day, peaking at {datetime.fromtimestamp(peak_s, zone):%H:%M}."


def _daily_kwh(forecast: Forecast) -> float:
    return float(np.mean(forecast.mean)) * STEPS_PER_DAY * STEP_S / HOUR_S


def best_offers(story: Story) -> Table:
    """Return one window of each device: the tank's that is sold, and the others' largest."""
    offers, rows = story.published.offers, []
    for asset in (each for each in NAMES if each in offers):
        windows = offers[asset].windows
        window = max(windows, key=lambda w: (w.firm_kw or 0) * (w.end - w.start), default=None)
        if window := choose_window(offers[asset]) if asset == TANK else window:
            way = (BATTERY_WAYS if asset == "battery" else WAYS)[window.direction]
            powers = (f"{kw:.1f} kW" for kw in (window.power_kw, window.firm_kw or 0))
            rows.append([NAMES[asset], way, story.period(window), *powers])
    count = sum(len(each.windows) for each in offers.values())
    title = f"What it offers ({len(rows)} of its {count} offers)" if rows else "What it offers"
    about = ABOUT_OFFERS.format(confidence=offers[TANK].confidence)
    return Table(title, ["", "Can", "When", "Expected", "Firm"], rows, about)


def sale_events(story: Story, sale: Sale) -> Table:
    """Return what happened to the offer that was taken, in order of time."""
    is_pause, signals = sale.window.direction == "reduce", sale.signals
    events = [(sale.offer.issued, "A buyer books the water heater's offer. flexcast accepts.")]
    if signals[0].state != "normal":
        act = "keeps the heater off" if is_pause else "switches the heater on"
        events.append((signals[0].issued, f"flexcast signals the relay, which {act}."))
    reason = signals[-1].reason or "ended"
    is_full = reason == "comfort" and not is_pause
    events.append((signals[-1].issued, TANK_IS_FULL if is_full else RELEASES[reason]))
    rows = [[story.when(time), text] for time, text in events]
    return Table("An offer is taken (from here on, the clock runs fast)", [], rows)


def describe_comfort(sale: Sale) -> str:
    """Return how warm the tank was from the activation's start until it was settled."""
    delivery = sale.delivery
    start_s, end_s = delivery.start.timestamp(), delivery.issued.timestamp()
    tops_c = [each.top_c for each in sale.states if start_s <= each.time_s <= end_s]
    verdict = "The tank stayed warm" if min(tops_c) >= Tank.TAP_C else "The tank ran cold"
    return (
        f"{verdict}: {min(tops_c):.0f} °C or more at its top, where {Tank.TAP_C:.0f} °C is enough."
    )


def describe_settlement(story: Story, sale: Sale) -> str:
    delivery, window = sale.delivery, sale.window
    if delivery.delivered_kwh is None or delivery.end == delivery.start:
        return "Nothing was delivered."
    hours = (window.end - window.start).total_seconds() / HOUR_S
    text = (
        f"Left alone, the heater was forecast to use {delivery.baseline_kwh:.1f} kWh in that time, "
        f"and it used {delivery.measured_kwh:.1f}. So {delivery.delivered_kwh:.1f} kWh were "
        f"delivered, where {(window.firm_kw or 0) * hours:.1f} kWh were promised as firm."
    )
    if (delivery.rebound_kwh or 0) > 0 and delivery.rebound_end:
        way = "more" if window.direction == "reduce" else "less"
        text += (
            f" Then it made up for that, with {delivery.rebound_kwh:.1f} kWh {way} than "
            f"forecast by {delivery.rebound_end.astimezone(story.zone):%H:%M}."
        )
    return text


def shown_period(sale: Sale) -> tuple[float, float]:
    """Return the whole hours around the activation that its charts show."""
    start_s, last = sale.window.start.timestamp(), sale.states[-1].time_s
    return max(start_s - start_s % HOUR_S - HOUR_S, sale.states[0].time_s), last
