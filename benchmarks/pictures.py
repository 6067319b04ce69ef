"""The manual's pictures: `python -m benchmarks.pictures [DATA]`. Needs the extra `bench`.

Without the folder of measured data, only the demo's picture is drawn.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

from agent.cli.screen import BLOCKS, WIDTH
from benchmarks.accuracy import own
from benchmarks.datasets import cases

DOCS = Path(__file__).parents[1] / "docs"
HOME, DAY = "lcl_MAC000010.csv", 280
TANK = "sim_ochre_electric_150l"


def draw_forecast(data: Path) -> None:
    (case,) = (each for each in cases(data, "load") if each.name == HOME)
    (trial,) = own(None, case, [DAY * case.per_day])
    hours = np.arange(len(trial.mean)) * 24 / case.per_day
    figure, axes = pyplot.subplots(figsize=(9, 3.2), layout="constrained")
    for low, label in ((0, "5% to 95%"), (1, "25% to 75%")):
        band = trial.quantiles[:, [low, -1 - low]].T
        axes.fill_between(hours, *band, color="C0", alpha=0.18 + 0.15 * low, lw=0, label=label)
    axes.plot(hours, trial.mean, "C0", label="forecast mean")
    axes.plot(hours, case.series.values[trial.origin :][: len(hours)], "k", lw=1, label="measured")
    axes.set(xlabel="hours ahead", ylabel="kW", xlim=(0, 48), xticks=range(0, 49, 6))
    figure.legend(ncols=4, frameon=False, loc="outside upper center")
    figure.savefig(DOCS / "forecast.png", dpi=100)


def draw_offer(data: Path) -> None:
    arguments = ["replay", "readings.csv", "--config", "site.toml", "--every", "27d"]
    command = [sys.executable, "-m", "flexcast", *arguments]
    lines = subprocess.check_output(command, cwd=data / "tanks" / TANK).splitlines()
    offer = [json.loads(line)["payload"] for line in lines if b"/flexibility/" in line][-1]
    hours, reduce = np.arange(192) / 4, offer["reduce"]
    at = int(np.argmax(reduce["firm_kw"][:96] * np.array(reduce["hold_s"][:96])))
    start, hold = hours[at], reduce["hold_s"][at] / 3600
    figure, (power, holds) = pyplot.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
    power.plot(hours, offer["baseline_kw"], "k", lw=1, label="baseline_kw")
    for key, alpha in (("power_kw", 0.25), ("firm_kw", 0.6)):
        label = f"reduce.{key} = {reduce[key][at]:.2f}"
        power.fill_between(
            [start, start + hold], reduce[key][at], color="C0", alpha=alpha, lw=0, label=label
        )
    for name, colour in (("reduce", "C0"), ("increase", "C3")):
        holds.plot(hours, np.array(offer[name]["hold_s"]) / 3600, colour, label=f"{name}.hold_s")
    holds.plot([start], [hold], "C0o", label=f"off at hour {start:g}, for {hold:.1f} h")
    power.set(ylabel="kW")
    holds.set(xlabel="hours ahead", ylabel="hours", xlim=(0, 48), xticks=range(0, 49, 6))
    for axes in (power, holds):
        axes.legend(ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.savefig(DOCS / "offer.png", dpi=100)


def draw_demo() -> None:
    """Draw the demo's story from its forecast on, cell by cell as a terminal shows it."""
    terminal = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": str(WIDTH)}
    with tempfile.TemporaryDirectory() as folder:  # The demo leaves its page there.
        command = [sys.executable, "-m", "flexcast", "demo"]
        output = subprocess.check_output(command, env=terminal, cwd=folder)
    story = list(Text.from_ansi(output.decode()).split())
    first = next(row for row, line in enumerate(story) if line.plain.startswith("3. "))
    lines = story[first:-2]
    figure, axes = pyplot.subplots(figsize=(9, 0.22 * (len(lines) + 2)), facecolor="#14161a")
    axes.set(position=(0, 0, 1, 1), xlim=(-2, WIDTH + 2), ylim=(-len(lines), 2))
    axes.axis("off")
    console = Console()
    for row, line in enumerate(lines):
        for column, cell in enumerate(line.plain):
            style = line.get_style_at_offset(console, column)
            ink = style.color.get_truecolor(MONOKAI).hex if style.color else "#e8e8e8"
            alpha = 0.65 if style.dim else 1
            if cell in BLOCKS:
                height = 0.85 * (BLOCKS.find(cell) + 1) / len(BLOCKS)
                axes.bar(column, height, 1.05, -row, align="edge", color=ink, alpha=alpha, lw=0)
            else:
                font = {"family": "monospace", "size": 12.5, "weight": 700 if style.bold else 400}
                axes.text(column, 0.25 - row, cell, font, color=ink, alpha=alpha)
    figure.savefig(DOCS / "demo.png", dpi=110)


if __name__ == "__main__":
    draw_demo()
    for data in map(Path, sys.argv[1:2]):
        draw_forecast(data)
        draw_offer(data)
