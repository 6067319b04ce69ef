"""Commands run inside the test's process, where starting another would add only time."""

from click.testing import CliRunner

from agent.cli import cli
from tests.support.commands import strict_json


def invoke(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def printed(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def printed_json(*arguments):
    return strict_json(printed(*arguments, "--json"))


def refused(*arguments):
    result = invoke(*arguments)
    assert (result.exit_code != 0, result.stdout) == (True, "")
    (line,) = result.stderr.splitlines()
    return line
