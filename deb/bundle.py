"""qsyncd and its Python dependencies in one folder, which every supported Python can import from.

Neither Debian 12 nor 13 has all of the dependencies in new enough versions.
"""

import platform
import sys
from pathlib import Path
from zipfile import ZipFile

from deb.programs import run, strip_command

PYTHON_MINORS = range(11, 14)
"""From Debian 12's Python to Debian 13's, so that the package outlasts the upgrade between them."""
GLIBC_MINOR = 36
"""Debian 12's."""

_OLDEST_GLIBC_MINOR = 5
"""That of the first manylinux."""
_UNUSED = ("markdown_it_py", "mdurl", "pygments")
"""rich needs them only for Markdown and source code, and they would double what an install has to compile."""
_FROM_DEBIAN = ("numpy",)
"""Its wheels need a newer processor than many virtual machines show, and would break Debian's matplotlib."""


def bundle(checkout: Path, folder: Path, scratch: Path) -> None:
    wheels, tools = scratch / "wheels", scratch / "tools"
    _pip("wheel", "--no-deps", "--wheel-dir", wheels, checkout)
    _download(PYTHON_MINORS[0], wheels, *wheels.iterdir())
    for wheel in list(wheels.iterdir()):
        if wheel.name.split("-")[0].lower() in (*_UNUSED, *_FROM_DEBIAN):
            wheel.unlink()
    # An extension module's name holds the version of its Python, so those of all versions fit side by side.
    names = [wheel.name.split("-") for wheel in wheels.iterdir()]
    if bound := [f"{name}=={version}" for name, version, *_, abi, _ in names if abi not in ("none", "abi3")]:
        for minor in PYTHON_MINORS[1:]:
            _download(minor, wheels, "--no-deps", *bound)
    for wheel in sorted(wheels.iterdir()):
        with ZipFile(wheel) as archive:
            archive.extractall(folder)
    tools.mkdir()
    run(*strip_command(tools), "--strip-unneeded", "--remove-section=.comment", *folder.rglob("*.so"))


def _download(minor: int, folder: Path, *arguments: str | Path) -> None:
    """For Debian 12's C library, whatever this host has."""
    tags = [f"manylinux_2_{glibc}" for glibc in range(GLIBC_MINOR, _OLDEST_GLIBC_MINOR - 1, -1)]
    platforms = [f"--platform={tag}_{platform.machine()}" for tag in (*tags, "manylinux2014")]
    _pip(
        "download", "--only-binary=:all:", f"--python-version=3.{minor}", *platforms, "-d", folder, *arguments
    )


def _pip(*arguments: str | Path) -> None:
    run(sys.executable, "-m", "pip", "--quiet", *arguments)
