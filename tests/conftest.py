import os

import pytest

from agent.demo.processes import find_mosquitto, free_port, local_broker

pytest.register_assert_rewrite("tests.support")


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
