"""Changes to a system, each of which can be described, made and taken back."""

import os
import shutil
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from qsyncd.errors import QsyncdError, describe
from qsyncd.host.layout import Content
from qsyncd.host.manager import run
from qsyncd.host.tree import Tree
from qsyncd.storage.files import write_atomically

_INTERRUPTIONS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Step(NamedTuple):
    action: str
    target: str
    do: Callable[[], object]
    undo: Callable[[], object] = lambda: None
    """It must be harmless after a `do` that failed half-way."""


@dataclass
class Plan:
    """Making a plan reads the system and changes nothing."""

    tree: Tree
    steps: list[Step] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    """Why the plan would fail on this host."""
    shortfalls: list[str] = field(default_factory=list)
    """What is wrong with the host once the plan has been carried out. The command then fails."""
    new_folders: list[Path] = field(default_factory=list)
    recover: Callable[[], str] = lambda: "every change was undone"
    """Called once a failure has been undone. It says how the host was left."""

    def will_exist(self, path: Path) -> bool:
        """Whether there is such a file or link after the steps so far."""
        actions = [step.action for step in self.steps if step.target == str(path)]
        return actions[-1] != "remove" if actions else self.tree.exists(path)

    def folder(self, path: Path) -> None:
        """Folders are made one by one, as root's umask might shut the service's user out."""
        for folder in (*reversed(path.parents[:-1]), path):
            entry = self.tree.find(folder)
            if folder not in self.new_folders and not entry.is_dir():
                self.new_folders.append(folder)
                self.steps.append(_make_folder(folder, entry))

    def write(self, path: Path, content: Content) -> None:
        self.folder(path.parent)
        entry = self.tree.entry(path)
        self._change("write", path, lambda: _write(entry, content.text.encode(), content.mode))

    def write_secret(self, path: Path, data: bytes, mode: int, group_id: int | None) -> None:
        self.folder(path.parent)
        entry = self.tree.entry(path)
        self._change("write", path, lambda: _write_secret(entry, data, mode, group_id))

    def link(self, path: Path, target: Path) -> None:
        if not self.will_exist(path):
            self.folder(path.parent)
            self._change("link", path, lambda: self.tree.entry(path).symlink_to(target))

    def remove(self, path: Path) -> None:
        self._change("remove", path, lambda: self.tree.entry(path).unlink(missing_ok=True))

    def remove_folder(self, path: Path) -> None:
        """With all that is in it, and for good."""
        entry = self.tree.entry(path)
        if entry.is_symlink():
            self.remove(path)
        elif entry.is_dir():
            self.steps.append(Step("remove", str(path), lambda: shutil.rmtree(entry)))

    def run(self, *command: str, undo: tuple[str, ...] = ()) -> None:
        self.steps.append(Step("run", " ".join(command), lambda: run(*command), lambda: undo and run(*undo)))

    def try_to_run(self, *command: str) -> None:
        """A command whose failure is worth a warning, and no more."""

        def attempt() -> None:
            try:
                run(*command)
            except QsyncdError as error:
                self.warnings.append(str(error))

        self.steps.append(Step("run", " ".join(command), attempt))

    def carry_out(self) -> None:
        """Take every step or, after a failure or a signal, none."""
        begun: list[Step] = []
        with _held_signals() as signals:
            try:
                for step in self.steps:
                    begun.append(step)
                    _take(step)
                    if signals:
                        raise QsyncdError("interrupted")
            except QsyncdError as failure:
                lines = [str(failure)]
                for step in reversed(begun):
                    try:
                        step.undo()
                    except (OSError, QsyncdError) as error:
                        lines.append(f"could not undo `{step.action} {step.target}`: {error}")
                raise QsyncdError("\n".join([*lines, self.recover()])) from None

    def _change(self, action: str, path: Path, do: Callable[[], object]) -> None:
        restorers = []

        def change() -> None:
            restorers.append(_restorer(self.tree.entry(path)))  # only now, as a path may change twice
            do()

        self.steps.append(Step(action, str(path), change, lambda: [restore() for restore in restorers]))


def _take(step: Step) -> None:
    try:
        step.do()
    except OSError as error:
        cure = "run this as root" if isinstance(error, PermissionError) else "fix that and try again"
        raise QsyncdError(f"cannot {step.action} {step.target}: {describe(error)}; {cure}") from None


def _write(entry: Path, data: bytes, mode: int) -> None:
    write_atomically(entry, data, mode)
    entry.chmod(mode)


def _write_secret(entry: Path, data: bytes, mode: int, group_id: int | None) -> None:
    """It has its group before it has its name, so that the daemon never finds it unreadable."""
    staged = entry.with_name(f".{entry.name}.{os.getpid()}")
    try:
        write_atomically(staged, data, 0o600)
        if group_id is not None:
            os.chown(staged, -1, group_id)
        staged.chmod(mode)
        staged.replace(entry)
    finally:
        staged.unlink(missing_ok=True)


def _make_folder(path: Path, entry: Path) -> Step:
    def make() -> None:
        entry.mkdir(exist_ok=True)
        entry.chmod(0o755)

    return Step("create", str(path), make, lambda: remove_if_empty(entry))


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _restorer(entry: Path) -> Callable[[], object]:
    """A function that makes a file or link again what it is now."""
    target = entry.readlink() if entry.is_symlink() else None
    file = (entry.read_bytes(), entry.stat().st_mode & 0o777) if entry.is_file() and not target else None

    def restore() -> None:
        if target:
            if not entry.is_symlink():
                entry.symlink_to(target)
        elif file:
            if not entry.is_file() or entry.read_bytes() != file[0]:
                _write(entry, *file)
        elif entry.is_symlink() or entry.is_file():
            entry.unlink()

    return restore


@contextmanager
def _held_signals() -> Iterator[list[int]]:
    """A lost SSH connection or a Ctrl-C must not leave the host half-way between two daemons."""
    caught: list[int] = []
    previous = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in _INTERRUPTIONS}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
