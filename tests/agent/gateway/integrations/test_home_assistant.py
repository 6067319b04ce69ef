"""The discovery message, with its templates rendered as Home Assistant renders them."""

import json
import re
from datetime import UTC, datetime, timedelta
from functools import cache

import msgspec
import pytest
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from agent.common.contract.inputs import OptOut
from agent.common.contract.site import Message, Problem, Signal, moment, offline_status, status
from agent.gateway.integrations.translator import integration_messages

compiled = cache(ImmutableSandboxedEnvironment(undefined=StrictUndefined).from_string)
# The units and state classes that Home Assistant allows for each device class.
ALLOWED = {
    "power": ("kW", {"measurement"}),
    "energy": ("kWh", {None, "total_increasing"}),
    "energy_storage": ("kWh", {"measurement"}),
    "temperature": ("°C", {"measurement"}),
    "battery": ("%", {"measurement"}),
    "timestamp": (None, {None}),
    "enum": (None, {None}),
    None: (None, {"measurement"}),
}


class Assistant:
    def __init__(self, home, **settings):
        settings = msgspec.structs.replace(home.setup.uplink, home_assistant=True, **settings)
        (self.notice,) = integration_messages(home.setup, settings, home.outlook)
        self.sensors = json.loads(self.notice.payload)["components"]
        self.states, self.attributes, self.available = {}, {}, {}

    def hear(self, *messages):
        for message in messages:
            payload = json.loads(message.encoded())
            for key, sensor in self.sensors.items():
                if state := self._render(sensor, "state", "value", message.topic, payload):
                    assert len(state) <= 255
                    self.states[key] = None if state == "None" else state
                kind = "json_attributes"
                if text := self._render(sensor, kind, kind, message.topic, payload):
                    self.attributes[key] = json.loads(text)
                    assert (
                        len(json.dumps(self.attributes[key], ensure_ascii=False).encode()) < 16000
                    )
                kind = "availability"
                if word := self._render(sensor, kind, kind, message.topic, payload):
                    self.available[key] = {"online": True, "offline": False}[word]
        return self

    def _render(self, sensor, source, template, topic, payload):
        if sensor.get(f"{source}_topic") != topic:
            return ""
        return compiled(sensor[f"{template}_template"]).render(value_json=payload).strip()


def test_the_device_is_described_as_discovery_demands(home):
    assistant = Assistant(home, discovery_prefix="my/ha")
    config, sensors = json.loads(assistant.notice.payload), assistant.sensors.values()
    assert re.fullmatch(r"my/ha/device/demo/[\w-]+/config", assistant.notice.topic)
    assert assistant.notice.retained
    assert config["device"]["identifiers"] and config["origin"]["name"]
    for key in ("unique_id", "name"):
        assert len({sensor[key] for sensor in sensors}) == len(sensors)
    for key, sensor in assistant.sensors.items():
        unit, state_classes = ALLOWED[sensor.get("device_class")]
        if sensor["platform"] == "switch":
            state_classes = {None}
        assert sensor.get("unit_of_measurement") == unit
        assert sensor.get("state_class") in state_classes
        assert ("/forecast/" not in sensor["state_topic"]) or "state_class" not in sensor
        # It becomes part of a discovery id, whose parts Home Assistant separates by spaces.
        assert " " not in key


def test_every_sensor_gets_its_value_from_real_payloads(home, outlook):
    assistant = Assistant(home).hear(status("demo", []), *home.outlook, *home.measurements)
    states, attributes = assistant.states, assistant.attributes
    assert states.keys() == {key for key in assistant.sensors if not key.endswith(".signal")}
    newest = max((each.payload for each in home.measurements), key=lambda each: each.start)
    for series in ("grid.power_kw", "grid.import_kwh", "boiler.draw_kw", "home.load_kw"):
        assert float(states[series]) == newest.values[series]
    assert float(states["boiler.content"]) == outlook.offers["boiler"].storage.content_kwh
    load = outlook.forecasts["home.load_kw"]
    assert float(states["home.load_kw.forecast"]) == pytest.approx(
        sum(load.mean[:96]) / 4, abs=0.01
    )
    assert attributes["home.load_kw.forecast"]["mean_kw"] == load.mean
    assert attributes["home.load_kw.forecast"]["q95_kw"] == load.quantiles["q95"]


def test_the_next_window_is_the_earliest_and_not_the_most_valuable(home, outlook):
    offer, topic = outlook.offers["battery"], "flexcast/v1/demo/flexibility/battery"
    starts = [each.start for each in offer.windows if each.direction == "increase"]
    offer.windows.reverse()
    assistant = Assistant(home).hear(Message(topic, offer))
    assert len(starts) > 1
    assert datetime.fromisoformat(assistant.states["battery.increase"]) == min(starts)
    assert assistant.attributes["battery.increase"]["power_kw"] > 0
    offer.windows, offer.storage = [], None
    assistant.hear(Message(topic, offer))
    assert assistant.states["battery.increase"] is assistant.states["battery.content"] is None
    assert assistant.attributes["battery.increase"] == {}


@pytest.mark.parametrize("metered", [False, True])
def test_revisions_never_turn_a_counter_back(home, metered):
    sent = [each for each in home.measurements if each.payload.final or not metered]
    assistant = Assistant(home, metered=metered)
    assert any(each.payload.revision for each in sent)
    counts = [assistant.hear(each).states.get("grid.import_kwh") for each in sent]
    counts = [float(each) for each in counts if each]
    assert counts == sorted(counts)
    assert counts[0] < counts[-1] == max(each.payload.values["grid.import_kwh"] for each in sent)


def test_a_gap_is_unknown_and_never_zero(home):
    last = home.measurements[-1]
    gap = msgspec.structs.replace(last.payload, values={"grid.import_kwh": None})
    states = Assistant(home).hear(last, Message(last.topic, gap)).states
    assert states["grid.import_kwh"] is states["grid.power_kw"] is None


def test_only_health_outlives_the_agent_and_its_problems_fit(home):
    problems = [Problem("meter", '"{{ 1 }}" <' + "\N{FIRE}" * 2000, "look")] * 64
    assistant = Assistant(home).hear(status("demo", problems))
    assert assistant.states["health"] == "degraded"
    assert assistant.attributes["health"]["problems"][0].startswith('meter: "{{ 1 }}" <')
    assert all(assistant.available.values())
    assistant.hear(offline_status("demo"))
    assert (assistant.states["health"], assistant.attributes["health"]) == (
        "offline",
        {"problems": []},
    )
    assert assistant.available == dict.fromkeys(assistant.sensors.keys() - {"health"}, False)


def test_the_switch_opts_out_for_a_day_and_shows_the_sites_own_state(home):
    assistant, now = Assistant(home), datetime(2027, 1, 4, tzinfo=UTC)
    switch = assistant.sensors["opt_out"]
    assert switch["command_topic"] == "flexcast/v1/demo/input/opt_out"
    render = compiled(switch["command_template"]).render
    on, off = (
        msgspec.json.decode(render(value=value, now=lambda: now, timedelta=timedelta), type=OptOut)
        for value in ("ON", "OFF")
    )
    assert off.until < off.issued == on.issued == now == on.until - timedelta(days=1)
    assert assistant.hear(status("demo", [], {"boiler": now})).states["opt_out"] == "ON"
    assert assistant.hear(status("demo", [])).states["opt_out"] == "OFF"


def test_a_signals_sensor_lasts_no_longer_than_a_lease(home, monkeypatch):
    for each in home.outlook:
        if "/flexibility/" in each.topic:
            monkeypatch.setattr(each.payload, "follows_signal", each.topic.endswith("/boiler"))
    signal = Signal(moment(0), "reduce", moment(180), 180, "a", None)
    assistant = Assistant(home).hear(Message("flexcast/v1/demo/signal/boiler", signal))
    assert assistant.states == {"boiler.signal": "reduce"}
    assert assistant.attributes["boiler.signal"]["lease_s"] == 180
    assert assistant.sensors["boiler.signal"]["expire_after"] == 180
    assert "battery.signal" not in assistant.sensors


def test_measurements_that_stay_at_home_get_no_sensor(home):
    sensors = Assistant(home, measurements=False).sensors.values()
    assert sensors
    assert not any(each["state_topic"].endswith("measurement") for each in sensors)
