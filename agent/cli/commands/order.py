"""`flexcast order` places an order with a pool, cancels it, or shows how it stands."""

from datetime import UTC, datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import get_args

import click

from agent.aggregator.orders.requests import IGNORED
from agent.aggregator.orders.trader import follow_order
from agent.cli.common import duration_s, json_option, print_json
from agent.cli.pool_options import broker_options, zone_or_local
from agent.common import clock
from agent.common.contract.names import check_name
from agent.common.contract.pool import MOST_ORDER_KW, BaselineMethod, Order, OrderCancellation
from agent.common.contract.site import Direction, moment
from agent.common.mqtt.settings import MqttSettings, build_brokers
from agent.common.terminal import stop_on_signal
from forecasting.core.time import DAY_S, STEP_S

POWER = click.FloatRange(0, MOST_ORDER_KW, min_open=True)


@click.command("order")
@click.argument("order_id", metavar="ID")
@click.option("--reduce", "reduce_kw", type=POWER, metavar="KW", help="Order this much less.")
@click.option("--increase", "increase_kw", type=POWER, metavar="KW", help="Order this much more.")
@click.option(
    "--start",
    metavar="TIME",
    help="Such as 17:00, 2027-01-04T17:00 or now.  [default: the next quarter hour]",
)
@click.option("--for", "length_s", metavar="TIME", callback=duration_s, help="Such as 15m or 4h.")
@click.option("--timezone", metavar="ZONE", help="Of --start.  [default: this machine's]")
@click.option(
    "--baseline",
    "baselines",
    type=click.Choice(get_args(BaselineMethod)),
    multiple=True,
    help="Settle against this too. Repeatable.",
)
@click.option("--cancel", is_flag=True, help="Call the order off.")
@click.option("--watch", is_flag=True, help="Show each change, until the order is over.")
@broker_options
@json_option
def command(
    order_id: str,
    reduce_kw: float | None,
    increase_kw: float | None,
    start: str | None,
    length_s: int | None,
    timezone: str | None,
    baselines: tuple[BaselineMethod, ...],
    cancel: bool,
    watch: bool,
    urls: tuple[str, ...],
    name: str,
    as_json: bool,
    **login: str | None,
) -> int:
    """Place an order with a pool, cancel it, or show how it stands."""
    check_name(order_id, "the order's id")
    check_name(name, "the pool's name", ("pool",))
    zone, power_kw = zone_or_local(timezone), reduce_kw or increase_kw
    request: Order | OrderCancellation | None = (
        OrderCancellation(order_id, True) if cancel else None
    )
    if sum(map(bool, (reduce_kw, increase_kw, cancel))) > 1:
        raise click.UsageError("give only one of --reduce, --increase and --cancel")
    if power_kw:
        if not length_s or length_s > DAY_S:
            raise click.UsageError("an order needs --for, of up to 24h")
        direction: Direction = "reduce" if reduce_kw else "increase"
        begins = _start(start, zone)
        ends, methods = begins + timedelta(seconds=length_s), tuple(dict.fromkeys(baselines))
        request = Order(order_id, direction, begins, ends, power_kw, methods)
    elif start or length_s or baselines:
        raise click.UsageError("an order needs --reduce or --increase")
    brokers = build_brokers(MqttSettings(list(urls), **login), Path())
    for status in follow_order(brokers, name, order_id, request, stop_on_signal()):
        if as_json:
            print_json(status)
        else:
            from agent.cli import order_view

            order_view.show(status, zone)
        if not watch or status.final or status.state == "settled":
            is_ignored = request and (status.reason or "").startswith(IGNORED)
            return int(status.state == "refused" or bool(is_ignored))
    return 0


def _start(text: str | None, zone: tzinfo) -> datetime:
    """Return a time in UTC. A time of day means the next time that the clock shows it."""
    now_s = clock.wall()
    if text is None or text == "now":
        return moment(now_s if text else now_s - now_s % STEP_S + STEP_S)
    try:
        if len(text) > len("17:00:00"):
            local = datetime.fromisoformat(text)
        else:
            now, clock_time = moment(now_s).astimezone(zone), time.fromisoformat(text.zfill(5))
            local = datetime.combine(now.date() + timedelta(clock_time < now.time()), clock_time)
        local = local.replace(tzinfo=local.tzinfo or zone)
        if local.utcoffset() != local.replace(fold=1).utcoffset():
            raise click.UsageError(f"the clocks change at {text}: give it with its offset")
        if not 1970 < local.year < 3000:
            raise ValueError
    except ValueError:
        raise click.UsageError(f"{text!r} is no time such as 17:00 or 2027-01-04T17:00") from None
    return local.astimezone(UTC)
