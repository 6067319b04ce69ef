import gzip
import json
import random
from pathlib import Path

import numpy as np
import pytest

from agent.analyst.files import source
from agent.analyst.files.cells import read_number
from agent.analyst.files.sheet import Hints
from agent.analyst.files.words import unit_in
from agent.analyst.task import load_columns, load_prices
from tests.support.piped import done, refused, run
from tests.support.sites import GRID, MONDAY, stamp, write_config

ROWS = [
    "2027-01-04T01:00:00+01:00,0.5",
    "2027-01-04T01:15:00+01:00,",
    "2027-01-04T01:30:00+01:00,1.25",
    "2027-01-04T02:00:00+01:00,-2",
]
CLEAN = "\n".join(["time,power_kw", *ROWS, ""])
LOCAL = CLEAN.replace("+01:00", "")
VIENNA = ("--timezone", "Europe/Vienna")


def table(header, values, step_s=900, start_s=MONDAY):
    rows = [f"{stamp(start_s + n * step_s)},{value}" for n, value in enumerate(values)]
    return "\n".join([header, *rows, ""])


def timed(header, rows):
    """The rows are minutes and values."""
    return "\n".join([header, *(f"{stamp(MONDAY + 60 * at)},{value}" for at, value in rows)])


def converted(data, *flags):
    return json.loads(done("convert", "-", "--json", *flags, input=data).stdout)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        *(
            CLEAN.encode(each)
            for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Zähler für März\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("-2", "\N{MINUS SIGN}2e0").replace(",\n", ",#N/A\n"),
        CLEAN.upper(),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "# " + CLEAN.replace("1.25", '"1,25"'),
        CLEAN.replace("\n", ",,\n").replace("T", " ") + ",,\n,,\n",
        f"```csv\n{CLEAN}```\n\x1a",
        "Made,2027-02-01 12:00\n2027-02-01,by me\n\n" + CLEAN + "Total,-0.25\n4 rows in all\n",
        "\n".join(["time,power_kw", *ROWS[::-1], ROWS[0]]),
        "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.split()),
    ],
    ids=lambda data: repr(data[:30]),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(data):
    lines = done("convert", "-", input=data).stdout.split()
    assert lines == ["time,power_kw", *ROWS[:3], "2027-01-04T01:45:00+01:00,", ROWS[3]]


def test_it_says_how_it_read_the_file():
    told = done("convert", "-", *VIENNA, input=LOCAL + ROWS[0].replace("+01:00", "") + "\nSum,3")
    assert [" ".join(line.split()) for line in told.stderr.splitlines()] == [
        "Read standard input:",
        "column power_kw",
        "unit kW, from the header",
        "step 15 min",
        "zone Europe/Vienna, for its local times",
        "stamps mark start",
        "period 2027-01-04 01:00+01:00 to 2027-01-04 02:15+01:00, -0.062 kWh",
        "gaps 2, with 2 of 5 steps, the longest 15 min from 2027-01-04 00:15 UTC",
        "rows left out 1 of totals, 1 repeated",
    ]


@pytest.mark.parametrize(
    ("data", "told"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("time,power_kw\n", "no rows"),
        ("time,power_kw\n" + ROWS[0], "only one row"),
        (table("time,power_kw", ["", ""]), "no values"),
        ("Dear customer\nthank you\n", "no table"),
        ('{"time": "2027-01-04T01:00:00Z", "kw": 1}', "is JSON"),
        ("a,b\n1,2\n", "no column of dates"),
        (random.Random(0).randbytes(5000), "binary"),
        (b"PK\3\4\0\0", "damaged workbook"),
        (b"\xd0\xcf\x11\xe0\0\0", "save it as .xlsx"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        ("x" * 70_000, "characters long"),
        ("time" + ",a" * 2000, "over 2,000 columns"),
        (CLEAN + "2127-01-04T01:00:00+01:00,1", "over 50 years; check the times in lines 2 and 6"),
        (timed("time,power_kw", [(0, 1), (1, 1), (2, 1), (13_000_000, 1)]), "12,000,000 steps"),
        (CLEAN.replace("1.25", "much"), "line 4: 'much' is not a number"),
        (CLEAN.replace("1.25", "1e300"), "line 4: '1e300' is beyond"),
        (CLEAN.replace("1.25", "1,25"), "line 4: it has more cells"),
        (table("time,kW,note", ["1,", "1,25,", "2,"]), "line 3: it has more cells"),
        (CLEAN.replace("1.25", '"1,250"'), "line 4: 1,250 may have a decimal or a thousands mark"),
        (CLEAN.replace("0.5", '0.5,"note'), "line 2: a quotation mark"),
        (
            CLEAN.replace("04T01:00", "34T01:00"),
            "line 2: '2027-01-34T01:00:00+01:00' is not a date",
        ),
        (CLEAN.replace("2027-01-04T01:30:00+01:00", ""), "line 4: it has no time"),
        (CLEAN.replace("2027-01-04T01:30", "1970-01-01T01:30"), "line 4"),
        (CLEAN + "2027-01-0", "line 6"),
        (CLEAN + ROWS[0] + "1", "lines 2 and 6 give different values"),
        (CLEAN.replace("kw", "kwh").replace("02:00:00", "02:07:00"), "line 5 breaks the step"),
        (table("time,outdoor_c", [1, 2]), "no power or energy"),
        (
            "from,to,kWh\n2027-01-04 00:00Z,2027-01-04 01:00Z,1\n"
            "2027-01-04 00:30Z,2027-01-04 01:30Z,1",
            "lines 2 and 3 overlap",
        ),
    ],
    ids=lambda each: repr(each[:30]),
)
def test_what_cannot_be_read_is_named(data, told):
    assert told in refused("convert", "-", input=data)


@pytest.mark.parametrize(
    ("data", "flags", "first", "power_kw"),
    [
        (LOCAL, VIENNA, "2027-01-04T01:00:00+01:00", 0.5),
        (CLEAN.replace("power_kw", "value"), ("--unit", "wh"), "2027-01-04T01:00:00+01:00", 0.002),
        ("\n".join(ROWS), ("--unit", "MW"), "2027-01-04T01:00:00+01:00", 500),
        (
            CLEAN.replace("2027-01-04T", "03/04/2027 "),
            ["--day-first"],
            "2027-04-03T01:00:00+01:00",
            0.5,
        ),
        (
            CLEAN.replace("2027-01-04T", "03/04/2027 "),
            ["--month-first"],
            "2027-03-04T01:00:00+01:00",
            0.5,
        ),
        (table("time,hob_kw,oven_kw", ["1,2", "3,4"]), ("--column", "Oven kW"), stamp(MONDAY), 2),
        (table("time,kwh", np.arange(12) / 8), ("--stamps", "instant"), stamp(MONDAY), 0.5),
        (table("time,kwh", np.arange(12) / 8), ("--stamps", "end"), stamp(MONDAY - 900), 0),
    ],
)
def test_where_nothing_decides_it_names_the_flag_that_does(data, flags, first, power_kw):
    assert flags[0] in refused("convert", "-", input=data)
    found = converted(data, *flags)
    assert (found["time"][0], found["power_kw"][0]) == (first, power_kw)


def test_a_slip_does_not_turn_all_dates_round():
    rows = [f"{day:02}/03/2024 {hour}:00Z,1" for day in range(1, 6) for hour in (0, 12)]
    data = "\n".join(["time,kW", *rows, "03/13/2024 00:00Z,1"])
    assert "line 12: 03/13/2024 is no date, day first" in refused("convert", "-", input=data)


def test_a_time_that_the_clocks_skip_is_refused():
    data = "time,kW\n" + "".join(f"2027-03-28 0{hour}:30,1\n" for hour in range(5))
    assert "line 4: the clocks skip" in refused("convert", "-", *VIENNA, input=data)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("values", [(0, 1, 2, 3), (5, 5, 5, 5)])
def test_local_times_keep_both_autumn_hours(values, order):
    rows = [f"2027-10-31 0{hour}:00,{n}" for n, hour in zip(values, (1, 2, 2, 3), strict=True)]
    assert converted("\n".join(["time,kw", *rows[::order]]), *VIENNA)["power_kw"] == [*values]


def test_flexcasts_own_form_has_starts_wherever_it_begins():
    rows = [1, 2] * 12
    own = converted(table("time,power_kw", rows, 3600, MONDAY + 3600))
    assert own["time"][0] == stamp(MONDAY + 3600)
    assert "--stamps end" in own["read"]["notes"][0]
    assert converted(table("Zeit,kW", rows, 3600, MONDAY + 3600))["time"][0] == stamp(MONDAY)


def test_a_counter_beside_the_energy_shows_that_stamps_are_ends():
    kwh = np.random.default_rng(0).integers(1, 9, 40) / 8
    cells = [f"{500 + total},{each}" for each, total in zip(kwh, kwh.cumsum(), strict=True)]
    found = converted(table("Zeit,Stand kWh,Verbrauch kWh", cells))
    assert (found["time"][0], found["power_kw"]) == (stamp(MONDAY - 900), [*(4 * kwh)])


@pytest.mark.parametrize("side", ["start", "end"])
def test_a_step_that_changes_keeps_each_rows_energy(side):
    edges = np.cumsum([0] + [60] * 8 + [15] * 20 + [30] * 7)
    rows = zip(edges[side == "end" :], np.diff(edges) / 30, strict=False)
    found = converted(timed(f"{side},kWh", rows))
    assert (found["time"][0], found["power_kw"]) == (stamp(MONDAY), [2] * (edges[-1] // 15))


def test_rows_lost_by_chance_stay_gaps():
    kept = np.flatnonzero(np.random.default_rng(0).random(20_000) > 0.4)
    power_kw = converted(timed("time,kWh", [(15 * at, 1) for at in kept.tolist()]))["power_kw"]
    assert [at for at, kw in enumerate(power_kw, kept[0]) if kw is not None] == [*kept]
    assert set(power_kw) == {4, None}


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *(
            (name, "kWh")
            for name in ("Verbrauch K Wh", "kW·h", "Kilowatt hours", "usageKWh", "KWH/hh")
        ),
        *((name, "W") for name in ("P (W)", "ct_power_w", "Watts", "Leistung in W")),
        *(
            (name, "")
            for name in ("price_eur_mwh", "ct/kWh", "irradiance_w_m2", "W/m²", "mW", "low")
        ),
    ],
)
def test_the_unit_in_a_name(name, unit):
    assert unit_in(name) == unit


def test_days_keep_their_own_length():
    found = converted("Datum;kWh\n26.03.2027;24\n27.03.2027;48\n28.03.2027;23", *VIENNA)
    assert (found["step_s"], found["power_kw"], found["energy_kwh"]) == (86400, [1, 2, 1], 95)


def test_changes_of_state_become_signed_quarter_hours():
    rows = [(0, 400), (5, -800), (20, "unavailable"), (29, 100), (31, 0), (400, 600), (420, 0)]
    lines = [f"sensor.{name},{v},{stamp(MONDAY + 60 * at)}" for name in "xy" for at, v in rows]
    data = "\n".join(["entity_id,state,last_changed", *lines])
    assert "--column: sensor.x, sensor.y" in refused("convert", "-", "--unit", "W", input=data)
    found = converted(data, "--unit", "W", "--column", "sensor.y")["power_kw"]
    assert found == pytest.approx([-0.4, None, 0.1 / 15, *[0] * 23, 0.2, 0.6], abs=1e-6)


def test_a_logger_that_stops_leaves_a_gap():
    minutes = [*np.arange(0, 30, 1.1), *np.arange(120.05, 150, 1.1)]
    found = converted(timed("time,power_kw", [(at, 2) for at in minutes]))
    assert found["power_kw"] == [2, 2, 2, *[None] * 5, 2, 2]


def test_a_counters_dips_resets_and_silences():
    kwh = [1000, 1001, 0, 1003, "", 1005, 2, *range(3, 40), 9000, 9001]
    found = converted(table("time,counter_kwh", kwh))
    assert found["power_kw"] == [4] * 5 + [None] + [4] * 37 + [None, 4]
    assert len(found["read"]["notes"]) == 3


def test_a_counter_read_at_odd_times_keeps_its_energy():
    rows = [(0, 700), (4, 700.4), (26, 702.6), (47, 702.6), (60, 703.9)]
    data = timed("last_changed,state", rows)
    assert "--unit" in refused("backtest", "-", input=data)
    assert converted(data, "--unit", "kWh")["power_kw"] == pytest.approx([6, 4.4, 0, 5.2])


@pytest.mark.parametrize("kwh", [[0.1, 0.2, 0.3, 0.4], [10] * 30, [n % 7 / 10 for n in range(99)]])
def test_energy_that_happens_not_to_fall_is_no_counter(kwh):
    assert converted(table("time,kWh", kwh))["power_kw"] == pytest.approx([4 * v for v in kwh])


def test_plain_columns_keep_their_values_and_units(tmp_path):
    path = tmp_path / "own.csv"
    header = "time,load_mw,price_pence_kwh,outdoor_c,plugged,energy_wh,value"
    path.write_text(table(header, ["47658,11.5,-1.25,1,250,7", "47000.5,12,,0,100,3"]))
    read = load_columns(path, Hints(), others=header.split(",")[2:])
    assert (read.name, read.unit, [*read.series.values]) == ("load_mw", "MW", [47658, 47000.5])
    assert [values[0] for values in read.others.values()] == [11.5, -1.25, 1, 1, 7]
    assert [*read.units.values()] == ["", "°C", "", "kW", ""]
    assert [*load_prices(path, None).series.values] == [11.5, 12]


def test_forecast_and_replay_read_a_portals_file(tmp_path):
    data = table("Ende;Bezug [Wh]", [250] * 96 * 3).replace(",", ";")
    result = done("forecast", "-", "--json", input=data)
    assert "energy per interval" in result.stderr
    assert json.loads(result.stdout)["mean"] == pytest.approx([1] * 192, rel=0.2)
    options = ["--config", write_config(tmp_path, GRID), "--every", "7d"]
    assert "--series" in refused("replay", "-", *options, input=data)
    lines = done("replay", "-", *options, "--series", "grid.power_kw", input=data).stdout
    sent = [
        m["payload"] for m in map(json.loads, lines.splitlines()) if "measurement" in m["topic"]
    ]
    assert (sent[0]["start"], sent[0]["values"]["grid.power_kw"]) == ("2027-01-03T23:45:00Z", 1)


def test_size_is_refused_before_any_row_is_read(tmp_path, monkeypatch):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(source.LARGEST_BYTES + 1)
    assert "larger than 1 GiB" in refused("convert", path)
    packed = gzip.compress(b"time,kW\nwrong\n" + b"\n" * source.MOST_LINES, 1)
    assert "over 12,000,000 lines" in refused("convert", "-", input=packed)
    monkeypatch.setattr(source, "LARGEST_BYTES", 100_000)
    assert "larger than" in refused("convert", "-", input=packed)
    assert "cannot read" in refused("convert", Path(tmp_path))


def test_any_way_of_writing_a_number_reads_back():
    dice = random.Random(0)
    for _ in range(2000):
        value, places = dice.uniform(-1, 1) * 10 ** dice.randint(0, 8), dice.choice([1, 2, 4])
        decimal, group = dice.choice([".,", ",.", ", ", ".'", ",\xa0"])
        text = f"{value:,.{places}f}".translate({44: group, 46: decimal})
        assert read_number(text)[:2] == (round(value, places), decimal)


def test_a_damaged_file_is_read_or_refused_but_never_crashes():
    dice, outcomes = random.Random(0), []
    wide = "Tag;00:00;06:00;12:00;18:00;Summe kWh\n01.02.2024;1;2,5;3;4;9\n02.02.2024;1;2;3;4;9\n"
    ends = "Tag;Zeit;Register;kWh\n" + "".join(
        f"27.10.2024;0{h}:00-0{h + 1}:00;{name};1{h}0{h}\n"
        for h in (1, 2, 2, 3)
        for name in ("A+", "A-")
    )
    for _ in range(300):
        data = bytearray(dice.choice([CLEAN, wide, ends]).encode())
        for _ in range(dice.randint(1, 3)):
            data[dice.randrange(len(data))] = dice.choice(b'0129,;"\n-:. \0\xff')
        result = run("convert", "-", *VIENNA, "--json", input=bytes(data))
        outcomes.append(result.exit_code)
        assert result.exit_code == 0 or len(result.stderr.splitlines()) == 1
    assert set(outcomes) == {0, 1}
