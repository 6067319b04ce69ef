"""A tank for the tests that shares no physics with the agent's: whole litres move as a plug."""

import numpy as np

KWH_PER_LITRE_K = 1.163e-3


def tank_rows(
    minutes,
    taps,
    heights=(0.25, 0.75),
    *,
    setpoint=lambda _: 60,
    band=5,
    allowed=lambda _: 1,
    gain=lambda _: 0.0,
    cop=lambda _: 1,
    heater_kw=3.0,
    loss_w_per_k=1.5,
):
    """Yields each minute's readings and true draw in kWh. `taps` gives litres by minute."""
    water, on = np.full(200, 60.0), False
    for minute in range(minutes):
        on = water[50] < setpoint(minute) - (0 if on else band)
        power = heater_kw * on * allowed(minute)
        readings = {
            f"boiler.tank_{n}_c": round(float(water[int(h * 200)]), 1)
            for n, h in enumerate(heights, 1)
        }
        readings = readings or {"boiler.stored_kwh": float((water - 10).sum() * KWH_PER_LITRE_K)}
        drawn = 0.0
        for _ in range(taps(minute)):
            drawn += (water[-1] - 10) * KWH_PER_LITRE_K
            water = np.convolve(
                np.r_[10, 10, 10, water[:-1], water[-2], water[-2]], np.ones(5) / 5, "valid"
            )
        yield readings | {"boiler.power_kw": power}, drawn
        kelvin = power * cop(water[:100].mean()) / 60 / KWH_PER_LITRE_K
        if kelvin:
            water = np.maximum(water, ((water.cumsum() + kelvin) / np.arange(1, 201)).min())
        water += (gain(minute) - loss_w_per_k / 1000 * (water - 18)) / 60 / KWH_PER_LITRE_K / 200


def showers(minute):
    """At 07:20 and 19:20 UTC, each large enough for its cold water to reach the lower probe."""
    return 8 * (440 <= minute % 720 < 448)
