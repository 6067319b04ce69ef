"""The ways in which a simulated device is run when no command overrides them.

A controller takes the device and its conditions, and returns the power that it asks for.
"""

from collections.abc import Callable

from agent.demo.devices import Car, Conditions, Controller, Device, House, Number, Tank
from forecasting.core.time import DAY_S, HOUR_S

Setpoint = Callable[[Number], Number]  # It gives the wanted temperature at a local time.


def setpoint(day_c: float, setback_k: float = 0.0) -> Setpoint:
    """Return a setpoint that is lower by `setback_k` from 22:00 to 05:00."""
    return lambda local_s: day_c - setback_k * ((local_s - 22 * HOUR_S) % DAY_S < 7 * HOUR_S)


def thermostat(wanted_c: Setpoint, below_k: float, above_k: float = 0.0) -> Controller:
    """Switch on at `below_k` under the setpoint, and off at `above_k` over it."""

    def control(device: Tank | House, now: Conditions) -> Number:
        limit_c = wanted_c(now.local_s) - below_k + (below_k + above_k) * (device.power_kw > 0)
        return device.max_kw * (device.sensed_c < limit_c)

    return control


def heating_curve(wanted_c: Setpoint) -> Controller:
    """Modulate by the outdoor and room temperatures, down to 15% of full power."""

    def control(house: House, now: Conditions) -> Number:
        lacking_k = 18 - now.outdoor_c + 8 * (wanted_c(now.local_s) - house.sensed_c)
        power_kw = house.loss_kw_per_k * lacking_k / house.cop(now.outdoor_c)
        return power_kw * (power_kw > 0.15 * house.max_kw)

    return control


def follow_surplus(_device: Device, now: Conditions) -> Number:
    """Hold the grid's power within 30 W of zero, as a battery or a PV diverter does."""
    return now.surplus_kw * (abs(now.surplus_kw) > 0.03)


def boost_on_surplus(usual: Controller, above_kw: float, until_c: float) -> Controller:
    """Run flat out while that much power is spare and it is below `until_c`, as with SG Ready."""

    def control(device: Tank | House, now: Conditions) -> Number:
        boosts = (now.surplus_kw > above_kw) & (device.sensed_c < until_c)
        return usual(device, now) + device.max_kw * boosts

    return control


def charge_from(hour: float) -> Controller:
    """Charge from that hour of the day of arrival, so that 0 charges at once."""

    def control(car: Car, now: Conditions) -> Number:
        return car.max_kw * (now.local_s >= car.arrived_s // DAY_S * DAY_S + hour * HOUR_S)

    return control
