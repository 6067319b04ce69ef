"""`flexcast fleet` watches many sites, publishes their sum, and can take orders for it."""

import math
import os
from contextlib import ExitStack
from pathlib import Path

import click

from agent.aggregator.group import read_group
from agent.aggregator.market import STEP_KW, Market
from agent.aggregator.members import Members
from agent.aggregator.orders.link import open_orders
from agent.aggregator.pools import Pools
from agent.aggregator.service import Service
from agent.aggregator.sites import DURATIONS_S, MOST_KW, Sites
from agent.aggregator.summary import Summary
from agent.cli.common import FILE, duration_s, json_option, print_json
from agent.cli.pool_options import broker_options, zone_or_local
from agent.common import heap
from agent.common.contract.names import check_name
from agent.common.mqtt.settings import MqttSettings, build_brokers
from agent.common.terminal import say, stop_on_signal
from agent.gateway.config.place import find_calendar
from forecasting.core.time import DAY_S, STEP_S

MOST_DURATIONS = 8


def _durations(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> list[int]:
    found = sorted({duration_s(ctx, param, text) or 0 for text in texts})
    if len(found) > MOST_DURATIONS or any(each % STEP_S or not 0 < each <= DAY_S for each in found):
        raise click.BadParameter(f"give up to {MOST_DURATIONS}, in quarter hours from 15m to 24h")
    return found or list(DURATIONS_S)


def _block(ctx: click.Context, param: click.Parameter, text: str) -> int:
    length_s = duration_s(ctx, param, text)
    if not length_s or length_s % STEP_S or DAY_S % length_s:
        raise click.BadParameter("give whole quarter hours that divide a day, such as 30m or 4h")
    return length_s


def _usual_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(os.environ.get("STATE_DIRECTORY") or Path(state, "flexcast"))


@click.command("fleet")
@broker_options
@click.option("--once", is_flag=True, help="Sum the retained messages, and end.")
@click.option("--no-publish", is_flag=True, help="Only look: publish and save nothing.")
@click.option("--dispatch", is_flag=True, help="Take orders, and send the sites their activations.")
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
    "--block",
    "block_s",
    metavar="TIME",
    default="4h",
    show_default=True,
    callback=_block,
    help="The length of the market's blocks, from local midnight.",
)
@click.option(
    "--block-step-kw",
    "step_kw",
    type=click.FloatRange(0.001, 1e6),
    default=STEP_KW,
    show_default=True,
    help="A block's power is rounded down to a multiple of this.",
)
@click.option("--timezone", metavar="ZONE", help="The market's.  [default: this machine's]")
@click.option("--holidays", metavar="REGION", help="For the markets' baselines, such as GB-ENG.")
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
    help="For all that it keeps.  [default: $STATE_DIRECTORY, else ~/.local/state/flexcast]",
)
@json_option
def command(
    urls: tuple[str, ...],
    name: str,
    once: bool,
    no_publish: bool,
    dispatch: bool,
    group: Path | None,
    pools: tuple[str, ...],
    durations_s: list[int],
    block_s: int,
    step_kw: float,
    timezone: str | None,
    holidays: str | None,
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
    if dispatch and (once or no_publish or pools):
        raise click.UsageError("--dispatch does not go with --once, --no-publish or --pool")
    if math.isnan(step_kw):
        raise click.UsageError("--block-step-kw is not a number")
    market = Market(find_calendar(zone_or_local(timezone), holidays), block_s, step_kw)
    brokers = build_brokers(MqttSettings(list(urls), **login), Path())
    members: Members
    if pools:
        members = Pools(sorted(set(pools)), durations_s, max_kw)
    else:
        members = Sites(read_group(group) if group else (), durations_s, max_kw)

    def show(summary: Summary) -> None:
        if not as_json:
            from agent.cli import fleet_view

            return fleet_view.show(summary) if once else fleet_view.refresh(summary)
        for problem in summary.problems if once else ():
            say(f"{problem.message}; {problem.remedy}")
        return print_json(summary)

    heap.reuse_freed_arrays()
    with ExitStack() as stack:
        orders = None
        if dispatch and isinstance(members, Sites):
            orders = stack.enter_context(open_orders(name, members, market, data_dir))
        service = Service(
            name, members, brokers, data_dir, market, orders, publishes=not no_publish
        )
        if once:
            show(service.once())
        else:
            service.run(stop_on_signal(), show, say)
