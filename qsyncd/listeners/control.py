"""The control socket. A request is one line, and its reply one line of JSON.

Any user may ask for `status` and `history`. The rest are commands, for root and the daemon's own user.
"""

import json
import os
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from qsyncd.errors import ConfigError, QsyncdError, describe
from qsyncd.listeners.limits import Cached
from qsyncd.listeners.stream import Loan, Responder
from qsyncd.snapshot import Snapshot
from qsyncd.transport.sockets import remove_stale_socket

MAX_PATH_BYTES = 107


@dataclass(frozen=True)
class Outcome:
    """The reply to a command that the daemon took up."""

    step_seconds: float
    """What it added to the clock."""
    total_step_ns: int
    """The sum of all its steps since it started."""
    problem: str
    """Why it could not do as asked; empty if it could."""
    status: Snapshot


@dataclass(frozen=True)
class ClientTables:
    """The reply to `clients`: the daemon's raw clock, with the descriptors of the workers' tables."""

    raw_ns: int
    fds: list[int] = field(default_factory=list)


Commands = Mapping[str, Callable[[], object]]
NO_COMMANDS: Commands = {}
_REPORTS = ("status", "history")
"""The requests that change nothing."""


def control_responder(snapshot: Callable[[], Snapshot], commands: Commands = NO_COMMANDS) -> Responder:
    requests = {"status": snapshot, **commands}
    pages = {name: _page(requests[name]) for name in _REPORTS if name in requests}

    def respond(request: bytes, uid: int | None = None) -> bytes | Loan | None:
        line, newline, _ = request.partition(b"\n")
        if not newline:
            return None
        name = line.strip().lower().decode("latin-1")
        if name in pages:
            return pages[name]()
        if name not in commands:
            return _line({"error": f"a request is one of these lines: {', '.join(requests)}"})
        if uid not in (0, os.geteuid()):
            what = "the clients" if name == "clients" else f"a {name}"
            return _line({"error": f"only root and the daemon's own user may ask for {what}; use sudo"})
        reply = commands[name]()
        return (
            Loan(_line({"raw_ns": reply.raw_ns}), reply.fds)
            if isinstance(reply, ClientTables)
            else _line(reply)
        )

    return respond


def _page(report: Callable[[], object]) -> Cached[bytes]:
    return Cached(lambda: _line(report()))


def _line(reply: object) -> bytes:
    return json.dumps(reply, default=vars).encode() + b"\n"


@contextmanager
def control_listener(path: Path) -> Iterator[socket.socket]:
    """Listen at `path`, and remove the file afterwards."""
    if len(bytes(path)) > MAX_PATH_BYTES:
        raise ConfigError(
            f"the control socket's path {path} is over the kernel's limit of {MAX_PATH_BYTES} bytes; "
            "set a shorter daemon.control_socket"
        )
    with ExitStack() as stack:
        try:
            sock = stack.enter_context(socket.socket(socket.AF_UNIX))
            remove_stale_socket(path, "set daemon.control_socket")
            with _umask(0o022):
                path.parent.mkdir(parents=True, exist_ok=True)
            with _umask(0o111):  # unlike a chmod afterwards, this cannot be led astray by a link
                sock.bind(bytes(path))
            stack.callback(_remove, path, path.lstat())
            sock.listen()
        except OSError as error:
            raise QsyncdError(
                f"cannot make the control socket {path}: {describe(error)}; "
                "fix its folder, or set daemon.control_socket"
            ) from None
        yield sock


def _remove(path: Path, made: os.stat_result) -> None:
    with suppress(OSError):
        if os.path.samestat(path.lstat(), made):
            path.unlink()


@contextmanager
def _umask(mask: int) -> Iterator[None]:
    previous = os.umask(mask)
    try:
        yield
    finally:
        os.umask(previous)
