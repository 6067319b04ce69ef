"""1-Wire files, MQTT messages, and counters that wrap."""

import random
from contextlib import suppress

import pytest

from agent.gateway.config.devices import DeviceSettings, build_device
from drivers.counter_wrap import Unwrapper
from drivers.errors import DeviceError
from drivers.onewire import temperature_c
from drivers.reader import read_device
from drivers.topics import PathNotFound, TopicPoint


def report(millidegrees, verdict="YES", scratchpad="20 03 4b 46 7f ff 10 10 a9"):
    return f"{scratchpad} : crc=a9 {verdict}\n{scratchpad} t={millidegrees}\n"


@pytest.mark.parametrize(
    ("text", "before", "value"),
    [
        (report(-1250), None, -1.25),
        (report(50000, "NO"), 50, None),
        (report(0, scratchpad="00 " * 8 + "00"), 50, None),
        (report(85000), 50, None),
        (report(85000), None, None),
        (report(85000), 84.5, 85),
        (report(127937), 50, None),
        (report(-127000), 50, None),
        ("", 50, None),
    ],
)
def test_a_probes_report(text, before, value):
    assert temperature_c(text, before) == value


def test_a_lost_probe_costs_only_its_point(tmp_path):
    probes = build_device("", DeviceSettings("ds18b20", probes=("./low", "./top")), tmp_path)
    with pytest.raises(DeviceError, match="pull-up"):
        read_device(probes)
    (tmp_path / "top").mkdir()
    (tmp_path / "top" / "w1_slave").write_text(report(58125))
    assert read_device(probes).values == {"tank_1_c": None, "tank_2_c": 58.125}


@pytest.mark.parametrize(
    ("path", "payload", "value"),
    [
        ("", b" 1500.5\n", 1.5005),
        ("", b"ON", 1),
        ("", b"nan", None),
        ("", b"1e999", None),
        ("", b"1,5", None),
        ("", b"unavailable", None),
        ("ENERGY.Power", b'{"ENERGY": {"Power": 1500, "Factor": nan}}', 1.5),
        ("params.em:0.power.1", b'{"params": {"em:0": {"power": [1, "-20"]}}}', -0.02),
        ("on", b'{"on": false}', 0),
        ("a", b'{"a": {"b": 1}}', None),
        ("a", b"[" * 50_000, None),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_value_in_a_message(path, payload, value):
    point = TopicPoint("plug", path, 0.001)
    assert point.value_of(point.text_in(payload)) == value


def test_damaged_messages_give_a_number_or_nothing():
    dice, point = random.Random(1), TopicPoint("plug", "a.1")
    for _ in range(2000):
        payload = bytearray(b'{"a": [1, 2.5e3, "x"], "b": null}')
        payload[dice.randrange(len(payload))] = dice.randrange(256)
        with suppress(PathNotFound):
            assert isinstance(point.value_of(point.text_in(bytes(payload))), float | None)


@pytest.mark.parametrize(
    ("modulus_wh", "read_wh", "carried_wh"),
    [
        (1 << 16, [65530, 14, 40], [65530, 65550, 65576]),
        (1 << 23, [8388600, 12], [8388600, 8388620]),
        (1 << 16, [40000, 0, 40020], [40000, 0, 40020]),
        (1 << 16, [65500, 0, 65510, 4], [65500, 65536, 65510, 65540]),
    ],
)
def test_a_wrap_is_carried_only_if_its_power_is_possible(modulus_wh, read_wh, carried_wh):
    unwrapper = Unwrapper(modulus_wh / 1000, max_kw=20)
    carried = [unwrapper.carry(60 * n, wh / 1000) for n, wh in enumerate(read_wh)]
    assert carried == pytest.approx([wh / 1000 for wh in carried_wh])
