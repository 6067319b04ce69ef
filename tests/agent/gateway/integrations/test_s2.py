import json
from statistics import NormalDist

import msgspec
import pytest

from agent.gateway.integrations.s2 import s2_messages

parser = pytest.importorskip("s2python.s2_parser", reason="needs s2-python").S2Parser
STORE = ("system_description", "storage_status", "usage_forecast", "leakage_behaviour")


def parsed(outlook):
    """By the last two levels of the topic, as s2-python reads them."""
    texts = {topic: msgspec.json.encode(each).decode() for topic, each in s2_messages(outlook)}
    assert not any("null" in text or "." in topic for topic, text in texts.items())
    return {
        topic.partition("/s2/")[2]: parser.parse_as_any_message(json.loads(text))
        for topic, text in texts.items()
    }


def test_every_power_and_every_store_is_there(outlook):
    stores = ("boiler", "heat_pump", "battery", "car")
    messages, again = parsed(outlook), parsed(outlook)
    assert messages.keys() == {
        *(f"{asset}/power_forecast" for asset in (*stores, "home", "grid", "pv")),
        *(f"{asset}/{name}" for asset in stores for name in STORE),
    }
    assert len({m.message_id for m in (*messages.values(), *again.values())}) == 2 * len(messages)
    key = "heat_pump/system_description"
    assert messages[key].actuators == again[key].actuators
    assert [t.duration.root for t in messages[key].actuators[0].timers] == [1_200_000] * 2


@pytest.mark.parametrize(("series", "sign"), [("home.load_kw", 1), ("pv.power_kw", -1)])
def test_powers_are_watts_of_consumption_with_a_band_of_one_deviation(outlook, series, sign):
    forecast, normal = outlook.forecasts[series], NormalDist(2.0, 0.5)
    forecast.mean = [2.0] * 192
    forecast.quantiles = {q: [normal.inv_cdf(int(q[1:]) / 100)] * 192 for q in forecast.quantiles}
    message = parsed(outlook)[f"{series.partition('.')[0]}/power_forecast"]
    assert message.start_time == forecast.start
    assert sum(each.duration.root for each in message.elements) == 48 * 3_600_000
    (value,) = message.elements[0].power_values
    band = value.value_lower_68PPR, value.value_expected, value.value_upper_68PPR
    assert band == pytest.approx([sign * 2000 + each for each in (-497, 0, 497)], abs=1)


def test_a_tanks_rates_are_kwh_a_second(outlook):
    store = outlook.offers["boiler"].storage
    store.efficiency = 3.0
    description, status, usage, leakage = (parsed(outlook)[f"boiler/{name}"] for name in STORE)
    _, (on,) = (mode.elements for mode in description.actuators[0].operation_modes)
    assert on.power_ranges[0].end_of_range == 3000
    assert on.fill_rate.end_of_range * 3600 == pytest.approx(9)
    levels = description.storage.fill_level_range
    assert (levels.start_of_range, levels.end_of_range) == (store.min_kwh, store.capacity_kwh)
    assert status.present_fill_level == store.content_kwh
    used_kwh = sum(each.usage_rate_expected * each.duration.root / 1000 for each in usage.elements)
    assert used_kwh == pytest.approx(sum(store.usage_kw) / 4, rel=1e-3)
    assert leakage.elements[0].leakage_rate * 3600 == pytest.approx(store.loss_kw, rel=1e-3)


def test_a_battery_loses_its_round_trip_once_and_has_no_usage(outlook):
    messages = parsed(outlook)
    modes = messages["battery/system_description"].actuators[0].operation_modes
    charge, discharge = (mode.elements[0] for mode in modes)
    assert discharge.power_ranges[0].start_of_range == -charge.power_ranges[0].end_of_range
    kept = charge.fill_rate.end_of_range / -discharge.fill_rate.start_of_range
    assert kept == pytest.approx(outlook.offers["battery"].storage.efficiency, rel=1e-3)
    assert not any(each.usage_rate_expected for each in messages["battery/usage_forecast"].elements)


def test_what_is_not_known_is_left_out(outlook):
    outlook.offers["boiler"].storage.content_kwh = None
    outlook.offers["heat_pump"].storage = None
    outlook.offers["car"].storage.capacity_kwh = 0.0
    names = parsed(outlook).keys()
    assert {name for name in names if name.endswith("status")} == {"battery/storage_status"}
    assert {name for name in names if name.endswith("description")} == {
        "boiler/system_description",
        "battery/system_description",
    }
