import logging
import random
from contextlib import closing

import pytest

from agent.gateway.config.devices import DeviceSettings, build_device
from drivers.device import Keys
from drivers.errors import DeviceError
from drivers.meters import port as meter_port
from drivers.meters.parsers import AnyParser, parser_for
from drivers.meters.telegram import LONGEST_TELEGRAM_BYTES
from drivers.reader import read, read_device, reader_for
from tests.support import meters as m

KEYS = Keys(m.KEY)
# Each kind of stream: its parser, and one telegram for a power in W.
CHECKED = {
    "sml": ("sml", m.sml),
    "dsmr": ("dsmr", m.dsmr),
    "mode C": ("iec62056", lambda w: m.with_parity(m.mode_c(w))),
    "hdlc": ("dlms", lambda w: m.hdlc(m.pushed(w))),
    "hdlc segments": ("dlms", lambda w: m.hdlc(m.sealed(m.pushed(w)), 60)),
    "hdlc blocks": ("dlms", lambda w: m.hdlc_blocks(m.sealed(m.pushed(w), 0x30))),
    "m-bus": ("dlms", lambda w: m.mbus(m.sealed(m.pushed(w)))),
    "sealed dsmr": ("dlms", lambda w: m.sealed(m.dsmr(w), 0x30)),
}
STREAMS = CHECKED | {
    "mode D": ("iec62056", m.mode_d),
    "mode D with parity": ("iec62056", lambda w: m.with_parity(m.mode_d(w))),
}


def buffered_bytes(holder):
    """Return the bytes that a parser holds, in whatever attribute. Alternatives count apart."""
    if isinstance(holder, AnyParser):
        return max(map(buffered_bytes, holder._parsers))
    if isinstance(holder, bytes):
        return len(holder)
    parts = holder if isinstance(holder, list) else getattr(holder, "__dict__", {}).values()
    return sum(map(buffered_bytes, parts))


def values(watts):
    return {"power_kw": watts / 1000, "import_kwh": 8200.5, "export_kwh": 12.25}


def parser_of(protocol):
    return parser_for(protocol, KEYS if protocol == "dlms" else None)


def fed(parser, data, dice=None):
    telegrams, at = [], 0
    while at < len(data):
        size = dice.choice([1, 2, 7, 64, 900]) if dice else len(data)
        telegrams += parser.feed(data[at : at + size])
        at += size
        assert buffered_bytes(parser) <= 2 * LONGEST_TELEGRAM_BYTES
    return telegrams


def decoded(data, keys=KEYS):
    return [telegram.values for telegram in AnyParser(keys).feed(data)]


@pytest.mark.parametrize("kind", STREAMS)
def test_the_protocol_is_recognised_wherever_the_bytes_are_cut(kind):
    protocol, telegram = STREAMS[kind]
    data = telegram(5)[40:] + telegram(-1250) + telegram(300)
    for cut in range(0, len(data), 3):
        parser = AnyParser(KEYS)
        found = parser.feed(data[:cut]) + parser.feed(data[cut:])
        assert [each.values for each in found] == [values(-1250), values(300)]
        assert found[0].protocol == protocol


def damage(data, dice):
    at = dice.randrange(len(data))
    return dice.choice(
        [
            data[:at] + bytes([data[at] ^ dice.randrange(1, 256)]) + data[at + 1 :],
            data[:at] + data[at + 1 :],
            data[:at] + dice.choice([b"!", b"\r\n!\r\n", b"/", b"\x1b", b"\x7e"]) + data[at:],
            data[:at],
        ]
    )


@pytest.mark.parametrize("kind", CHECKED)
def test_damage_never_gives_a_wrong_value_or_costs_a_sound_telegram(kind):
    (protocol, telegram), dice = CHECKED[kind], random.Random(kind)
    parser, spoilt = parser_of(protocol), telegram(7777)
    for watts in range(40):
        noise = b"".join(damage(spoilt, dice) for _ in range(8)) + dice.randbytes(20)
        *others, last = (each.values for each in fed(parser, noise + telegram(watts), dice))
        assert last == values(watts)
        # Damage outside what the checksum covers leaves a telegram whole.
        assert all(each == values(7777) for each in others)
    assert parser.damaged > 40


@pytest.mark.parametrize("kind", ["sml", "dsmr", "hdlc", "hdlc blocks", "m-bus"])
def test_any_changed_byte_drops_its_frame(kind):
    protocol, telegram = CHECKED[kind]
    data = telegram(1234)
    for at in range(len(data)):
        changed = data[:at] + bytes([data[at] ^ 1 << at % 5]) + data[at + 1 :]
        assert parser_of(protocol).feed(changed) == [], at


@pytest.mark.parametrize("protocol", ["sml", "dsmr", "dlms"])
def test_noise_and_endless_frames_stay_within_bounds(protocol):
    dice = random.Random(protocol)
    starts = [telegram(1)[:30] for _, telegram in STREAMS.values()]
    endless = [start + filler * 20_000 for start in starts[:4] for filler in (b"1", b"\x1b")]
    endless += [m.hdlc_frame(bytes(900), more=True) * 60, b"".join(starts) * 20]
    parser = parser_of(protocol)
    assert fed(parser, b"".join(endless) + dice.randbytes(20_000), dice) == []


def test_nonsense_behind_a_good_checksum_raises_nothing():
    dice = random.Random(3)
    plain, inner = m.pushed(1), m.sml(1)[8:-8]
    found = []
    for _ in range(600):
        frame = m.ESCAPE + b"\x01" * 4 + damage(inner, dice) + m.ESCAPE + b"\x1a\x00"
        found += decoded(frame + m.x25(frame)) + decoded(m.hdlc(damage(plain, dice)))
        found += decoded(m.mbus(damage(m.sealed(plain), dice)))
    assert all(v is None or abs(v) < 1e40 for each in found for v in each.values())
    assert decoded(m.hdlc(plain[:18] + b"\x02\x01" * 400)) == []


@pytest.mark.parametrize(
    ("entries", "meter", "power_kw"),
    [
        ([(m.obis(16, 7), 27, -2, -29912, 2)], {"maker": b"DZG", "serial": 42_000_001}, 0.35624),
        ([(m.obis(16, 7), 27, -2, -29912, 2)], {"maker": b"DZG", "serial": 60_000_001}, -0.29912),
        ([(m.obis(1, 8), 30, 0, 1, 5, 0x1A2), (m.obis(15, 7), 27, 0, 126)], {}, -0.126),
        ([(m.obis(1, 8), 30, 0, 1, 5, 0x182), (m.obis(15, 7), 27, 0, 126)], {}, 0.126),
        (
            [(m.obis(1, 8), 30, 0, 1, 5, 0x804), (m.obis(16, 7), 27, 0, 9)],
            {"maker": b"HLY"},
            -0.009,
        ),
        ([(m.obis(16, 7), 27, 0, 188), (m.obis(16, 7, f=96), 27, 0, 5)], {"kermit": True}, 0.188),
        ([(m.obis(16, 7), 27, -6, 0x1B1B1B1B, 4)], {}, 0.454761243),
    ],
)
def test_sml_quirks(entries, meter, power_kw):
    (found,) = decoded(m.sml_frame([m.sml_entry(*entry) for entry in entries], **meter))
    assert found["power_kw"] == power_kw


CODES = [m.obis(1, 7), m.obis(2, 7), m.obis(1, 8), m.obis(2, 8)]


@pytest.mark.parametrize(
    "items",
    [
        [b"Kamstrup_V0001", CODES[0], 0, CODES[1], 40, CODES[2], 820_050, CODES[3], 1225],
        [[[3, code, 2, 0] for code in (bytes(6), *CODES)], 0, 40, 8_200_500, 12_250],
        [b"KFM_001", b"id", b"type", 0, 40, 1, 2, 3, 4, m.CLOCK, 8_200_500, 12_250, 5, 6],
        [m.CLOCK, 8_200_500, 12_250, 1, 2, 0, 40, 3, 4],
    ],
)
def test_dlms_layouts(items):
    assert decoded(m.hdlc(m.notification(items))) == [values(-40)]


@pytest.mark.parametrize("data", [m.dsmr(5), m.sealed(m.dsmr(5), 0x30)], ids=["plain", "sealed"])
def test_a_p1_port_with_a_key_is_read_whether_or_not_it_encrypts(data):
    assert [each.values for each in parser_for("dsmr", KEYS).feed(data)] == [values(5)]


def test_an_m_bus_length_that_overflows_its_byte():
    assert decoded(m.mbus(m.notification([bytes(120), bytes(120), CODES[0], 7]), 252)) == [
        {"power_kw": 0.007, "import_kwh": None, "export_kwh": None}
    ]


@pytest.mark.parametrize("kind", ["hdlc blocks", "m-bus", "sealed dsmr"])
@pytest.mark.parametrize(("keys", "told"), [(None, "encrypts"), (Keys(bytes(16)), "does not fit")])
def test_a_missing_or_wrong_key_is_named(kind, keys, told):
    parser = AnyParser(keys)
    assert parser.feed(CHECKED[kind][1](5)) == []
    assert told in str(parser.fault)


def test_with_the_second_key_a_forged_message_is_refused():
    keys, message = Keys(m.KEY, m.AUTHENTICATION_KEY), m.sealed(m.pushed(5), 0x30)
    assert decoded(message, keys) == [values(5)]
    assert decoded(m.hdlc(message[:-20] + bytes([message[-20] ^ 1]) + message[-19:]), keys) == []


def device(tmp_path, profile, path, **more):
    (tmp_path / "key").write_text(m.KEY.hex() + "\r\n", encoding="utf-16")
    return build_device("meter", DeviceSettings(profile, serial=path, **more), tmp_path)


@pytest.mark.parametrize("kind", ["sml", "dsmr", "mode D", "m-bus"])
def test_a_meter_is_read_from_its_port(tmp_path, kind):
    profile, telegram = STREAMS[kind]
    more = {"key_file": "key"} if profile == "dlms" else {}
    with m.Port(telegram(-1250)) as port:
        assert read_device(device(tmp_path, profile, port.path, **more)).values == values(-1250)
    assert port.heard == b"" or profile == "iec62056"


def test_a_mode_c_meter_is_asked_for_its_readout_and_nothing_else(tmp_path):
    with m.AskedPort(300) as port:
        assert read_device(device(tmp_path, "iec62056", port.path)).values == values(300)
    assert port.heard == m.with_parity(b"/?!\r\n\x06050\r\n")


def test_hourly_counters_are_not_missing_in_between_and_a_short_list_hides_no_export(tmp_path):
    with m.Port(m.hdlc(m.pushed(-40))) as port:
        meter = device(tmp_path, "dlms", port.path)
        with closing(reader_for(meter)) as reader:
            assert read(reader, meter).values == values(-40)
            port.data = m.hdlc(m.notification([0]))
            assert {} in (read(reader, meter).values for _ in range(3))


def test_a_noisy_line_gives_its_sound_telegrams_and_one_summary(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(meter_port, "SUMMARY_EVERY_S", 0)
    spoilt = m.dsmr(999).replace(b"kWh", b"k!Wh", 1) * 4 + m.dsmr(999).replace(b"99", b"98") * 4
    with m.Port(spoilt + m.dsmr(300), piece=200) as port, caplog.at_level(logging.INFO):
        assert read_device(device(tmp_path, "dsmr", port.path)).values == values(300)
    (summary,) = caplog.messages
    assert "damaged frames" in summary


@pytest.mark.parametrize(("data", "told"), [(b"", "is silent"), (m.dsmr(1), "no valid sml")])
def test_a_port_without_telegrams_says_whether_anything_came(tmp_path, data, told):
    with m.Port(data, rest_s=0.05) as port, pytest.raises(DeviceError, match=told):
        read_device(device(tmp_path, "sml", port.path, timeout_s=2.0 if data else 0.4))


def test_a_meters_adapter_may_drop_out_and_return(tmp_path):
    by_id = tmp_path / "by-id"
    meter = device(tmp_path, "sml", str(by_id))
    with closing(reader_for(meter)) as reader:
        for watts in (1000, 2000):
            with m.Port(m.sml(watts)) as port:
                by_id.unlink(missing_ok=True)
                by_id.symlink_to(port.path)
                assert read(reader, meter).values == values(watts)
            with pytest.raises(DeviceError, match="broke"):
                read(reader, meter)
