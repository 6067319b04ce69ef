"""Recordings: what they keep, what they leave out, and that each shipped one reads as expected."""

import random
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest

from agent.gateway.config.devices import DeviceSettings, build_device
from drivers.device import Keys, Reading
from drivers.errors import ConfigError
from drivers.feed import FeedReader
from drivers.meters.anonymise import anonymise
from drivers.meters.dlms import parse_notification
from drivers.meters.parsers import AnyParser
from drivers.modbus.bus import Bus
from drivers.profile import SHIPPED, load_profile, shipped_profiles
from drivers.reader import read_device
from drivers.recording import differences, format_recording, load_recording, play
from tests.support import meters as m
from tests.support import sunspec
from tests.support.modbus import RtuServer, TcpServer, registers, sdm630, text_words

CASES = sorted((Path(__file__).parents[1] / "recordings").glob("*.toml"))
SERIAL = b"73519428"
KEYS = Keys(m.KEY, m.AUTHENTICATION_KEY)


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_a_recording_gives_its_expected_values(path):
    recording = load_recording(path)
    assert recording.device, "say which device this is"
    assert any(value is not None for value in recording.expected.values())
    assert differences(recording, play(recording)) == []


def record(folder, keys=None, **settings):
    device = build_device("", DeviceSettings(**settings), folder)
    return checked(folder, device, read_device(replace(device, keys=keys)), settings)


def checked(folder, device, reading, settings):
    """Return a recording's text, after checking that it plays as the device read."""
    path = folder / "recording.toml"
    path.write_text(format_recording(device, reading, settings, folder, {}))
    recording = load_recording(path)
    assert play(recording).values == reading.values == recording.expected
    assert any(reading.values.values())
    return path.read_text()


def record_server(folder, server, profile, **settings):
    with server:
        return record(folder, profile=profile, host="127.0.0.1", port=server.port, **settings)


@pytest.mark.parametrize(
    "name", [n for n in shipped_profiles() if load_profile(n).protocol == "modbus"]
)
def test_of_any_family_only_the_points_own_registers_are_kept(tmp_path, name):
    profile = load_profile(name)
    units = {}
    for point in profile.registers.values():
        words = units.setdefault(point.unit or 1, defaultdict(dict))[point.table]
        words |= registers({point.start: point.sample.words})

    class Chatty:
        """Answers 0xABCD for every register outside the profile."""

        def read(self, unit, table, address, count, *_):
            return [units[unit][table].get(at, 0xABCD) for at in range(address, address + count)]

    settings = {"profile": name, "host": "127.0.0.1", "unit": 1}
    device = build_device("", DeviceSettings(**settings), tmp_path)
    text = checked(tmp_path, device, Bus(device.link, Chatty()).read(device), settings)
    assert "ABCD" not in text
    assert "127.0.0.1" not in text


@pytest.mark.parametrize("words", [sunspec.solaredge(), sunspec.fronius(), sunspec.kostal()])
def test_sunspecs_serial_numbers_are_left_out(tmp_path, words):
    heads = [at for at, word in words.items() if (word, words.get(at + 1)) == (1, 65)]
    words = words | registers({at + 50: text_words("ZZ" * 16) for at in heads})
    assert "5A5A" not in record_server(tmp_path, TcpServer({1: words}).serving(3), "sunspec")


def test_a_serial_line_and_a_reversed_clamp(tmp_path):
    with RtuServer({7: sdm630(1500)}) as server:
        text = record(tmp_path, profile="eastron-sdm630", serial=server.path, unit=7, reversed=True)
    assert "power_kw = -1.5" in text
    assert server.path not in text


def test_an_owners_profile_comes_along_without_its_name_or_text(tmp_path):
    (tmp_path / "miller.toml").write_text(
        'notes = "Miller"  # Miller\n[modbus]\nmax_gap = 9\n[points]\nb_kw.formula = "2 * a_kw"\n'
        'a_kw = { address = 0, type = "int32", exponent_at = 3, missing = [-1, 0.5] }'
    )
    server = TcpServer({1: {0: 25, 1: 0, 2: 0xABCD, 3: 0xFFFF}})
    text = record_server(tmp_path, server, "miller.toml", word_order="low-first")
    assert not re.search("(?i)miller|ABCD", text)
    (tmp_path / "miller.toml").unlink()
    assert play(load_recording(tmp_path / "recording.toml")).values == {"b_kw": 5, "a_kw": 2.5}


@pytest.mark.parametrize("name", ["ems-esp", "heishamon"])
@pytest.mark.parametrize("is_own", [False, True])
def test_a_heat_pumps_messages_are_kept_without_their_topics(tmp_path, name, is_own):
    text = (SHIPPED / f"{name}.toml").read_text()
    (tmp_path / "own.toml").write_text(re.sub(r'(?m)^(\w*topic = ")', r"\1miller/", text))
    settings = {"profile": "own.toml" if is_own else name, "base_topic": "miller"}
    device = build_device("", DeviceSettings(**settings), tmp_path)
    reader = FeedReader(device, device.profile.topics, 0)
    for line in device.profile.sample.splitlines():
        topic, payload = line.split(" ", 1)
        values = reader.take("miller/" * (1 + is_own) + topic, payload.encode(), 0)
    assert values == device.profile.sample_values
    reading = Reading(values, replies=reader.replies)
    assert "miller" not in checked(tmp_path, device, reading, settings)


def test_probes_are_named_by_their_place(tmp_path):
    (tmp_path / "28-000005e2fdc3").mkdir()
    (tmp_path / "28-000005e2fdc3" / "w1_slave").write_text(load_profile("ds18b20").sample)
    assert "5e2fdc3" not in record(tmp_path, profile="ds18b20", probes=("./a", "./28-000005e2fdc3"))


def telegrams(serial):
    """Return what meters with this serial number send, by profile."""
    number, power = int(serial), m.sml_entry(m.obis(16, 7), 27, 0, -1250)
    ids = b"0-0:96.1.1(%b)\r\n1-0:0.0.0*255(%b)\r\nC.1.0(%b)\r\n" % (
        serial.hex().encode(),
        serial,
        serial,
    )
    labelled = [[m.obis(96, 1), serial], [m.obis(0, 0), number], [m.obis(1, 7), 300, (0, 27)]]
    named = [
        [m.obis(96, 1), b"", b"", b"", b"", serial, b""],
        m.sml_entry(m.obis(0, 0), 255, 0, number),
    ]
    return [
        ("dsmr", m.dsmr(300, more=ids)),
        ("dsmr", m.sealed(m.dsmr(300, more=ids), 0x30)),
        ("iec62056", m.with_parity(m.mode_c(300).replace(b"TEST", serial))),
        ("iec62056", m.mode_d(300).replace(b"TEST", serial).replace(b"!", ids + b"!")),
        ("sml", m.sml_frame([*named, power], serial=number)),
        ("dlms", m.mbus(m.sealed(m.notification(labelled)))),
        ("dlms", m.hdlc(m.notification([b"KFM_001", serial, serial[:6], 300, 0, number]))),
    ]


@pytest.mark.parametrize("case", range(len(telegrams(SERIAL))))
def test_two_meters_that_measure_the_same_leave_the_same_telegram(case):
    one, other = (AnyParser(KEYS).feed(telegrams(s)[case][1])[0] for s in (SERIAL, b"10000001"))
    assert one.data != other.data
    data = anonymise(one.data)
    assert data == anonymise(other.data)
    again = parse_notification(data) if data[0] == 0x0F else AnyParser().feed(data)[0].registers
    assert again == one.registers != {}


@pytest.mark.parametrize("case", [0, 4, 5])
def test_a_meter_plays_back_without_its_key(tmp_path, case):
    profile, data = telegrams(SERIAL)[case]
    with m.Port(data, piece=500, rest_s=0.7) as port:
        text = record(tmp_path, KEYS, profile=profile, serial=port.path)
    for secret in (SERIAL.decode(), SERIAL.hex(), m.KEY.hex(), b"ABC12345".hex()):
        assert secret not in text.replace("\n", "")


@pytest.mark.parametrize(("serial", "power_kw"), [(42_123_456, 40.0), (60_123_456, -25.536)])
@pytest.mark.parametrize("more", [0, 14])
def test_a_meter_that_is_known_by_its_number_still_reads_the_same(serial, power_kw, more):
    entries = [m.sml_entry(m.obis(21 + n, 7), 27, 0, n) for n in range(more)]
    frame = m.sml_frame([*entries, m.sml_entry(m.obis(16, 7), 27, 0, -25536, 2)], b"DZG", serial)
    assert serial.to_bytes(4) not in anonymise(frame)
    assert AnyParser().feed(anonymise(frame))[0].values["power_kw"] == power_kw


def test_a_telegram_without_electricity_stays_valid():
    assert AnyParser().feed(anonymise(b"/ABC5\r\n\r\n0-1:24.2.1(1*GJ)\r\n!1234\r\n"))


SMALL = 'version = 1\nprofile = "eastron-sdm630"\n[values]\npower_kw = 1.5\n[replies]\n'
SMALL += 'input-52 = "44BE 4000"\n'  # 1522 W


def played(folder, text):
    (folder / "r.toml").write_text(text)
    recording = load_recording(folder / "r.toml")
    return differences(recording, play(recording))


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("1.5", True),
        ("2", True),
        ('"1.52"', True),
        ("1.53", False),
        ("1.0", False),
        ('"none"', False),
    ],
)
def test_a_value_is_compared_to_the_digits_that_a_display_shows(tmp_path, shown, agrees):
    assert (played(tmp_path, SMALL.replace("1.5", shown)) == []) == agrees


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("version = 1", "version = 2\nnews = 1", "version 2; this flexcast reads version 1"),
        ("version = 1", "", "not a recording"),
        ("eastron-sdm630", "./r.toml", "unknown profile"),
        ("1.5", '"1,5 kW"', "values.power_kw is not a number"),
        ("1.5", "nan", "values.power_kw is not a number"),
        ("4000", "400", "replies.input-52 is damaged"),
        ("input-52", "input-99", "lacks the registers"),
        ("eastron-sdm630", "sml", "replies.input-52 is damaged"),
        ("[values]", "#" * 300_000, "larger than 256 KiB"),
    ],
    ids=lambda each: each[:20],
)
def test_a_mistake_in_a_recording_is_named(tmp_path, old, new, told):
    with pytest.raises(ConfigError, match=told):
        played(tmp_path, SMALL.replace(old, new))


@pytest.mark.parametrize("line_end", ["\r", "\r\n", " \n  ", "\n\n"])
def test_a_telegram_survives_an_editors_line_ends(tmp_path, line_end):
    text = (CASES[0].parent / "simulated-dsmr.toml").read_text()
    assert played(tmp_path, text.replace("\n", line_end)) == []


def test_a_damaged_recording_is_read_or_refused(tmp_path):
    chance = random.Random(1)
    for path in CASES[:10]:
        for _ in range(60):
            text = list(path.read_text())
            text[chance.randrange(180, len(text))] = chance.choice('0F9-."=[\n x')
            with suppress(ConfigError):
                assert isinstance(played(tmp_path, "".join(text)), list)
