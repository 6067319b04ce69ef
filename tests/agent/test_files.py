import random
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from agent.files.series import as_series
from agent.files.table import read_table
from drivers.errors import Fault
from tests.support.sites import MONDAY

ROWS = [
    "2027-01-04T01:00:00+01:00,0.5",
    "2027-01-04T01:15:00+01:00,",
    "2027-01-04T01:30:00+01:00,1.25",
    "2027-01-04T02:00:00+01:00,-2",
]
CLEAN = "\n".join(["time,power_kw", *ROWS, ""])


def read(folder, data, zone=None):
    path = folder / "series.csv"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    table = read_table(path, lambda names: names[:1], zone)
    return as_series(table, next(iter(table.columns)))


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", ",,\n").replace("T", " "),
        "\n".join(["time,power_kw", *ROWS[::-1], ROWS[0]]),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, data):
    series = read(tmp_path, data)
    assert (series.start_s, series.step_s) == (MONDAY, 900)
    assert np.array_equal(series.values, [0.5, np.nan, 1.25, np.nan, -2], equal_nan=True)


@pytest.mark.parametrize(
    ("data", "told"),
    [
        ("", "is empty"),
        ("time,power_kw\n", "no rows"),
        ("\n".join(ROWS), "header"),
        (b"PK\3\4\0\0", "not UTF-8"),
        ("x" * 70_000, "characters long"),
        (CLEAN.replace("1.25", "much"), "line 4: 'much' is not a number"),
        (CLEAN.replace("1.25", "1,25"), "line 4: it has more cells"),
        (CLEAN.replace("1.25", '"1,250"'), "decimals or thousands"),
        (CLEAN.replace("+01:00", ""), "--timezone"),
        (CLEAN + ROWS[0] + "1", "lines 2 and 6"),
        (CLEAN.replace("02:00:00", "02:07:00"), "breaks the step"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, data, told):
    with pytest.raises(Fault, match=told):
        read(tmp_path, data)


def test_local_times_keep_both_autumn_hours(tmp_path):
    rows = [f"2027-10-31 0{hour}:00,{n}" for n, hour in enumerate((1, 2, 2, 3))]
    series = read(tmp_path, "\n".join(["time,kw", *rows]), ZoneInfo("Europe/Vienna"))
    assert series.values.tolist() == [0, 1, 2, 3]


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    dice, outcomes = random.Random(0), 0
    for _ in range(400):
        data = bytearray(CLEAN.encode())
        for _ in range(dice.randint(1, 3)):
            data[dice.randrange(len(data))] = dice.choice(b'0129,;"\n-:. \0\xff')
        with suppress(Fault):
            assert not np.isinf(read(tmp_path, bytes(data)).values).any()
            outcomes += 1
    assert 0 < outcomes < 400
