"""The HTML reports, laid out by a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.support.piped import done
from tests.support.sites import write_series

COLUMN, RIVAL = "<img src=x onerror=alert(1)>&amp_kw", "<script>" + "long" * 20 + "_kw"
FILE = "<b>'meter\" & co.csv"
COMMANDS, WIDTHS = ("backtest", "analyze"), (360, 1200)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --dump-dom"
)
# Each report sits in a frame, since a headless window cannot be as narrow as a phone.
PROBE = """
const all = (root, query) => [...root.querySelectorAll(query)];
const box = each => each.getBoundingClientRect();
const collide = labels => labels.slice(1).some((each, n) => box(each).left < box(labels[n]).right);
onload = () => document.body.textContent = JSON.stringify(Object.fromEntries(
  all(document, "iframe").map(({name, contentDocument: page}) => [name, {
    title: page.title,
    text: page.body.innerText,
    parts: all(page, "main > [id]").map(each => each.id),
    foreign: all(page, "script, img, link, [src], [href]").length,
    overflow: Math.max(...all(page, "html, .scroll").map(n => n.scrollWidth - n.clientWidth)),
    colliding: all(page, ".plot").filter(plot => collide(all(plot, ".x"))).length,
    charts: all(page, "svg").map(svg => ({
      width: box(svg).width,
      drawn: Math.max(...all(svg, "path:not(.grid)").map(path => box(path).width)),
      spill: Math.max(...all(svg, ".line, .area").map(path => box(svg).top - box(path).top), 0),
    })),
    bands: all(page, "#forecasts .area").map(path => getComputedStyle(path).fill),
  }])));
"""


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """By command: the page, and the JSON of the same run."""
    folder, hours = tmp_path_factory.mktemp("reports"), np.arange(24 * 60)
    load = 2 + np.sin(hours * np.pi / 12) + np.random.default_rng(0).gamma(2, 0.2, len(hours))
    load[700:730] = np.nan
    file = write_series(folder / FILE, {COLUMN: load, RIVAL: np.roll(load, 24)}, 3600)
    prices = write_series(folder / "<i>.csv", {"price_eur_mwh": 40 + hours[:900] % 24}, 3600)
    extra = {"backtest": ("--warmup", "14d", "--against", RIVAL), "analyze": ()}
    found = {}
    for command in COMMANDS:
        page = folder / f"{command}.html"
        result = done(
            command, file, *extra[command], "--prices", prices, "--report", page, "--json"
        )
        found[command] = page.read_text(), json.loads(result.stdout)
    return found


@pytest.fixture(scope="module")
def seen(reports, tmp_path_factory):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not browser:
        pytest.skip("needs Chromium")
    folder = tmp_path_factory.mktemp("browser")
    frames = "".join(
        f'<iframe name="{command}{width}" width={width} srcdoc="{html.escape(page)}"></iframe>'
        for command, (page, _) in reports.items()
        for width in WIDTHS
    )
    probe = folder / "probe.html"
    probe.write_text(f"<!doctype html><meta charset=utf-8><script>{PROBE}</script>{frames}")
    flags = [*FLAGS.split(), f"--user-data-dir={folder / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium will not start as root otherwise
    result = subprocess.run(
        [browser, *flags, probe.as_uri()], capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    return json.loads(html.unescape(re.search("<body>(.*)</body>", result.stdout, re.S)[1]))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_report_refers_to_nothing_outside(reports, command):
    page, _ = reports[command]
    assert not re.search(r"https?:|url\(|@import|<script|<img|<i>\.", page)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_verdict_comes_first_and_names_stay_text(reports, seen, command):
    page, (_, facts) = seen[f"{command}1200"], reports[command]
    assert page["parts"][0] == "verdict"
    assert {"forecasts", "horizon", "calibration", "heat-map"} < set(page["parts"])
    assert all(sentence in page["text"] for sentence in facts["verdict"])
    assert page["title"].startswith(f"{COLUMN} in {FILE}")
    assert page["foreign"] == 0
    assert len(page["bands"]) == 6
    assert all(fill.startswith("rgb") for fill in page["bands"])


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("command", COMMANDS)
def test_every_chart_is_drawn_and_fits(seen, command, width):
    page = seen[f"{command}{width}"]
    assert (page["overflow"], page["colliding"]) == (0, 0)
    assert len(page["charts"]) >= 9
    for chart in page["charts"]:
        assert 200 < chart["width"] < width
        assert 0.8 < chart["drawn"] / chart["width"] < 1.05
        assert chart["spill"] < 5
