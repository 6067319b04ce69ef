"""Hot-water draw from the energy balance: heat in, less the rise in content, less losses."""

from forecasting.tank.physics import Tank

# Of the content at the setpoint. More than this is a wrong rating, not a late probe.
LARGEST_DEBT = 0.3
DEBT_HALF_LIFE_HOURS = 12.0


def balance(
    tank: Tank, power_kw: float, before_kwh: float, after_kwh: float, hours: float, debt_kwh: float
) -> tuple[float, float]:
    """The mean draw in kW over an interval, and the debt to hand to the next one.

    Probes see cold and warm water late, so single balances swing either way. Cutting off the
    negative ones would overstate the total; they are set against the following ones instead.
    """
    loss_kwh = tank.loss_kw((before_kwh + after_kwh) / 2) * hours
    drawn_kwh = power_kw * tank.cop * hours - (after_kwh - before_kwh) - loss_kwh
    drawn_kwh -= debt_kwh * 0.5 ** (hours / DEBT_HALF_LIFE_HOURS)
    debt_kwh = min(max(-drawn_kwh, 0.0), LARGEST_DEBT * tank.content_kwh(tank.setpoint_c))
    return max(drawn_kwh, 0.0) / hours, debt_kwh
