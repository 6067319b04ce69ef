"""Error codes are gaps, substitute values count, and both are named by every command."""

import json

import numpy as np
import pytest

from tests.support.piped import done, refused
from tests.support.sites import GRID, MONDAY, stamp, write_config

USUAL = [0.3, 0.5, 2.1, 0.4, 0.2, 0.6, 3.0, 0.4]


def table(header, rows):
    return "\n".join([header, *(f"{stamp(MONDAY + 900 * n)},{row}" for n, row in enumerate(rows))])


def converted(header, rows, *flags):
    found = json.loads(done("convert", "-", "--json", *flags, input=table(header, rows)).stdout)
    return found["power_kw"], " ".join(found["read"]["notes"])


@pytest.mark.parametrize(
    "code",
    ["65535", "6553.5", "65.535", "-32768", "4294967295", "-9999", "999.9", "4294970000", "812"],
)
def test_an_error_code_is_a_named_gap(code):
    power_kw, notes = converted("time,power_kw", [*USUAL, code, *USUAL])
    assert power_kw == [*USUAL, None, *USUAL]
    assert f"{code} in power_kw" in notes
    assert "(line 10)" in notes


def test_codes_do_not_hide_each_other_however_many():
    power_kw, notes = converted("time,power_kw", [*USUAL, *[65535, -9999, 32767] * 9, 1])
    assert power_kw == [*USUAL, *[None] * 27, 1]
    assert "27 lines: 10, 11, 12, ..." in notes


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time,power_w", [0, 999, 0, 999, 1]),
        ("time,power_w", [300, 7000, 9999, -3000, -999]),
        ("time,power_w", [1] * 300 + [9000]),
        ("time,power_mw", [48000, 65535, 61000]),
        ("time,power_kw", [0.05] * 300 + [22]),
    ],
)
def test_a_value_that_can_be_true_stays(header, rows):
    power_kw, notes = converted(header, rows)
    assert None not in power_kw
    assert notes == ""


def test_random_homes_lose_no_value():
    random = np.random.default_rng(0)
    for _ in range(10):
        watts = np.minimum(random.lognormal(5, 1.5, 300), 40_000) - random.choice([0, 1500])
        assert None not in converted("time,power_w", watts.round())[0]


def test_a_code_in_a_counter_loses_no_energy():
    power_kw, notes = converted("time,counter_kwh", [1200, 1201, 65535, 65535, 1204, 1205])
    assert power_kw == [4] * 5
    assert "65535" in notes


def test_a_code_in_one_phase_is_a_gap_in_their_sum():
    power_kw, notes = converted("time,L1 kW,L2 kW", ["1,2", "1,-9999", "2,2"])
    assert power_kw == [3, None, 4]
    assert "-9999 in L2 kW" in notes


@pytest.mark.parametrize("command", ["forecast", "backtest", "analyze", "import", "replay"])
def test_every_command_reads_a_code_as_an_empty_cell(tmp_path, monkeypatch, command):
    monkeypatch.setattr("time.time", lambda: MONDAY + 3 * 86400)
    site = "--config", write_config(tmp_path, GRID)
    flags = {
        "backtest": ("--warmup", "1d", "--horizon", "6h", "--output", tmp_path / "out.csv"),
        "import": (*site, "--dry-run"),
        "replay": (*site, "--every", "1d"),
    }.get(command, ())
    results = []
    for cell in ("", 65535):
        data = table("time,grid.power_kw", [*USUAL * 11, cell, *USUAL * 13])
        result = done(command, "-", "--json", *flags, input=data)
        results.append(flags[-1].read_text() if command == "backtest" else result.stdout)
    assert results[0] == results[1]
    assert "65535 in grid.power_kw" in result.stderr


def test_a_code_in_an_input_is_named_and_a_prices_cap_is_kept(tmp_path):
    rows = [f"{kw},{-127 if n == 5 else n % 7}" for n, kw in enumerate(USUAL * 12)]
    (tmp_path / "prices.csv").write_text(table("time,price_eur_mwh", [80, 9999, *[90] * 94]))
    flags = "--with", "outdoor_c", "--imbalance-prices", tmp_path / "prices.csv", "--json"
    notes = done("forecast", "-", *flags, input=table("time,power_kw,outdoor_c", rows)).stderr
    assert "-127 in outdoor_c is taken for a logger's error code" in notes
    assert "9999 in price_eur_mwh is kept" in notes


@pytest.mark.parametrize("command", ["forecast", "backtest", "analyze"])
@pytest.mark.parametrize("first", ["outdoor_c", "price_eur_mwh", "soc_pct", "plugged"])
def test_a_first_column_that_is_no_power_is_not_taken_silently(command, first):
    data = table(f"time,{first},power_kw", [f"1,{kw}" for kw in USUAL])
    assert "give --column power_kw" in refused(command, "-", input=data)


@pytest.mark.parametrize("flags", [("--kind", "ev"), ("--column", "plugged")])
def test_a_first_column_that_is_meant_is_taken(flags):
    data = table("time,plugged,power_kw", [f"1,{kw}" for kw in USUAL])
    found = json.loads(done("forecast", "-", "--json", *flags, input=data).stdout)
    assert found["column"] == "plugged"


@pytest.mark.parametrize(
    ("header", "rows", "expected", "note"),
    [
        ("Verbrauch (kWh),Ersatzwert", ["0.1,", ",0.2", "0,0.3"], [0.4, 0.8, 1.2], "measured: 2"),
        ("Verbrauch (kWh),Ersatzwert", ["0.1,", "65535,0.2"], [0.4, 0.8], "measured: 1"),
        ("Verbrauch (kWh),Ersatzwert", ["0.1,0.5", "0.2,"], [0.4, 0.8], "give way"),
        ("Verbrauch (kWh),Ersatzwert", ["0.1,0", "0,1", ",1", "1,0"], [0.4, 0, None, 4], ""),
        ("kWh,Ersatzwert", ["0.1,"] * 500 + [",0.2"], [0.4] * 500 + [0.8], "measured: 1"),
        ("power_kw,substitute_kw", ["1,", ",2.5"], [1, 2.5], "measured: 1"),
        ("Bezug kWh,Ersatz,Einspeisung kWh,Ersatz", ["1,,1,", ",0.5,,2"], [4, 2], "measured: 1"),
        ("Ersatzwert,Verbrauch (kWh)", [",0.1", "0.2,"], [0.4, 0.8], "measured: 1"),
        ("Bezug kWh,Einspeisung kWh,Ersatz Bezug", ["1,1,", ",,0.5"], [4, 2], "measured: 1"),
        ("power_kw,Ersatzwert Wh", ["1,", ",250", "2,"], [1, None, 2], "left out"),
    ],
)
def test_substitute_values_fill_the_gaps_of_their_column(header, rows, expected, note):
    power_kw, notes = converted(f"time,{header}", rows)
    assert power_kw == pytest.approx(expected)
    assert note in notes if note else not notes


def test_only_a_column_that_is_not_read_is_said_to_be_left_out():
    data = table("time,power_kw,rival_kw,other_kw", [f"{kw},1,2" for kw in USUAL * 24])
    flags = "--warmup", "1d", "--horizon", "6h", "--against", "rival_kw"
    assert "names one: other_kw\n" in done("backtest", "-", *flags, input=data).stderr
