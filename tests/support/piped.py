"""Commands in the test's own process, with a file on standard input and their notes kept."""

from click.testing import CliRunner

from agent.cli import cli


def run(*arguments, **options):
    return CliRunner().invoke(cli, [*map(str, arguments)], catch_exceptions=False, **options)


def done(*arguments, **options):
    result = run(*arguments, **options)
    assert result.exit_code == 0, result.stderr
    return result


def refused(*arguments, **options):
    """The one line with which a command turns a mistake down."""
    result = run(*arguments, **options)
    assert result.exit_code != 0, result.stderr
    assert result.stdout == ""
    (line,) = result.stderr.splitlines()
    assert "; " in line, "a cause, then a remedy"
    return line
