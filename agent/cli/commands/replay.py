import sys
from collections.abc import Iterator
from pathlib import Path

import click
import msgspec

from agent.cli.common import FILE, config_option, duration_s, say
from agent.config.file import read_config
from agent.config.site import load_site
from agent.files.table import Table, read_table
from agent.site.description import Site
from agent.site.messages import STEP_S
from agent.site.replay import Row, replay
from drivers.errors import Fault


@click.command("replay")
@click.argument("log", type=FILE, metavar="READINGS.csv")
@config_option
@click.option(
    "--every",
    default="15m",
    show_default=True,
    callback=duration_s,
    help="Time between forecasts and offers. Learning is not affected.",
)
@click.option("--json", "_json", is_flag=True, help="The output is JSON lines anyway.")
def command(log: Path, config_path: Path, every: int, _json: bool) -> None:
    """Run a log of readings through the pipeline, and print every message.

    The log has a time column, then one per series, such as boiler.power_kw. No store, device or
    broker is touched.
    """
    if every == 0 or every % STEP_S:
        raise click.BadParameter("it must be a multiple of 15m", param_hint="--every")
    site = load_site(read_config(config_path))
    series: dict[str, str] = {}

    def choose(names: list[str]) -> list[str]:
        series.update(_match(site, log, names))
        return list(series)

    table = read_table(log, choose, site.calendar.zone)
    _note_absent(site, set(series.values()))
    for message in replay(site, _rows(table, series), table.spacing_s, every):
        sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")


def _match(site: Site, log: Path, names: list[str]) -> dict[str, str]:
    """The series for each column that has one."""
    known = [asset.series(name) for asset in site.build_assets() for name in asset.reads]
    folded = {series.lower(): series for series in known} | {series: series for series in known}
    found = {
        name: series for name in names if (series := folded.get(name, folded.get(name.lower())))
    }
    if not found:
        raise Fault(f"{log} has no column of this site", f"name them such as {known[0]}")
    if unknown := [name for name in names if name not in found]:
        say(f"note: no asset reads these columns, so they are left out: {', '.join(unknown)}")
    return found


def _note_absent(site: Site, present: set[str]) -> None:
    for asset in site.build_assets():
        for group in asset.needs:
            if not present.intersection(map(asset.series, group)):
                say(f"note: the log lacks {asset.series(group[0])}, so {asset.name} will be stale")


def _rows(table: Table, series: dict[str, str]) -> Iterator[Row]:
    names = [series[column] for column in table.columns]
    for time_s, *cells in zip(table.times, *table.columns.values(), strict=True):
        values = [float(cell) if cell == cell else None for cell in cells]
        yield float(time_s), dict(zip(names, values, strict=True))
