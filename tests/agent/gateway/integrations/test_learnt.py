"""The keys under `learnt` in `status --json`. They appear only after days of learning."""

RELEASED = {
    "boiler": {
        *("standing_loss_w", "cold_water_c", "setpoint_c", "band_k"),
        *("thermostat_height_pct", "heater_height_pct"),
    },
    "heat_pump": {"full_power_kw", "time_constant_h", "electric_w_per_k"},
    "battery": {"capacity_kwh", "efficiency_pct", "reserve_pct"},
    "car": {"charging_kw", "per_stay_kwh"},
}


def test_every_released_key_is_still_there(home):
    assert {asset: keys & home.learnt[asset].keys() for asset, keys in RELEASED.items()} == RELEASED
