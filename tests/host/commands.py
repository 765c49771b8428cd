"""Running commands in this process, and making the files that they read."""

import json

from click.testing import CliRunner

from qsyncd.cli import main


def qsyncd(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def report(*arguments, status=0):
    return json.loads(qsyncd(*arguments, "--json", status=status).stdout)


def put(root, name, text):
    path = root / str(name).lstrip("/")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path
