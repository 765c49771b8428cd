"""What the service can reach, as its own user and inside the unit's sandbox."""

import os
import pwd
import re
import stat
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import click

import qsyncd
from qsyncd.config.model import Config
from qsyncd.config.nts import NtsSettings
from qsyncd.config.refclock import SockSettings
from qsyncd.errors import ConfigError, QsyncdError
from qsyncd.host.bound_folder import bound_obstacle
from qsyncd.host.layout import (
    CONFIG_DIR,
    HIDDEN,
    PACKAGE_EXECUTABLE,
    RUNTIME_DIR,
    STATE_DIR,
    USER,
)
from qsyncd.host.openings import gpsd_sockets
from qsyncd.host.tree import TOP, Tree
from qsyncd.text import read_text

REINSTALL = (
    "install it for the whole system, with the system's Python: `sudo /usr/bin/python3 -m venv /opt/qsyncd "
    "&& sudo /opt/qsyncd/bin/pip install CLONE-OR-WHEEL && sudo /opt/qsyncd/bin/qsyncd install`"
)
_LOCAL_COMMANDS = (Path("/usr/local/sbin"), Path("/usr/local/bin"))
_WRITABLE = (STATE_DIR, RUNTIME_DIR)
_GPSD_PROFILE = Path("/etc/apparmor.d/usr.sbin.gpsd")
_GPSD_LOCAL_RULES = Path("/etc/apparmor.d/local/usr.sbin.gpsd")


def own_executable() -> Path:
    """The `qsyncd` command of this copy, not a link to it that might later lead elsewhere."""
    for path in (Path(sys.argv[0]), Path(sysconfig.get_path("scripts"), "qsyncd")):
        if path.name == "qsyncd" and path.is_file():
            return path.resolve()
    raise QsyncdError(f"this copy of qsyncd has no command for systemd to run; {REINSTALL}")


def own_parts(executable: Path) -> dict[str, Path]:
    """What must be within reach for this copy to run."""
    return {
        "the command": executable,
        "its interpreter": Path(sys.executable),
        "Python's library": Path(os.__file__),
        "the qsyncd package": Path(qsyncd.__file__),
        "its dependency": Path(click.__file__),
    }


def has_command(tree: Tree, name: str) -> bool:
    return any(tree.is_file(folder / name) for folder in (*_LOCAL_COMMANDS, PACKAGE_EXECUTABLE.parent))


def shadowing_copies(tree: Tree) -> Iterator[str]:
    """On a packaged host, the other copies that a shell finds first."""
    for path in (folder / "qsyncd" for folder in _LOCAL_COMMANDS):
        if tree.is_file(path) and not tree.find(path).samefile(tree.find(PACKAGE_EXECUTABLE)):
            yield (
                f"the service runs {PACKAGE_EXECUTABLE}, but shells find another copy first; "
                f"remove {path} and its virtual environment, and do not run its `uninstall`"
            )


def obstacle(tree: Tree, path: Path) -> str:
    """Why the service could not read `path`, or nothing if it could or the file is missing."""
    steps = list(tree.walk(path))
    if hidden := next((step for step in steps if step in HIDDEN), None):
        return f"the service's sandbox hides {hidden}"
    for step in steps:
        try:
            status = tree.entry(step).lstat()
        except OSError:
            break
        needed = stat.S_IXOTH if stat.S_ISDIR(status.st_mode) else stat.S_IROTH
        if step != TOP and not _granted(status) & needed:
            return f"the user {USER} may not read {step}"
    return ""


def foreign_owner(path: Path) -> str:
    """A folder or file on the way to `path` that another user than root owns, if there is one."""
    steps = filter(os.path.lexists, Tree().walk(path))
    return next((str(step) for step in steps if step.lstat().st_uid != 0), "")


def config_obstacles(tree: Tree, config: Config) -> Iterator[str]:
    """The paths of a configuration that the daemon, in the unit as it is shipped, or gpsd cannot use."""
    written = [config.daemon.state_dir, config.daemon.control_socket]
    written += [source.path for source in config.source if isinstance(source, SockSettings)]
    for path in map(Path, filter(None, written)):
        if not any(tree.find(path).resolve().is_relative_to(tree.find(d).resolve()) for d in _WRITABLE):
            yield (
                f"the service may not write {path}; use a path under {STATE_DIR} or {RUNTIME_DIR}, "
                "or add ReadWritePaths= with `systemctl edit qsyncd`"
            )
    if reason := bound_obstacle(tree, config):
        yield reason
    read = [source.ca_file for source in config.source if isinstance(source, NtsSettings)]
    for path in (CONFIG_DIR / name for name in [*read, *config.daemon.source_dirs] if name):
        if reason := obstacle(tree, path):
            yield f"the service cannot read {path}: {reason}; copy it to {CONFIG_DIR}, readable by all"
    if gpsd_sockets(config) and _apparmor_bars_gpsd(tree):
        yield (
            f"gpsd's AppArmor profile does not let it reach {RUNTIME_DIR}; add the line "
            f"`{RUNTIME_DIR}/chrony.*.sock rw,` to {_GPSD_LOCAL_RULES}, run "
            f"`sudo apparmor_parser -r {_GPSD_PROFILE}`, and restart gpsd"
        )


def _apparmor_bars_gpsd(tree: Tree) -> bool:
    """AppArmor checks where a link leads, and gpsd's profile allows only chronyd's own paths."""
    if not tree.is_file(_GPSD_PROFILE) or tree.exists(_GPSD_PROFILE.parent / "disable" / _GPSD_PROFILE.name):
        return False
    for path in (_GPSD_PROFILE, _GPSD_LOCAL_RULES):
        with suppress(ConfigError):
            if re.search(rf"(?m)^[^#\n]*run/{RUNTIME_DIR.name}/", read_text(tree.find(path))):
                return False
    return True


def _granted(status: os.stat_result) -> int:
    """The permission bits that apply to the service's user, in the place of those for others."""
    try:
        user = pwd.getpwnam(USER)
    except KeyError:
        return status.st_mode
    if status.st_uid == user.pw_uid:
        return status.st_mode >> 6
    return status.st_mode >> 3 if status.st_gid in os.getgrouplist(USER, user.pw_gid) else status.st_mode
