"""Shows the agent's messages in the terminal, as the demo's subscriber receives them."""

import time
from collections.abc import Sequence
from datetime import datetime, tzinfo

import msgspec

from agent.cli.screen import (
    COLOURS,
    COLUMNS,
    MARGIN,
    Screen,
    coarser,
    show_chart,
    sparkline,
    time_axis,
    window_parts,
)
from agent.common.contract.site import (
    Delivery,
    Flexibility,
    Forecast,
    Measurement,
    Receipt,
    Score,
    Signal,
    Status,
    moment,
)
from agent.common.terminal import say
from agent.demo.site import DemoSite
from forecasting.core.time import HOUR_S, STEPS_PER_DAY

CHART_ROWS = 4
LONGEST_BYTES = 400  # of a payload that is shown as it is


def show_message(screen: Screen, topic: str, payload: bytes, zone: tzinfo) -> None:
    kind = topic.split("/")[3]
    screen.heading(topic)
    if kind == "forecast":
        _show_forecast(screen, msgspec.json.decode(payload, type=Forecast), zone)
    elif kind == "flexibility":
        _show_flexibility(screen, msgspec.json.decode(payload, type=Flexibility), zone)
    elif kind == "measurement":
        _show_measurement(screen, msgspec.json.decode(payload, type=Measurement), zone)
    elif kind == "score":
        for series, score in msgspec.json.decode(payload, type=Score).series.items():
            if score:
                plain = f"{score.persistence_rmse:.2f} for repeating yesterday"
                screen.line(f"{series:20}RMSE {score.rmse:.2f}, against {plain}", indent=2)
    elif kind == "status":
        status = msgspec.json.decode(payload, type=Status)
        screen.line(status.state, indent=2)
        for problem in status.problems:
            screen.line(f"{problem.subject}: {problem.message}", indent=2)
    else:
        screen.line(
            _event(kind, payload) or payload[:LONGEST_BYTES].decode(errors="replace"), indent=2
        )


class LiveLog:
    """Shows a line for each thing that happens while the demo stays live."""

    def __init__(self, screen: Screen, zone: tzinfo) -> None:
        self._screen, self._zone = screen, zone
        self._last: dict[str, str] = {}

    def show(self, topic: str, payload: bytes) -> None:
        kind, *asset = topic.split("/")[3:]
        text = "New forecasts and offers are out." if kind == "score" else _event(kind, payload)
        # A signal is renewed every minute, and the status with every forecast.
        is_repeated = kind in ("signal", "status") and self._last.get(topic) == text
        if text and not is_repeated:
            self._last[topic] = text
            now = f"{datetime.fromtimestamp(time.time(), self._zone):%H:%M:%S} "
            self._screen.line((now, "dim"), *(f"{each}: " for each in asset), text)


def show_live_help(site: DemoSite) -> None:
    """Say what to try. The commands are not wrapped, so that they can be copied."""
    broker, now_s = site.setup.brokers[0], time.time()
    address, under = f"-h {broker.host} -p {broker.port}", f"flexcast/v1/{site.setup.site.id}"
    start, end = (f"{moment(now_s + after_s):%FT%TZ}" for after_s in (0, HOUR_S))
    for line in (
        "",
        "The home now runs in real time, until Ctrl-C. In another terminal:",
        f"  flexcast status --config {site.config}",
        f"  mosquitto_sub {address} -t '{under}/#' -v",
        "To have the tank heat for up to an hour:",
        f"  mosquitto_pub {address} -t {under}/input/activation \\",
        """    -m '{"id": "try-1", "asset": "boiler", "direction": "increase",""",
        f"""         "start": "{start}", "end": "{end}"}}'""",
    ):
        say(line)


def _event(kind: str, payload: bytes) -> str:
    """Return a sentence for a receipt, a signal, a delivery or a status, and else nothing."""
    if kind == "receipt":
        receipt = msgspec.json.decode(payload, type=Receipt)
        about = f": {receipt.reason}" if receipt.reason else ""
        return f"The notice {receipt.id or 'without an id'} is {receipt.state}{about}."
    if kind == "signal":
        signal = msgspec.json.decode(payload, type=Signal)
        return f"The signal is {signal.state}{f' ({signal.reason})' if signal.reason else ''}."
    if kind == "delivery":
        delivery = msgspec.json.decode(payload, type=Delivery)
        kwh = (
            "an unknown energy"
            if delivery.delivered_kwh is None
            else f"{delivery.delivered_kwh:.2f} kWh"
        )
        return f"{delivery.id} has delivered {kwh}{', and is settled' * delivery.final}."
    if kind == "status":
        status = msgspec.json.decode(payload, type=Status)
        problems = (f"{each.subject}: {each.message}." for each in status.problems)
        return " ".join([f"The agent is {status.state}.", *problems])
    return ""


def _show_forecast(screen: Screen, forecast: Forecast, zone: tzinfo) -> None:
    if energy := forecast.energy_kwh:
        low, middle, high = (energy[level][STEPS_PER_DAY - 1] for level in ("q05", "q50", "q95"))
        next_day = f"Next 24 h: {middle:.1f} kWh (90% between {low:.1f} and {high:.1f})"
        screen.line(f"{next_day}, quality {forecast.quality}", indent=2)
    unit, start = "kW" if energy else "", forecast.start.astimezone(zone)
    show_chart(screen, forecast.mean, forecast.quantiles["q95"], unit, start, CHART_ROWS)


def _show_flexibility(screen: Screen, offer: Flexibility, zone: tzinfo) -> None:
    pause_h, boost_h = (max(shift.hold_s) / HOUR_S for shift in (offer.reduce, offer.increase))
    screen.line(
        f"With {offer.confidence:.0%} confidence it can reduce for up to {pause_h:.1f} h, "
        f"or increase for {boost_h:.1f} h.",
        indent=2,
    )
    curves: dict[str, Sequence[float]] = {
        "baseline": offer.baseline_kw,
        "reduce": offer.reduce.hold_s,
        "increase": offer.increase.hold_s,
    }
    for name, values in curves.items():
        line = sparkline(coarser(values, COLUMNS))
        screen.line((f"{name} ".rjust(MARGIN), "dim"), (line, COLOURS.get(name, "")))
    screen.line((time_axis(offer.start.astimezone(zone), COLUMNS), "dim"), indent=MARGIN)
    for window in offer.windows:
        screen.line("window: ", *window_parts(window, zone), indent=2)


def _show_measurement(screen: Screen, measurement: Measurement, zone: tzinfo) -> None:
    powers = [
        f"{series} {'-' if value is None else f'{value:.2f}'}"
        for series, value in measurement.values.items()
        if series.endswith("_kw")
    ]
    screen.line(f"From {measurement.start.astimezone(zone):%H:%M}: {', '.join(powers)}", indent=2)
