import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def folder():
    """Unlike tmp_path, it is short enough for a socket's address."""
    with tempfile.TemporaryDirectory(prefix="qsyncd-") as name:
        yield Path(name)
