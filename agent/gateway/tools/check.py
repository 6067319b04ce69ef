"""Reads every device once for `flexcast check`, and finds the faults of the installation."""

import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from agent.common.errors import DeviceError, UserError
from agent.gateway.config.file import ConfigFile
from agent.gateway.config.setup import Setup
from agent.gateway.config.wiring import Wire, series_values
from agent.gateway.control.channel import ReadReply, ReadRequest, ask
from agent.gateway.pipeline.assets.base import Asset
from agent.gateway.pipeline.plausibility import NEGATIVE, SeriesCheck
from agent.gateway.runtime.feeds import NO_MESSAGE, open_temporary_session, read_feed
from drivers.device import Device, FeedLink, Reading, SerialLink, Values
from drivers.modbus.codec import better_order
from drivers.poller import READ_ONCE_TIMEOUT_S
from drivers.reader import read, reader_for

INVERSION_K = 5.0
TOLERANCE_KW = 0.1
MOST_AT_ONCE = 4  # The agent serves at most eight callers at once.
UNSTABLE_PORTS = ("/dev/ttyUSB", "/dev/ttyACM")


class Finding(Struct, frozen=True):
    subject: str
    state: Literal["ok", "note", "problem"]
    message: str
    remedy: str | None = None


def check_device(device: Device, outcome: Reading | UserError) -> Iterator[Finding]:
    name, profile = device.name, device.profile
    if isinstance(outcome, UserError):
        yield Finding(name, "problem", outcome.cause, outcome.remedy)
        return
    if isinstance(device.link, FeedLink) and not outcome.values:
        cause = f"within {device.timeout_s:g} s, {NO_MESSAGE[0]}"
        remedy = f"{NO_MESSAGE[1]}. If it reports rarely, check again while the agent runs"
        yield Finding(name, "problem", cause, remedy)
        return
    if better := better_order(profile, outcome.raw):
        order, corrected = better
        point, value = next(iter(corrected.items()))
        now = outcome.values.get(point)
        shown = "has no value" if now is None else f"reads {now:.10g}"
        message = f"wrong word order: {point} {shown}, but {value:.10g} with its words swapped"
        yield Finding(name, "problem", message, f'set word_order = "{order}" in [devices.{name}]')
    elif outcome.note:
        yield Finding(name, "problem", *outcome.note)
    elif all(value is None for value in outcome.values.values()):
        yield Finding(name, "problem", "it answers, but gives no value", "check the profile")
    else:
        yield Finding(name, "ok", f"{profile.name} at {device.address} answers")
    if isinstance(device.link, SerialLink) and device.link.path.startswith(UNSTABLE_PORTS):
        message = f"{device.link} may get another number when the adapter drops out"
        yield Finding(name, "note", message, "use its name in /dev/serial/by-id")
    if profile.caution:
        yield Finding(name, "note", f"{profile.name} needs a check by hand", profile.caution)
    if profile.modbus.one_client:
        message = "it serves one client only, so the agent can lock out its controller"
        remedy = "if another system uses it, put a Modbus proxy between"
        yield Finding(name, "note", message, remedy)


def check_assets(setup: Setup, outcomes: Mapping[str, Reading | UserError]) -> Iterator[Finding]:
    values: Values = {}
    latest = {name: each.values for name, each in outcomes.items() if isinstance(each, Reading)}
    for name, own in latest.items():
        values |= series_values(setup.wires, name, own, latest.get)
    assets = setup.site.build_assets()
    for asset in assets:
        advice = _meter_advice(asset, latest, setup)
        found = [*_missing(asset, values, setup, advice), *_implausible(asset, values, setup)]
        if advice and not any(each.remedy == advice[1] for each in found):
            found.append(Finding(asset.name, "note", *advice))
        found += _swapped_probes(asset, values)
        if asset.settings.kind == "grid" and not found:
            found += _imbalance(asset, assets, values, setup)
        is_read = all(any(asset.series(name) in values for name in group) for group in asset.needs)
        yield from found or [Finding(asset.name, "ok", "its readings are plausible")] * is_read


def _meter_advice(
    asset: Asset, latest: Mapping[str, Values], setup: Setup
) -> tuple[str, str] | None:
    """Return the advice to fit a meter, if the asset's power is to come from a device without."""
    for series in map(asset.series, ("power_kw", "energy_kwh")):
        if any(wire.series == series for wire in setup.wires):
            name = _wire(setup, series).device
            advice = name in latest and setup.devices[name].profile.meter_advice(latest[name])
            return (f"{name} gives {advice[0]}", advice[1]) if advice else None
    return None


def _missing(
    asset: Asset, values: Values, setup: Setup, meter_advice: tuple[str, str] | None
) -> Iterator[Finding]:
    for group in asset.needs:
        read = [series for series in map(asset.series, group) if series in values]
        if not read or any(values[series] is not None for series in read):
            continue
        if meter_advice and "power_kw" in group:
            yield Finding(asset.name, "problem", *meter_advice)
        else:
            wire = _wire(setup, read[0])
            message = f"{read[0]} has no value: {wire.device} gives none for {wire.point}"
            yield Finding(asset.name, "problem", message, "check the sensor, or name another point")


def _implausible(asset: Asset, values: Values, setup: Setup) -> Iterator[Finding]:
    for name, quantity in asset.reads.items():
        series = asset.series(name)
        value = values.get(series)
        if value is None or not (fault := SeriesCheck.of(name, quantity).take(0, value)):
            continue
        if fault is NEGATIVE:
            message = f"{series} reads {value:g}: its meter or clamp seems reversed"
            yield Finding(asset.name, "problem", message, _reversal_remedy(setup, series))
        else:
            message = f"{series} reads {value:.10g}, which {fault.message}"
            yield Finding(asset.name, "problem", message, fault.remedy)


def _swapped_probes(asset: Asset, values: Values) -> Iterator[Finding]:
    probes = [
        (name, value)
        for name in asset.reads
        if name.startswith("tank_") and (value := values.get(asset.series(name))) is not None
    ]
    for (lower, lower_c), (upper, upper_c) in pairwise(probes):
        if lower_c > upper_c + INVERSION_K:
            yield Finding(
                *(asset.name, "problem"),
                f"{lower} ({lower_c:g} °C) is warmer than {upper} ({upper_c:g} °C) above it: "
                "the probes seem swapped",
                f"swap them, or reassign them with points.{lower} and points.{upper}",
            )


def _imbalance(grid: Asset, assets: list[Asset], values: Values, setup: Setup) -> Iterator[Finding]:
    """Yield a finding if the powers imply that the rest of the home produces power."""
    powers = [(a, values.get(a.series("power_kw"))) for a in assets if a.load_sign]
    if any(kw is None and a.settings.kind in ("grid", "pv", "battery") for a, kw in powers):
        return
    grid_kw = values[grid.series("power_kw")] or 0.0
    rest_kw = sum(asset.load_sign * (kw or 0.0) for asset, kw in powers)
    # The margin grows with the powers, because they are not read at the same instant.
    if rest_kw >= -TOLERANCE_KW - 0.1 * abs(rest_kw - grid_kw):
        return
    if grid_kw < 0:
        message = f"it exports {-grid_kw:g} kW, more than the site makes: the clamp seems reversed"
        turn = _reversal_remedy(setup, grid.series("power_kw"))
        yield Finding(grid.name, "problem", message, f"{turn}; if there is PV, add it as an asset")
    else:
        message = f"it imports {grid_kw:g} kW, which is {-rest_kw:.2f} kW less than the assets take"
        remedy = (
            "check each clamp's direction; an asset with its own supply needs behind_meter = false"
        )
        yield Finding(grid.name, "note", message, remedy)


def _wire(setup: Setup, series: str) -> Wire:
    return next(wire for wire in setup.wires if wire.series == series)


def _reversal_remedy(setup: Setup, series: str) -> str:
    device = setup.devices[_wire(setup, series).device]
    change = "remove" if device.reversed else "set"
    return f"turn it round, or {change} reversed = true in [devices.{device.name}]"


def read_through_agent(data_dir: Path, request: ReadRequest) -> Reading | None:
    """Have the running agent read a device. Return None if no agent holds that link."""
    answer = ask(data_dir, request, READ_ONCE_TIMEOUT_S + 5)
    reply = msgspec.json.decode(answer, type=ReadReply) if answer else ReadReply()
    if reply.fault:
        raise DeviceError(*reply.fault)
    return reply.reading


def read_all(config: ConfigFile, setup: Setup) -> dict[str, Reading | UserError]:
    feeds = {feed.device.name: feed for feed in setup.feeds}
    links: dict[str, list[Device]] = {}
    for name, device in setup.devices.items():
        links.setdefault(name if name in feeds else device.link.identity, []).append(device)
    outcomes: dict[str, Reading | UserError] = {}

    def read_link(devices: list[Device]) -> None:
        reader = None if devices[0].name in feeds else reader_for(devices[0])
        for device in devices:
            name = device.name
            request = ReadRequest(config.tables.devices[name], str(config.folder), name)
            try:
                outcomes[name] = read_through_agent(setup.data_dir, request) or (
                    read(reader, device) if reader else read_feed(feeds[name])
                )
            except UserError as fault:
                outcomes[name] = fault
        if reader:
            reader.close()

    with ThreadPoolExecutor(MOST_AT_ONCE) as pool:
        list(pool.map(read_link, links.values()))
    return {name: outcomes[name] for name in setup.devices}


def check_brokers(setup: Setup) -> Iterator[Finding]:
    """Log in to each broker, without publishing anything."""
    if not (setup.brokers or setup.local_brokers):
        yield Finding("broker", "note", "there is none, so nothing is published", "add [mqtt]")
    for broker in (*setup.brokers, *setup.local_brokers):
        try:
            with closing(open_temporary_session(broker)):
                yield Finding("broker", "ok", f"{broker} accepts the login")
        except UserError as fault:
            yield Finding("broker", "problem", fault.cause, fault.remedy)


def check_data_folder(data_dir: Path) -> Iterator[Finding]:
    nearest = next(each for each in (data_dir, *data_dir.parents) if os.path.lexists(each))
    if not (os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()):
        remedy = "run check as the agent's user, or choose another data_dir"
        yield Finding("store", "problem", f"this user cannot write to {data_dir}", remedy)
