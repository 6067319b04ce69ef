import math
import random

import pytest

from drivers.errors import SettingsFault
from drivers.modbus.codec import decode, encode
from drivers.modbus.plan import plan
from drivers.profile import FORMATS, Point, load_profile, shipped_profiles
from tests.support.modbus import float_words


@pytest.mark.parametrize("name", shipped_profiles())
def test_every_point_decodes_its_sample(name):
    for point in load_profile(name).points.values():
        assert decode(point, point.sample.words) == point.sample.value


@pytest.mark.parametrize("name", shipped_profiles())
def test_requests_cover_every_point_within_the_limits(name):
    profile = load_profile(name)
    requests = plan(profile)
    assert sorted(n for request in requests for n in request.points) == sorted(profile.points)
    for request in requests:
        assert request.count <= profile.modbus.max_words
        for point in request.points.values():
            assert request.address <= point.address < point.end <= request.address + request.count


def test_neighbours_share_a_request_and_gaps_are_not_spanned():
    spans = [(r.address, r.count) for r in plan(load_profile("eastron-sdm630"))]
    assert spans == [(0x34, 2), (0x48, 4)]
    assert len(plan(load_profile("askoma-askoheat"))) == 1


@pytest.mark.parametrize(
    ("point", "words"),
    [
        (Point(0, "float32"), [0x7FC0, 0]),
        (Point(0, "float32"), [0x7F80, 0]),
        (Point(0, "float32", missing=(9999.9,)), float_words(9999.9)),
        (Point(0, "int16", scale=0.1, missing=(0x8000,)), [0x8000]),
        (Point(0, "int16", scale=0.1, missing=(-32768,)), [0x8000]),
        (load_profile("askoma-askoheat").points["tank_3_c"], float_words(9999.9)),
        (load_profile("idm-navigator").points["power_kw"], float_words(-1, low_first=True)),
    ],
)
def test_no_value_is_none(point, words):
    assert decode(point, words) is None


def test_minus_one_degree_outdoors_is_real():
    outdoor = load_profile("idm-navigator").points["outdoor_c"]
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
    ],
)
def test_a_mistake_in_a_users_profile_is_named_by_key(tmp_path, body, told):
    (tmp_path / "own.toml").write_text(f"[points.t_c]\n{body}\n")
    with pytest.raises(SettingsFault) as caught:
        load_profile("own.toml", tmp_path)
    assert told in str(caught.value)
