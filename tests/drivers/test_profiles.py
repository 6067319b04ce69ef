import math
import random
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import pytest

from agent.gateway.config.devices import DeviceSettings, build_device
from drivers.codec import decode, decode_values, encode
from drivers.device import Raw
from drivers.errors import ConfigError
from drivers.feed import FeedReader
from drivers.manual import page
from drivers.meters.parsers import parse_capture, parser_for
from drivers.modbus.bus import plan_requests
from drivers.modbus.sunspec import discover
from drivers.modbus.sunspec_ratings import rating_registers, ratings
from drivers.onewire import temperature_c
from drivers.profile import FORMATS, Formula, Point, load_profile, shipped_profiles
from tests.support.modbus import float_words, registers

PROFILES = {name: load_profile(name) for name in shipped_profiles()}
FIXED = [name for name, profile in PROFILES.items() if profile.registers]


def sunspec_sample(text):
    lines = (line.split(":") for line in text.splitlines())
    blocks = {int(at): [int(word, 16) for word in words.split()] for at, words in lines}
    memory = defaultdict(int, registers(blocks))

    def ask(address, count):
        return [memory[address + n] for n in range(count)]

    def read_all(points):
        return {name: decode(p, ask(p.start, p.end - p.start)) for name, p in points.items()}

    layout = discover(ask)
    return layout.values(read_all(layout.registers)) | ratings(read_all(rating_registers(layout)))


def decoded_sample(profile):
    if profile.protocol == "sunspec":
        return sunspec_sample(profile.sample)
    if profile.protocol == "1-wire":
        return {"tank_1_c": temperature_c(profile.sample, None)}
    if profile.protocol == "mqtt":
        device = build_device("", DeviceSettings(profile.name, base_topic="hp"), Path())
        reader = FeedReader(device, device.profile.topics, 0)
        messages = (line.split(" ", 1) for line in profile.sample.splitlines())
        return [reader.take(f"hp/{topic}", text.encode(), 0) for topic, text in messages][-1]
    if profile.protocol != "modbus":
        (telegram,) = parser_for(profile.protocol, None).feed(
            parse_capture(profile.sample.encode())
        )
        return telegram.values
    for point in profile.registers.values():
        assert decode(point, point.sample.words) == point.sample.value
    raw = {name: Raw(p.table, p.start, p.sample.words) for name, p in profile.registers.items()}
    return decode_values(profile, raw)


@pytest.mark.parametrize("name", [name for name, each in PROFILES.items() if each.points])
def test_every_point_decodes_its_sample(name):
    profile = PROFILES[name]
    expected = dict.fromkeys(profile.points) | profile.sample_values
    assert decoded_sample(profile) == expected
    assert None not in expected.values() or profile.protocol == "sunspec"


@pytest.mark.parametrize("name", FIXED)
def test_requests_cover_every_register_within_the_limits(name):
    profile = PROFILES[name]
    requests = plan_requests(profile.registers, profile.modbus)
    assert sorted(n for request in requests for n in request.points) == sorted(profile.registers)
    for request in requests:
        assert request.count <= profile.modbus.max_words
        for point in request.points.values():
            assert request.address <= point.start < point.end <= request.address + request.count


@pytest.mark.parametrize(
    ("name", "spans"),
    [
        ("eastron-sdm630", [(0x34, 2), (0x48, 4)]),
        ("askoma-askoheat", [(317, 18), (627, 1)]),
        ("keba-p30", [(1004, 2), (1020, 2), (1036, 2)]),
        ("mypv-ac-thor", [(1000, 72)]),
    ],
)
def test_neighbours_share_a_request_as_far_as_the_device_allows(name, spans):
    requests = plan_requests(PROFILES[name].registers, PROFILES[name].modbus)
    assert [(request.address, request.count) for request in requests] == spans


def test_the_page_on_devices_is_up_to_date_and_says_what_to_enable():
    assert (Path(__file__).parents[2] / "docs" / "devices.md").read_text() == page()
    assert all(profile.enable for profile in PROFILES.values())


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("a * b - 0.5 * a", 5), ("a + gone", None), ("gone or b", 3), ("gone * 0 or gone", None)],
        *[("a - b - 1", -2), ("a * (b + 1)", 8), ("abs(a - b)", 1), ("min + max(min, 1)", 14)],
        *[("sum(a, gone, b)", 5), ("sum(gone)", None), ("min(gone, b, a)", 2), ("max(a, b)", 3)],
        *[("a + 1 == b", 1), ("a > b", 0), ("gone > 0", None), ("gone >= 0 or a <= 2", 1)],
        *[("if(a, b, gone)", 3), ("if(0, a, b)", 3), ("if(0, a)", None), ("if(gone, a, b)", None)],
    ],
)
def test_the_value_of_a_formula(text, value):
    assert Formula(text).evaluate({"a": 2, "b": 3, "min": 7, "gone": None}) == value


def test_any_text_is_a_formula_or_is_refused():
    rng, tokens = random.Random(1), [*"a1()()+-*,<=/ é", "or", "if(", "abs(", "sum(", "2.5"]
    texts = ["".join(rng.choices(tokens, k=rng.randrange(7))) for _ in range(3000)]
    read = 0
    for text in [*texts, "(" * 240 + "a" + ")" * 240, "(" * 40 + "a" + ")" * 40]:
        with suppress(ConfigError):
            assert isinstance(Formula(text).evaluate(defaultdict(float)), float | None)
            read += 1
    assert 100 < read < 1500


@pytest.mark.parametrize(
    ("point", "words"),
    [
        (Point(0, "float32"), [0x7FC0, 0]),
        (Point(0, "float32"), [0x7F80, 0]),
        (Point(0, "float32", missing=(9999.9,)), float_words(9999.9)),
        (Point(0, "int16", scale=0.1, missing=(0x8000,)), [0x8000]),
        (Point(0, "int16", scale=0.1, missing=(-32768,)), [0x8000]),
        (Point(0, "int16", exponent_at=1), [5, 0x8000]),
        (PROFILES["abb-b23"].registers["export_kwh"], [0xFFFF] * 4),
        (PROFILES["gavazzi-em340"].registers["power_kw"], [0xFFFF, 0x7FFF]),
        (PROFILES["comwintop-8pt"].registers["tank_1_c"], [6500]),
        (PROFILES["stiebel-isg"].registers["hot_water"], [0x8000]),
        (load_profile("askoma-askoheat").registers["tank_3_c"], float_words(9999.9)),
        (load_profile("idm-navigator").registers["power_kw"], float_words(-1, low_first=True)),
    ],
)
def test_no_value_is_none(point, words):
    assert decode(point, words) is None


def test_minus_one_degree_outdoors_is_real():
    outdoor = load_profile("idm-navigator").registers["outdoor_c"]
    assert decode(outdoor, float_words(-1, low_first=True)) == -1


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("order", ["high-first", "low-first"])
def test_any_words_decode_and_values_survive_a_round_trip(kind, order):
    dice, point = random.Random(1), Point(0, kind, word_order=order, scale=0.1)
    for _ in range(300):
        value = decode(point, [dice.randrange(0x10000) for _ in range(point.end)])
        assert value is None or math.isfinite(value)
        value = dice.randrange(30000) / 10
        assert decode(point, encode(point, value)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("body", "told"),
    [
        ('adress = 1\ntype = "int16"', "points.t_c.adress; did you mean address?"),
        ('type = "int16"', "points.t_c.address is missing"),
        ('address = 1\ntype = "short"', "points.t_c.type has a wrong value; choose from float32"),
        ('address = 70000\ntype = "int16"', "a whole number <= 65535"),
        ('address = 65535\ntype = "int32"', "points.t_c: the value would end past"),
        ('address = 1\ntype = "int16"\nbit = 16', "points.t_c: int16 has no bit 16"),
        ('formula = "a / 2"', "points.t_c: formula cannot be read"),
        ('formula = "abs(1, 2)"', "gives abs the wrong number of values"),
        ('formula = "t_c + 1"', "names the unknown register t_c"),
        ('address = 1\ntype = "int16"\nmissing_if = "x"', "missing_if names the unknown register"),
        ('address = 1\ntype = "int32"\ntable = "coil"', "holds single bits"),
        ('formula = "2 * absent"', "points.t_c.formula names the unknown register absent"),
    ],
)
def test_a_mistake_in_a_users_profile_is_named_by_key(tmp_path, body, told):
    (tmp_path / "own.toml").write_text(f"[points.t_c]\n{body}\n")
    with pytest.raises(ConfigError) as caught:
        load_profile("own.toml", tmp_path)
    assert told in str(caught.value)
