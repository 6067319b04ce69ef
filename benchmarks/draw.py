"""Holds the agent's estimate of hot-water draw, and a plain energy balance, against the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.common.contract.site import Measurement, Message
from agent.demo.devices import WATER_KWH_PER_LITRE_K
from forecasting.core.arrays import Floats
from forecasting.core.time import HOUR_S, STEP_S, TICK_S

LOSS_KW_PER_K, ROOM_C = 0.0015, 20  # The plain balance assumes a usual tank in a usual room.
PER_HOUR = HOUR_S // TICK_S


def estimated_kwh(messages: list[Message], asset: str, start_s: int, hours: int) -> Floats:
    """Return the agent's final estimate for each hour, or NaN."""
    draw_kw = np.full(hours * HOUR_S // STEP_S, np.nan)
    for payload in (each.payload for each in messages):
        if isinstance(payload, Measurement) and payload.final:
            step = int(payload.start.timestamp() - start_s) // STEP_S
            if 0 <= step < len(draw_kw):
                draw_kw[step] = payload.values.get(f"{asset}.draw_kw")
    return np.asarray(draw_kw.reshape(hours, -1).mean(axis=1))


def balance_kwh(log: Mapping[str, Floats], asset: str, plate: Mapping[str, Any]) -> Floats:
    """Return each hour's heat put in, less the standing loss and the rise in stored heat."""
    heights = np.array(plate["sensor_heights"])
    shares = np.diff([0, *(heights[1:] + heights[:-1]) / 2, 1])  # The nearest probe counts.
    mean_c = shares @ [log[f"{asset}.tank_{n + 1}_c"] for n in range(len(heights))]
    net_kw = plate.get("cop", 1) * log[f"{asset}.power_kw"] - LOSS_KW_PER_K * (mean_c - ROOM_C)
    rise_k = np.diff(mean_c[::PER_HOUR], append=mean_c[-1])
    stored_kwh = rise_k * plate["volume_l"] * WATER_KWH_PER_LITRE_K
    return np.asarray(net_kw.reshape(-1, PER_HOUR).mean(axis=1) - stored_kwh)


def draw_errors(true_kwh: Floats, agent_kwh: Floats, plain_kwh: Floats) -> Floats:
    """Return the absolute error and the true draw: the agent's and the balance's, hourly and daily.

    The balance is struck over the whole hour or day, and only then kept from being negative.
    """
    hourly = np.array([true_kwh, agent_kwh, plain_kwh])
    hourly[:, np.isnan(hourly).any(axis=0)] = 0
    daily = np.add.reduceat(hourly, np.arange(0, len(true_kwh), 24), axis=1)
    return np.array(
        [
            (np.abs(np.maximum(each, 0) - true).sum(), true.sum())
            for true, *estimates in (hourly, daily)
            for each in estimates
        ]
    )
