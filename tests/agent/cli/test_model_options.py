"""Choosing and setting up models on the command line."""

import json
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli import cli
from tests.support.models import household, installed
from tests.support.sites import MONDAY


def write(path, values, step_s=3600, start=MONDAY):
    times = (
        datetime.fromtimestamp(start + n * step_s, UTC).isoformat() for n in range(len(values))
    )
    path.write_text("time,power_kw\n" + "".join(map("{},{}\n".format, times, values)))
    return path


@pytest.fixture
def home(tmp_path):
    return write(tmp_path / "home.csv", np.arange(1.0, 29).repeat(24))


def run(*arguments):
    return CliRunner().invoke(cli, [str(each) for each in arguments], catch_exceptions=False)


def test_the_window_sets_how_far_back_a_model_looks(home):
    result = run("forecast", home, "--model", "persistence-days", "--window", "3d", "--json")
    assert json.loads(result.stdout)["mean"] == [27] * 48


def test_typical_day_forecasts_a_year_and_prints_its_choice(tmp_path):
    home = write(tmp_path / "daily.csv", household(400, 1), 86400)
    result = run("backtest", home, "--model", "typical-day", "--horizon", "365d", "--warmup", "35d")
    assert result.exit_code == 0
    assert "it averages" in result.output


def test_a_network_trains_on_another_homes_file(tmp_path):
    installed("ffnn")
    home = write(tmp_path / "new.csv", household(3, 24))
    other = write(tmp_path / "other.csv", household(30), 900, MONDAY - 30 * 86400)
    alone, helped = (
        json.loads(run("forecast", home, "--model", "ffnn", *more, "--json").stdout)["mean"]
        for more in ([], ["--train-on", other])
    )
    assert helped != alone
    assert np.argmax(helped) % 24 in (18, 19)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--model arx --horizon 15d", "14d at most for arx; shorten --horizon, or use typical-day"),
        ("--model typical-day --horizon 367d", "366d at most"),
        ("--window 7d", "--window is of no use to rls"),
        ("--model arx --window 36h", "whole days"),
        ("--model arx --window 0d", "whole days"),
        ("--model arx --train-on other.csv", "--train-on is of no use to arx"),
        ("--model ffnn --train-on HOME", "is the series itself"),
    ],
)
def test_a_wrong_option_gets_its_remedy(home, arguments, words):
    result = run(
        "forecast", home, *(home if each == "HOME" else each for each in arguments.split())
    )
    assert result.exit_code != 0
    assert words in result.stderr


@pytest.mark.parametrize(
    ("name", "library", "extra"), [("lstm", "torch", "networks"), ("svr", "sklearn.svm", "models")]
)
def test_a_missing_extra_gives_the_install_command(home, monkeypatch, name, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    for module in ("networks", "scikit_learn"):
        monkeypatch.delitem(sys.modules, f"forecasting.reference.{module}", raising=False)
    result = run("backtest", home, "--model", name, "--warmup", "7d")
    assert result.exit_code != 0
    assert f"pip install '.[{extra}]'" in result.stderr
