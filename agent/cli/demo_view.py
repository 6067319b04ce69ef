"""Shows the agent's messages in the terminal, as the demo's subscriber receives them."""

from collections.abc import Sequence
from datetime import tzinfo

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
from agent.common.contract.site import Flexibility, Forecast, Measurement, Score, Status
from forecasting.core.time import HOUR_S, STEPS_PER_DAY

CHART_ROWS = 4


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
