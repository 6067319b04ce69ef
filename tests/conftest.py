import os
import time
from pathlib import Path

import pytest

from agent.demo.processes import find_mosquitto, local_broker

pytest.register_assert_rewrite("tests.support")

from tests.support.ports import free_port  # noqa: E402
from tests.support.sites import TEST_START_S  # noqa: E402


@pytest.fixture(autouse=True)
def fixed_date(monkeypatch):
    """Start `time.time()` at the same moment in every test, and in the processes that it starts.

    So no test meets a holiday, a change of the clocks or the end of a quarter hour by chance.
    """
    shift_s = TEST_START_S - time.time_ns() / 1e9
    monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9 + shift_s)
    monkeypatch.setenv("FLEXCAST_TEST_SHIFT_S", str(shift_s))
    startup = Path(__file__).parent / "support" / "startup"
    monkeypatch.setenv("PYTHONPATH", str(startup), prepend=os.pathsep)


@pytest.fixture
def broker(tmp_path):
    """The port of a running broker: Mosquitto where it is installed, else amqtt."""
    port = free_port()
    with local_broker(tmp_path, port, find_mosquitto()):
        yield port


@pytest.fixture
def mosquitto():
    return find_mosquitto() or pytest.skip("needs Mosquitto; amqtt cannot stand in for this")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("FLEXCAST_TEST_ALL") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nWith FLEXCAST_TEST_ALL, no test may be skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    used = "Mosquitto" if find_mosquitto() else "amqtt, because Mosquitto is not installed"
    terminalreporter.write_line(f"Broker for the tests: {used}")
