"""`flexcast export` writes the stored history, or forecasts for other programs."""

import sys
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

import click
import msgspec

from agent.analyst.files.writing import csv_text, open_output, round_values, stamps
from agent.analyst.files.zones import Zone
from agent.cli.common import FILE, config_option, json_option
from agent.common.errors import UserError
from agent.gateway.config.file import read_config
from agent.gateway.config.place import find_zone
from agent.gateway.store.history import open_history
from forecasting.core.arrays import to_plain
from forecasting.core.time import STEP_S


def _time(ctx: click.Context, param: click.Parameter, text: str | None) -> datetime | None:
    try:
        return None if text is None else datetime.fromisoformat(text)
    except ValueError:
        example = "2026-01-31 or 2026-01-31T07:00"
        raise click.BadParameter(f"{text!r} is not a time such as {example}") from None


@click.command("export")
@click.option(
    "--format",
    "format_name",
    type=click.Choice(["csv", "flexmeasures", "emhass"]),
    default="csv",
    show_default=True,
    help="The history as CSV, or the present forecasts for one of these programs.",
)
@click.option("--asset", metavar="NAME", help="For flexmeasures and emhass: only this asset.")
@click.option("--series", multiple=True, metavar="NAME", help="May be repeated.  [default: all]")
@click.option("--from", "start", metavar="TIME", callback=_time, help="The first date or time.")
@click.option("--to", "end", metavar="TIME", callback=_time, help="The first one left out.")
@click.option("--timezone", help="For the times given and written.  [default: the site's]")
@click.option("--output", type=FILE, metavar="FILE", help="[default: standard output]")
@config_option
@json_option
def command(
    format_name: str,
    asset: str | None,
    series: tuple[str, ...],
    start: datetime | None,
    end: datetime | None,
    timezone: str | None,
    output: Path | None,
    config_path: Path,
    as_json: bool,
) -> None:
    """Write the stored history as CSV, which `import` reads back. The agent may be running."""
    if asset if format_name == "csv" else (series or start or end or timezone):
        raise click.UsageError(
            "--series, --from, --to and --timezone go with --format csv, "
            "and --asset with the others"
        )
    config = read_config(config_path)
    if output and (
        output.resolve() == config_path.resolve() or _is_in_store(output, config.data_dir)
    ):
        raise UserError(f"--output would overwrite {output}", "choose another file")
    if format_name != "csv":
        from agent.gateway.integrations.exports import build_export
        from agent.gateway.runtime.persistence import load_snapshot

        _write(_json(build_export(format_name, config_path, asset, load_snapshot)), output)
        return
    zone = find_zone(timezone or config.site.timezone)
    period = (t.replace(tzinfo=t.tzinfo or zone).timestamp() if t else None for t in (start, end))
    with open_history(config.data_dir) as history:
        times, columns = history.table(series, *period)
    offsets = Zone(zone, times[0], times[-1]).offsets(times)
    if as_json:
        values = {name: to_plain(round_values(each)) for name, each in columns.items()}
        _write(_json({"step_s": STEP_S, "time": stamps(times, offsets), "series": values}), output)
    else:
        _write(csv_text(times, offsets, columns), output)


def _json(value: object) -> list[str]:
    return [msgspec.json.encode(value).decode(), "\n"]


def _write(texts: Iterable[str], output: Path | None) -> None:
    if output is None or str(output) == "-":
        sys.stdout.writelines(texts)
    else:
        with open_output(output, "--output") as file:
            file.writelines(texts)


def _is_in_store(path: Path, folder: Path) -> bool:
    """Return whether the path is a file of the store or one of its backups."""
    return (
        path.exists()
        and path.resolve().is_relative_to(folder.resolve())
        and ("flexcast.db" in path.name or path.parent.name == "backup")
    )
