"""`flexcast fleet` watches many sites and publishes their sum."""

import os
from pathlib import Path

import click

from agent.aggregator.group import read_group
from agent.aggregator.members import Members
from agent.aggregator.pools import Pools
from agent.aggregator.service import Service
from agent.aggregator.sites import DURATIONS_S, MOST_KW, Sites
from agent.aggregator.summary import Summary
from agent.cli.common import FILE, duration_s, json_option, print_json, stop_on_signal
from agent.common.contract.names import check_name
from agent.common.mqtt.settings import MqttSettings, build_brokers
from agent.common.terminal import say
from forecasting.core.time import DAY_S, STEP_S

MOST_DURATIONS = 8


def _durations(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    found = sorted({duration_s(ctx, param, text) or 0 for text in texts})
    if len(found) > MOST_DURATIONS or any(each % STEP_S or not 0 < each <= DAY_S for each in found):
        raise click.BadParameter(f"give up to {MOST_DURATIONS}, in quarter hours from 15m to 24h")
    return found or list(DURATIONS_S)


def _usual_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(os.environ.get("STATE_DIRECTORY") or Path(state, "flexcast"))


@click.command("fleet")
@click.option(
    "--broker",
    "urls",
    metavar="URL",
    required=True,
    multiple=True,
    help="mqtt://host:port or mqtts://host:port. Repeat it for each node of a cluster.",
)
@click.option("--name", default="all", show_default=True, help="The pool's name in its topics.")
@click.option("--once", is_flag=True, help="Sum the retained messages, and end.")
@click.option("--no-publish", is_flag=True, help="Only look: publish and save nothing.")
@click.option("--sites", "group", type=FILE, metavar="FILE", help="Only these: one id a line.")
@click.option(
    "--pool", "pools", metavar="NAME", multiple=True, help="Sum this pool, not sites. Repeatable."
)
@click.option(
    "--duration",
    "durations_s",
    metavar="TIME",
    multiple=True,
    callback=_durations,
    help="Of the firm power. Repeatable.  [default: 15m, 1h, 2h, 4h]",
)
@click.option(
    "--max-kw",
    type=click.IntRange(1, 100_000),
    default=int(MOST_KW),
    show_default=True,
    help="A site's payload with a larger power is rejected.",
)
@click.option(
    "--data-dir",
    type=FILE,
    metavar="FOLDER",
    default=_usual_folder,
    help="For what it learns.  [default: $STATE_DIRECTORY, else ~/.local/state/flexcast]",
)
@click.option("--username", help="For the broker.")
@click.option("--password-file", metavar="FILE", help="Holds the password.")
@click.option("--ca-file", metavar="FILE", help="The broker's authority.  [default: the system's]")
@click.option("--cert-file", metavar="FILE", help="A client certificate.")
@click.option("--key-file", metavar="FILE", help="Its key.")
@json_option
def command(
    urls: tuple[str, ...],
    name: str,
    once: bool,
    no_publish: bool,
    group: Path | None,
    pools: tuple[str, ...],
    durations_s: list[int],
    max_kw: int,
    data_dir: Path,
    as_json: bool,
    **login: str | None,
) -> None:
    """Watch many sites, and publish their sum as one pool."""
    for each in (name, *pools):
        check_name(each, "the pool's name", ("pool",))
    if pools and group:
        raise click.UsageError("--pool and --sites do not go together")
    if name in pools:
        raise click.UsageError(f"the pool {name} cannot sum itself: give it another --name")
    brokers = build_brokers(MqttSettings(list(urls), **login), Path())
    members: Members
    if pools:
        members = Pools(sorted(set(pools)), durations_s, max_kw)
    else:
        members = Sites(read_group(group) if group else (), durations_s, max_kw)
    service = Service(name, members, brokers, data_dir, publishes=not no_publish)

    def show(summary: Summary) -> None:
        if not as_json:
            from agent.cli import fleet_view

            return fleet_view.show(summary) if once else fleet_view.refresh(summary)
        for problem in summary.problems if once else ():
            say(f"{problem.message}; {problem.remedy}")
        return print_json(summary)

    if once:
        show(service.once())
    else:
        service.run(stop_on_signal(), show, say)
