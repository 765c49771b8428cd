"""Fixtures for tests against real programs and a real kernel. docs/testing.md describes them."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.system.chrony import Chronyd
from tests.system.guest import Guest
from tests.system.network import Namespace, remove_abandoned

HERE = Path(__file__).parent
LOG_TAIL = 4000


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(HERE):
            item.add_marker(pytest.mark.system)
            if {"boot", "class_boot", "module_boot"} & set(item.fixturenames):
                item.add_marker(pytest.mark.guest)


@pytest.fixture(scope="session", autouse=True)
def _as_root():
    if os.geteuid() != 0:
        pytest.fail("the system tests need root: run `sudo make test-system`", pytrace=False)
    remove_abandoned()


def _namespaces():
    # Not pytest's tmp_path, whose long names overflow the 108 bytes of a Unix socket's address.
    with tempfile.TemporaryDirectory(prefix="qsyncd-") as folder, ExitStack() as stack:
        yield lambda: stack.enter_context(Namespace(folder))
        for log in sorted(Path(folder).glob("*.log")):  # pytest shows these when a test has failed
            print(f"--- {log.name}\n{log.read_text(errors='replace')[-LOG_TAIL:]}")


def _guests(namespace):
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Guest(namespace, *arguments, **options))


@pytest.fixture
def new_namespace():
    """A function that makes one more Namespace."""
    yield from _namespaces()


@pytest.fixture
def namespace(new_namespace):
    return new_namespace()


@pytest.fixture
def chronyd(namespace):
    """A server of this machine's time on port 123 of `namespace`."""
    return Chronyd(namespace)


@pytest.fixture
def boot(namespace):
    """A function that boots a Guest in `namespace`, with any further arguments of its own."""
    yield from _guests(namespace)


@pytest.fixture(scope="module")
def module_new_namespace():
    yield from _namespaces()


@pytest.fixture(scope="module")
def module_namespace(module_new_namespace):
    return module_new_namespace()


@pytest.fixture(scope="class")
def class_boot(module_namespace):
    yield from _guests(module_namespace)


@pytest.fixture(scope="module")
def module_boot(module_namespace):
    """`boot` for a guest that a module's tests share. Timed guests take turns: do not mix the two."""
    yield from _guests(module_namespace)
