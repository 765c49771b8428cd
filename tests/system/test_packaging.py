"""A new user's first minutes: installing outside the checkout, and `make` without root."""

import json
import os
import pwd
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.system.cache import CHECKOUT
from tests.system.image import wheel
from tests.system.processes import run

NOBODY = pwd.getpwnam("nobody")
pytestmark = pytest.mark.heavy

OUTER_OPTIONS = ("MAKEFLAGS", "MAKELEVEL", "MFLAGS", "PYTEST_ADDOPTS")
"""Those of the make and the pytest that run these tests, which a new user would not have."""


@pytest.fixture
def folder():
    """Unlike pytest's own temporary folders, this one can be given to another user."""
    with tempfile.TemporaryDirectory(prefix="qsyncd-") as name:
        yield Path(name)


def copy_of_checkout(folder):
    """A repository with the checkout's files as they are now, committed or not."""
    copy = folder / "checkout"
    listing = run("git", "-c", "safe.directory=*", "ls-files", "-zco", "--exclude-standard", cwd=CHECKOUT)
    for name in listing.stdout.split("\0"):
        if (CHECKOUT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, copy / name)
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Copy", cwd=copy)
    return copy


def make_as_nobody(folder):
    """A function that makes a target in a copy of the checkout and returns the output, and that copy."""
    copy = copy_of_checkout(folder)
    run("chown", "-R", f"{NOBODY.pw_uid}:{NOBODY.pw_gid}", folder)
    as_nobody = ["setpriv", f"--reuid={NOBODY.pw_uid}", f"--regid={NOBODY.pw_gid}", "--clear-groups"]
    # Root's own Python may lie in its home, so this takes the distribution's.
    environment = {**os.environ, "HOME": str(folder), "USER": "nobody", "LOGNAME": "nobody"}
    environment["PATH"] = "/usr/bin:/bin"
    for name in OUTER_OPTIONS:
        environment.pop(name, None)

    def make(target, **options):
        return run(*as_nobody, "make", target, cwd=copy, env=environment, timeout_s=1800, **options).stdout

    return make, copy


def wheel_file(folder):
    name, content = wheel()
    (folder / name).write_bytes(content)
    return folder / name


def git_url(folder):
    return f"git+{copy_of_checkout(folder).as_uri()}"


@pytest.mark.parametrize("package", [wheel_file, git_url])
def test_demo_works_when_installed_elsewhere(folder, namespace, package):
    run(sys.executable, "-m", "venv", folder / "venv")
    run(folder / "venv/bin/pip", "install", package(folder))
    shutil.rmtree(folder / "checkout", ignore_errors=True)

    qsyncd = folder / "venv/bin/qsyncd"
    summary = json.loads(namespace.run(qsyncd, "demo", "--duration", "15", "--json", cwd="/").stdout)
    assert summary["synchronized"]
    assert (
        json.loads(namespace.run(qsyncd, "simulate", "--json", cwd="/").stdout)["rms_error_seconds"] < 0.001
    )


def test_make_demo_and_make_test_need_no_root(folder):
    """`.ci/run` has no other run of the quick tests on the oldest Python, so this leaves none out."""
    make, _ = make_as_nobody(folder)
    demo = make("demo")
    assert "/metrics" in demo
    assert "synchronized" in demo
    assert " passed" in make("test")
