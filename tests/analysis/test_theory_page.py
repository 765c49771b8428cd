"""The figures in docs/theory.md are those that the code gives."""

import doctest
import re
from pathlib import Path

from tests.analysis.commands import qsyncd

PAGE = Path(__file__).parents[2] / "docs" / "theory.md"


def test_the_prediction_is_the_commands_output():
    line, output = re.search(r"```console\n\$ qsyncd (.*?)\n(.*?)```", PAGE.read_text(), re.DOTALL).groups()
    assert qsyncd(line).stdout == output


def test_the_python_example():
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False)
    assert attempted
    assert not failed
