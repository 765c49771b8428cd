"""Debian packages, from the mirrors that the host already uses."""

import functools
import os
import platform
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.system.processes import run


def release():
    return platform.freedesktop_os_release()["VERSION_CODENAME"]


@functools.cache
def _update_host():
    run("apt-get", "update")


def install(packages):
    """Install on the host those of `packages` that it lacks. Only for packages that start no service."""
    missing = [
        name
        for name in packages
        if run("dpkg-query", "-Wf", "${db:Status-Status}", name, check=False).stdout != "installed"
    ]
    if missing:
        _update_host()
        environment = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
        run("apt-get", "install", "--yes", "--no-install-recommends", *missing, env=environment)


def sources(suite=None):
    """The host's sources for its own release, or its mirror of another, as lines of a sources.list."""
    _update_host()
    listing = run("apt-get", "indextargets", "--format", "$(REPO_URI) $(CODENAME)", "Origin: Debian").stdout
    suites = (release(), f"{release()}-updates", f"{release()}-security")
    lines = {f"deb {line} main" for line in listing.splitlines() if line.split()[-1] in suites}
    assert lines, "the system tests need a Debian host, and apt lists no Debian source here"
    if suite in (None, release()):
        return sorted(lines)
    mirror = next(line.split()[1] for line in lines if line.split()[2] == release())
    return [f"deb {mirror} {suite} main"]


@contextmanager
def _private_apt(lines):
    """An apt-get command with lists of its own, so that no source is added to the host, and its folder."""
    with tempfile.TemporaryDirectory() as scratch:
        state = Path(scratch)
        for name in ("lists/partial", "archives/partial", "parts"):
            (state / name).mkdir(parents=True)
        (state / "sources.list").write_text("\n".join(lines) + "\n")
        apt = [
            "apt-get",
            *("-o", f"Dir::Etc::SourceList={state}/sources.list"),
            *("-o", f"Dir::Etc::SourceParts={state}/parts"),
            *("-o", f"Dir::State::Lists={state}/lists"),
            *("-o", f"Dir::Cache={state}"),
            *("-o", "Debug::NoLocking=true"),
        ]
        run(*apt, "update")
        yield apt, state


def download(package, folder, suite):
    with _private_apt(sources(suite)) as (apt, _):
        run(*apt, "download", package, cwd=folder)


def unpack(packages, folder, *, backports=False, suite=None):
    """Unpack packages, and the dependencies that the host lacks, without running any of their scripts.

    Installing a time daemon would start it and displace the host's own.
    """
    lines = sources(suite) + (sources(f"{release()}-backports") if backports else [])
    with _private_apt(lines) as (apt, state):
        target = ["--target-release", f"{release()}-backports"] if backports else []
        fetch = ["install", "--download-only", "--reinstall", "--no-install-recommends", "--yes"]
        run(*apt, *fetch, *target, *packages)
        for archive in sorted(state.glob("archives/*.deb")):
            run("dpkg", "-x", archive, folder)


def command(root, program, preload=None):
    """An unpacked program, on the C library that came with it if the host's is too old."""
    loader = next(root.glob("usr/lib/*-linux-gnu*/ld-linux*"), None)
    if loader:
        return [
            loader,
            "--library-path",
            loader.parent,
            *(["--preload", preload] if preload else []),
            root / program,
        ]
    return [*(["env", f"LD_PRELOAD={preload}"] if preload else []), root / program]
