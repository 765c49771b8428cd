"""Running `qsyncd` in the test's own process."""

import json
import shlex

from click.testing import CliRunner

from qsyncd.cli import main


def qsyncd(line, *more):
    return CliRunner().invoke(main, [*shlex.split(line), *map(str, more)], catch_exceptions=False)


def report(line, *more):
    result = qsyncd(line, *more, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)
