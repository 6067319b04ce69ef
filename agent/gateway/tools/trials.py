"""Tries devices and brokers once. What the running agent holds, it is asked to read."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import msgspec

from agent.common.errors import DeviceError, UserError
from agent.gateway.config.file import ConfigFile
from agent.gateway.config.setup import Setup
from agent.gateway.runtime.control import ReadReply, ReadRequest, ask
from agent.gateway.runtime.feeds import guest_session, read_feed
from agent.gateway.tools.findings import Finding
from drivers.device import Device, Reading
from drivers.poller import ERRAND_TIMEOUT_S
from drivers.reader import read, reader_for

MOST_AT_ONCE = 4  # the agent takes eight callers


def through_agent(data_dir: Path, request: ReadRequest) -> Reading | None:
    """None if no agent runs, or if it does not hold that link."""
    answer = ask(data_dir, request, ERRAND_TIMEOUT_S + 5)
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
                outcomes[name] = through_agent(setup.data_dir, request) or (
                    read(reader, device) if reader else read_feed(feeds[name])
                )
            except UserError as fault:
                outcomes[name] = fault
        if reader:
            reader.close()

    with ThreadPoolExecutor(MOST_AT_ONCE) as pool:
        list(pool.map(read_link, links.values()))
    return {name: outcomes[name] for name in setup.devices}


def try_brokers(setup: Setup) -> Iterator[Finding]:
    """Logs in, and publishes nothing."""
    if not setup.brokers:
        yield Finding("broker", "note", "there is none, so nothing is published", "add [mqtt]")
    for broker in setup.brokers:
        try:
            with closing(guest_session(broker)):
                yield Finding("broker", "ok", f"{broker} accepts the login")
        except UserError as fault:
            yield Finding("broker", "problem", fault.cause, fault.remedy)


def try_folder(data_dir: Path) -> Iterator[Finding]:
    nearest = next(each for each in (data_dir, *data_dir.parents) if os.path.lexists(each))
    if not (os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()):
        remedy = "run check as the agent's user, or choose another data_dir"
        yield Finding("store", "problem", f"this user cannot write to {data_dir}", remedy)
