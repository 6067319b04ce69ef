"""`flexcast convert` prints a user's file as clean CSV."""

import sys
from pathlib import Path

import click
import numpy as np

from agent.analyst.files.series import ColumnRequest, read_series, say_how_read
from agent.analyst.files.sheet import Hints, load_sheet
from agent.analyst.files.writing import BATCH_ROWS, csv_text, round_values, stamps
from agent.cli.common import FILE, json_option, print_json
from agent.cli.file_options import file_options
from agent.common.terminal import show_progress
from forecasting.core.arrays import to_plain
from forecasting.core.time import DAY_S, HOUR_S


@click.command("convert")
@click.argument("file", type=FILE)
@click.option("--column", help="The column, register or sensor.  [default: the import]")
@file_options
@json_option
def command(file: Path, column: str | None, hints: Hints, as_json: bool) -> None:
    """Print a portal's or logger's export as clean time,power_kw.

    FILE is CSV or other text, .xlsx, gzip, or - for standard input. Standard error says how it
    was read.
    """
    sheet = load_sheet(file, hints, [column] if column else ())
    reading = read_series(sheet, hints, ColumnRequest(column)).in_kw()
    del sheet
    series, spans = reading.at_own_step(), reading.spans
    step_s, values = series.step_s, series.values
    times = series.start_s + step_s * np.arange(len(values), dtype=float)
    is_daily = (spans.ends - spans.starts).min() >= DAY_S - HOUR_S
    if is_daily and spans.step_s and spans.step_s > step_s:
        step_s, times, values = spans.step_s, spans.starts, spans.values  # days differ in length
    offsets = reading.offsets(times, hints.zone)
    say_how_read(reading, series, hints.zone)
    if as_json:
        account = {k.replace(" ", "_"): v for k, v in reading.describe(series, hints.zone).items()}
        print_json(
            {
                "read": account | {"notes": reading.notes},
                "step_s": step_s,
                "energy_kwh": round(float(np.nansum(series.values)) * series.step_s / HOUR_S, 6),
                "time": stamps(times, offsets),
                "power_kw": to_plain(round_values(values)),
            }
        )
        return
    with show_progress("Writing") as show:
        for done, text in enumerate(csv_text(times, offsets, {"power_kw": values})):
            sys.stdout.write(text)
            show(done * BATCH_ROWS / len(times))
