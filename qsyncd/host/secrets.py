"""The service's copies of key files and certificates, which only root and the group qsyncd may read.

A copy is replaced only by a usable file, and it outlasts its original.
"""

import grp
import os
import re
import stat
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from qsyncd.config.copies import copy_path, secret_files, with_files
from qsyncd.config.files import DEFAULT_PATH, load_config
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError, describe
from qsyncd.host import layout
from qsyncd.host.layout import SERVICE, UNIT_DIR, Content, shipped, unit_text
from qsyncd.host.steps import Plan
from qsyncd.host.tree import Tree
from qsyncd.storage.key_file import load_keys
from qsyncd.text import MAX_FILE_BYTES

FOLDER = layout.CONFIG_DIR / "secrets"
DROP_IN = layout.DROP_IN_DIR / "secrets.conf"
WATCHERS = ("qsyncd-secrets.path", "qsyncd-secrets.timer")
COPIER = "qsyncd-secrets.service"
MODE = 0o640

KEYS = ("keys.file",)
CERTIFICATE = ("nts_server.certificate_file", "nts_server.private_key_file")
COOKIE_KEY = ("nts_server.cookie_key_file",)
"""The files of each of these are checked and replaced together."""

Group = tuple[str, ...]


def unit_files(tree: Tree, config: Config, executable: Path) -> dict[Path, Content]:
    files = originals(tree, config)
    if not files:
        return {}
    reloads = [line for line in unit_text(SERVICE, executable).split("\n") if line.startswith("ExecReload=")]
    text = unit_text(DROP_IN.name, executable) + "".join(f"{line}\n" for line in reloads)
    renewed = [place for name, path in files.items() if name not in KEYS for place in _watched(tree, path)]
    if not renewed:
        return {DROP_IN: Content(text)}
    # A unit cannot hold a backslash or a control character as it is, so such a file is left to the timer.
    paths = [p.replace("%", "%%") for p in dict.fromkeys(renewed) if p.isprintable() and "\\" not in p]
    watcher, timer = WATCHERS
    units = {timer: shipped(timer), COPIER: unit_text(COPIER, executable)}
    if paths:
        units[watcher] = shipped(watcher) + "".join(f"PathChanged={path}\n" for path in paths)
    text += f"\n[Unit]\nWants={' '.join(unit for unit in WATCHERS if unit in units)}\n"
    return {DROP_IN: Content(text)} | {UNIT_DIR / unit: Content(units[unit]) for unit in units}


def _watched(tree: Tree, path: Path) -> list[str]:
    """systemd reports a change of the file that a link leads to, but a new link only in its folder."""
    folders = [step.parent for step in tree.walk(path) if os.path.islink(tree.entry(step))]  # noqa: PTH114
    return [os.path.normpath(place) for place in (path, *folders)]


def originals(tree: Tree, config: Config) -> dict[str, Path]:
    """Not those in the service's own folders, where it could have root follow a link of its choice."""
    own = {layout.STATE_DIR, Path(config.daemon.state_dir), layout.RUNTIME_DIR, FOLDER}
    return {name: path for name, path in secret_files(config).items() if own.isdisjoint(tree.walk(path))}


def groups(config: Config) -> list[Group]:
    return [group for group in (KEYS, CERTIFICATE, COOKIE_KEY) if group[0] in secret_files(config)]


def plan_refresh(tree: Tree) -> Plan:
    """For `qsyncd install --secrets`."""
    plan = Plan(tree)
    plan.shortfalls += plan_copies(plan, load_config(tree.find(DEFAULT_PATH))).values()
    return plan


def plan_copies(plan: Plan, config: Config) -> dict[Group, str]:
    """Returns why any files were not copied."""
    tree, files, faults = plan.tree, originals(plan.tree, config), {}
    for group in groups(config):
        try:
            contents = read_group(tree, config, group)
            check(config, contents)
        except ConfigError as error:
            faults[group] = str(error)
            continue
        for name in filter(files.__contains__, group):
            copy = copy_path(FOLDER, files[name])
            if not is_current(tree, copy, contents[name]):
                plan.write_secret(copy, contents[name], MODE, _group_id(tree))
    wanted = {copy_path(FOLDER, path) for path in files.values()}
    plan_removal(plan, keep=wanted | {last for p in secret_files(config).values() for last in tree.walk(p)})
    return faults


def plan_removal(plan: Plan, keep: set[Path]) -> None:
    """A copy whose original has gone may be the only one, and stays."""
    for copy in _copies(plan.tree, FOLDER):
        if copy not in keep and plan.tree.is_file("/" / copy.relative_to(FOLDER)):
            plan.remove(copy)


def read_group(tree: Tree, config: Config, group: Group) -> dict[str, bytes]:
    """What the service is to use: each original, or its copy once the original has gone."""
    contents = {}
    for name in group:
        path = secret_files(config)[name]
        try:
            contents[name] = _read(tree, copy_path(FOLDER, path) if is_orphaned(tree, path) else path)
        except OSError as error:
            cure = "run this as root" if isinstance(error, PermissionError) else f"check {name}"
            raise ConfigError(f"cannot read {path}: {describe(error)}; {cure}") from error
    return contents


def is_orphaned(tree: Tree, original: Path) -> bool:
    try:
        tree.find(original).stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError) and tree.is_file(copy_path(FOLDER, original))
    return False


def is_current(tree: Tree, copy: Path, content: bytes) -> bool:
    with suppress(OSError, ConfigError):
        status = tree.find(copy).stat()
        shared = stat.S_IMODE(status.st_mode) == MODE and _group_id(tree) in (None, status.st_gid)
        return shared and _read(tree, copy) == content
    return False


def check(config: Config, contents: Mapping[str, bytes]) -> object:
    """Have the daemon's own reader load these very bytes, and return the result. Raise ConfigError."""
    # The TLS libraries are slow to load.
    from qsyncd.server.certificate import load_certificate
    from qsyncd.server.cookie_keys import read_cookie_key

    with ExitStack() as stack:
        files = {}
        for name, content in contents.items():
            file = stack.enter_context(os.fdopen(os.memfd_create(name), "wb", buffering=0))
            file.write(content)
            files[name] = Path(f"/proc/self/fd/{file.fileno()}")
        trial = with_files(config, files)
        try:
            if tuple(contents) == KEYS:
                return load_keys(trial)
            assert trial.nts_server
            if tuple(contents) == CERTIFICATE:
                return load_certificate(trial.nts_server)
            return read_cookie_key(files[COOKIE_KEY[0]])
        except ConfigError as error:
            names = {str(file): str(secret_files(config)[name]) for name, file in files.items()}
            raise ConfigError(re.sub(r"/proc/self/fd/\d+", lambda m: names[m[0]], str(error))) from None


def _read(tree: Tree, path: Path) -> bytes:
    # Opening a pipe must not block.
    with os.fdopen(os.open(tree.find(path), os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_FILE_BYTES:
            raise ConfigError(f"{path} is not a file of at most 1 MiB; check that it is the one you meant")
        return file.read(MAX_FILE_BYTES)


def _group_id(tree: Tree) -> int | None:
    """Until the group exists, a copy is root's alone. The unit comes back to it before the daemon starts."""
    with suppress(KeyError):
        return grp.getgrnam(layout.USER).gr_gid if tree.is_host else None
    return None


def _copies(tree: Tree, folder: Path) -> Iterator[Path]:
    for path in tree.children(folder):
        entry = tree.entry(path)
        yield from _copies(tree, path) if entry.is_dir() and not entry.is_symlink() else [path]
