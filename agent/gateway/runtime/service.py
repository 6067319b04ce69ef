"""Runs the agent as a process, with its log on standard error, until a signal stops it."""

import logging
import sys
from pathlib import Path

from agent.common import heap
from agent.common.terminal import printable, stop_on_signal
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup, load_weather
from agent.gateway.runtime.agent import run


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def serve(config_path: Path) -> None:
    stopping = stop_on_signal()
    if sys.version_info >= (3, 12):
        logging.logAsyncioTasks = False  # Asking for the task would load asyncio.
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log = logging.getLogger("flexcast")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    config = read_config(config_path)
    setup, weather = load_setup(config), load_weather(config)
    heap.drop_docstrings()
    run(setup, weather, stopping)
