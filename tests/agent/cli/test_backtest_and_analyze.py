"""`backtest`, `analyze` and `forecast`, as a user calls them."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

from agent.analyst.files.writing import write_forecasts
from agent.analyst.prices import parse_price_unit
from agent.cli.commands import backtest
from forecasting.core.series import Series
from forecasting.evaluation.backtest import Trial
from forecasting.reference.registry import DEFAULT_MODEL
from tests.support.commands import strict_json
from tests.support.piped import done, refused
from tests.support.sites import MONDAY, write_series

HOURS = np.arange(24 * 40)
DICE = np.random.default_rng(0)
LOAD = (2 + np.sin(HOURS * np.pi / 12) + DICE.normal(0, 0.2, len(HOURS))).round(3)
DAILY = ("--warmup", "10d", "--every", "1d", "--horizon", "1d")  # 30 forecasts, 720 hours


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("load.csv", power_kw=LOAD, theirs_kw=LOAD - 1, empty_kw=np.r_[1, 1, LOAD[2:] * np.nan])


def printed(*arguments):
    return done(*arguments).stdout


def printed_json(*arguments):
    return strict_json(printed(*arguments, "--json"))


def save(name, step_s=3600, start_s=MONDAY, **columns):
    return write_series(Path(name), columns, step_s, start_s)


def test_scores_are_those_of_the_forecasts_that_it_writes():
    found = printed_json(
        "backtest", "load.csv", *DAILY, "--against", "theirs_kw", "--output", "o.csv"
    )
    errors = np.loadtxt("o.csv", delimiter=",", skiprows=1, usecols=2) - LOAD[240:]
    own, theirs = found["models"]["rls"], found["models"]["theirs_kw"]
    assert own["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-5)
    assert own["summed"]["4"]["mae"] == pytest.approx(
        np.abs(errors.reshape(-1, 4).sum(1)).mean(), rel=1e-4
    )
    assert own["by_time_of_day"]["7"]["bias"] == pytest.approx(errors[7::24].mean(), abs=1e-5)
    assert (theirs["bias"], theirs["energy_deviation"]) == pytest.approx((-1, 24))
    assert theirs["pinball"] is theirs["cpu_s"] is None
    assert found["ranking"] == ["rls", "theirs_kw"]
    assert found["verdict"][0] == "rls is the forecast to trust."


def test_several_models_are_ranked_and_each_scores_as_it_would_alone():
    models = ("--model", "persistence", "--model", "rls", "--model", "typical-day")
    found = printed_json("backtest", "load.csv", *DAILY, *models, "--output", "o.csv")
    alone = printed_json("backtest", "load.csv", *DAILY, *models[:2])["models"]["persistence"]
    assert found["models"]["persistence"] | {"cpu_s": 0} == alone | {"cpu_s": 0}
    assert found["ranking"] == sorted(models[1::2], key=lambda name: found["models"][name]["rmse"])
    assert len(found["differences"]) == 3
    assert found["models"]["typical-day"]["notes"]
    named = [row["model"] for row in csv.DictReader(io.StringIO(Path("o.csv").read_text()))]
    assert named == np.repeat(models[1::2], 720).tolist()


def test_a_year_ahead():
    year = ("--model", "typical-day", "--horizon", "365d")
    assert len(printed("forecast", "load.csv", *year, "--table").splitlines()) == 1 + 8760
    assert "|Jul" in printed("forecast", "load.csv", *year)
    long = save("long.csv", power_kw=np.tile(LOAD, 11))
    found = printed_json("backtest", long, *year, "--every", "15d", "--report", "r.html")
    assert list(found["models"]["typical-day"]["by_horizon"])[::52] == ["168", "8760"]
    assert found["verdict"][0].startswith("Too few forecasts")


def test_every_key_is_described():
    save("p.csv", price_eur_mwh=LOAD)
    run = printed_json("backtest", "load.csv", *DAILY, "--prices", "p.csv")
    keys = {*run, *run["models"]["rls"], *printed_json("analyze", "load.csv")}
    manual = (Path(__file__).parents[3] / "docs" / "evaluation.md").read_text()
    assert {key for key in keys if f"`{key}`" not in manual} == set()


@pytest.mark.parametrize(
    ("unit", "rival", "scale", "price", "currency", "money"),
    [
        ("kw", "kw", 1, "price_eur_mwh", "EUR", 0.001),
        ("mw", "mw", 1, "price_eur_mwh", "EUR", 1),
        ("mw", "kw", 1000, "price_eur_kwh", "EUR", 1000),
        ("kw", "w", 1000, "price_pence_kwh", "GBP", 0.01),
    ],
)
def test_money_minds_the_units(unit, rival, scale, price, currency, money):
    save("l.csv", **{f"power_{unit}": LOAD, f"low_{rival}": (LOAD - 1) * scale})
    save("day.csv", **{price: np.where(HOURS % 24 < 18, 10, -50)})
    save("imbalance.csv", 900, **{price: np.full(4 * len(HOURS), 30)})
    files = ("--prices", "day.csv", "--imbalance-prices", "imbalance.csv")
    found = printed_json("backtest", "l.csv", *DAILY, *files, "--against", f"low_{rival}")
    costs = found["models"][f"low_{rival}"]["costs"]
    assert found["currency"] == currency
    assert costs["money"]["prices"]["signed"] == pytest.approx(30 * (180 - 300) * money)
    assert costs["money"]["imbalance_prices"]["signed"] == pytest.approx(720 * 30 * money)
    assert (costs["bec"], costs["mbec"]) == pytest.approx((720 * 30 * money, 30 * money))


def test_energy_columns_are_compared_and_priced_as_power():
    quarters = np.repeat(LOAD, 4) / 4
    save("l.csv", 900, energy_kwh=quarters, theirs_kwh=quarters - 0.25)
    save("p.csv", price_eur_kwh=np.ones(len(HOURS)))
    options = ("--warmup", "35d", *DAILY[2:], "--prices", "p.csv", "--against", "theirs_kwh")
    theirs = printed_json("backtest", "l.csv", *options)["models"]["theirs_kwh"]
    assert (theirs["bias"], theirs["costs"]["money"]["prices"]["signed"]) == pytest.approx(
        (-1, 120)
    )


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Day-ahead Price [EUR/MWh]", ("EUR", 1e-6)),
        ("Preis in ct pro kWh", ("EUR", 1e-5)),
        ("£/kWh", ("GBP", 1e-3)),
        ("price_per_kwh", None),
        ("price_net_mwh", None),
    ],
)
def test_a_price_has_the_unit_in_its_name(name, unit):
    assert parse_price_unit(name) == pytest.approx(unit)


def test_it_says_when_prices_overlap_in_part_or_not_at_all():
    save("half.csv", price=np.ones(600))
    save("old.csv", start_s=MONDAY - 400 * 86400, price=np.ones(48))
    files = ("--prices", "half.csv", "--imbalance-prices", "old.csv", "--price-unit", "EUR/kWh")
    text = printed("backtest", "load.csv", *DAILY, *files)
    assert "half.csv overlaps only 360 of the 720 steps" in text
    assert "old.csv does not overlap" in text
    assert "does not overlap" in done("analyze", "load.csv", "--prices", "old.csv").stderr


def test_models_are_told_what_errors_cost(monkeypatch):
    subjects, build = [], backtest.build_models
    monkeypatch.setattr(backtest, "build_models", lambda *a: subjects.append(a[1]) or build(*a))
    save("day.csv", price_eur_mwh=np.full(48, 10))
    save("imbalance.csv", price_eur_mwh=np.full(48, 70))
    printed(
        "backtest",
        "load.csv",
        "--warmup",
        "37d",
        "--prices",
        "day.csv",
        "--imbalance-prices",
        "imbalance.csv",
    )
    assert subjects[0].error_costs == pytest.approx([70] * 24)


def test_response_and_notes_stand_beside_the_mean(monkeypatch):
    monkeypatch.setattr(DEFAULT_MODEL, "response", lambda _, start, n, inputs: np.full(n, -0.25))
    monkeypatch.setattr(DEFAULT_MODEL, "notes", lambda _: ["It shuns high prices."])
    assert "rls: It shuns high" in printed("backtest", "load.csv", *DAILY, "--output", "o.csv")
    for text in (Path("o.csv").read_text(), printed("forecast", "load.csv", "--table")):
        row = next(csv.DictReader(io.StringIO(text)))
        assert list(row)[-3:] == ["q95", "uninfluenced", "response"]
        assert float(row["uninfluenced"]) == pytest.approx(float(row["mean"]) + 0.25, abs=1e-4)
    found = printed_json("forecast", "load.csv", "--horizon", "10d")
    assert (found["response"], found["notes"]) == ([-0.25] * 240, ["It shuns high prices."])
    assert "-0.250 kW in response" in printed("forecast", "load.csv", "--horizon", "10d")


def test_several_models_share_one_output():
    file, one = io.StringIO(), (0, np.ones(1), np.ones((1, 5)), np.empty(0))
    trials = {"a": [Trial(*one, np.full(1, 0.25))], "b": [Trial(*one)]}
    write_forecasts(file, Series(0, 3600, np.ones(1)), trials, None)
    ends = [line.split(",")[7:] for line in file.getvalue().splitlines()]
    assert ends == [
        ["q95", "uninfluenced", "response", "model"],
        ["1", "0.75", "0.25", "a"],
        ["1", "", "", "b"],
    ]


def test_tables_fold_on_a_narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    text = done("backtest", "-", "--warmup", "35d", input=Path("load.csv").read_text()).stdout
    assert re.search(r"In band\n  rls +\d+%\n", text)


def test_analyze_tells_habit_from_noise():
    found = printed_json("analyze", "load.csv")
    assert found["energy_kwh"] == pytest.approx(LOAD.sum())
    assert found["periodicity"]["periods"][0]["hours"] == 24
    assert found["predictability"]["grade"] == "highly"
    noise = save("noise.csv", power_kw=np.random.default_rng(1).permutation(LOAD))
    assert "power_kw is hardly predictable." in printed("analyze", noise)


@pytest.mark.parametrize(
    ("step_s", "values"),
    [
        (3600, np.zeros(500)),
        (3600, np.full(500, 0.1)),
        (3600, -LOAD[:500]),
        (3600, LOAD[:500] * 1e13),
        (3600, np.r_[LOAD[:30], np.full(470, np.nan)]),
        (3600, np.where(HOURS % 5, np.nan, LOAD)[:500]),
        (900, LOAD[:3]),
        (5400, LOAD[:300]),
        (86400, LOAD[:40]),
    ],
    ids=["zero", "steady", "negative", "huge", "ended", "sparse", "tiny", "odd-step", "daily"],
)
def test_odd_series_get_an_answer_within_80_columns(step_s, values):
    file = save("odd.csv", step_s, **{"a_very_long_name_" * 5 + "kw": values})
    save("p.csv", price_eur_mwh=LOAD[:400] - 2)
    commands = [("analyze",)] + [("backtest", "--warmup", "7d")] * (len(values) > 3)
    for command in commands:
        arguments = (*command, file, "--prices", "p.csv")
        text = printed(*arguments, "--report", "r.html")
        assert max(map(len, text.splitlines())) <= 80
        assert "nan" not in text + Path("r.html").read_text()
        assert printed_json(*arguments)["verdict"]


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("--report load.csv", "would overwrite"),
        ("--report o.csv --output o.csv", "would overwrite"),
        ("--prices bare.csv --output bare.csv", "would overwrite"),
        ("--report gone/r.html", "cannot write"),
        ("--report .", "is a folder"),
        ("--against their_kw", "theirs_kw"),
        ("--against empty_kw", "is empty in the hours"),
        ("--against power_kw", "the series itself"),
        ("--prices bare.csv", "--price-unit"),
        ("--prices bare.csv --price-unit euros", "no unit such as"),
        ("--prices bare.csv --price-unit p/kWh --imbalance-prices short.csv", "both EUR and GBP"),
        ("--prices short.csv", "a whole day"),
        ("--prices load.csv", "price"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, arguments, told):
    save("bare.csv", price=LOAD)
    save("short.csv", price_eur_mwh=LOAD[: 48 if "--price-unit" in arguments else 5])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert told in refused("backtest", "load.csv", *DAILY, *arguments.split())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
