"""Asking a running daemon for its snapshot, and giving it commands."""

import json
import math
import socket
import struct
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from qsyncd.config.files import load_config, user_control_socket
from qsyncd.config.model import DaemonSettings
from qsyncd.config.ntp_server import MAX_WORKERS
from qsyncd.errors import ConfigError, QsyncdError
from qsyncd.history.records import Recent
from qsyncd.listeners.control import MAX_PATH_BYTES, ClientTables, Outcome
from qsyncd.snapshot import Snapshot
from qsyncd.text import duration, printable

TIMEOUT_S = 5.0
"""The daemon answers in milliseconds; this allows for a host that is swapping."""
MAX_REPLY_BYTES = 1 << 23
"""Over ten times the status of a daemon with the most sources."""

_SNAPSHOT = TypeAdapter(Snapshot)
_OUTCOME = TypeAdapter(Outcome)
_TIMEVAL = struct.Struct("@ll")
_STATUS_ONLY = "the only request is the line: status"
"""How qsyncd 0.1.0 refuses a command."""

_Reply = TypeVar("_Reply")


class NotRunningError(QsyncdError):
    """Nothing listens on the control socket."""


def socket_paths(given: Path | None = None) -> list[Path]:
    """Where to ask: `given` alone, or else the system's daemon and then this user's own."""
    if given is not None:
        if len(bytes(given)) > MAX_PATH_BYTES:
            raise ConfigError(f"{given} is over the limit of {MAX_PATH_BYTES} bytes for a socket's path")
        return [given]
    configured = usual = DaemonSettings().control_socket
    with suppress(ConfigError):  # the daemon outlives a bad edit, and the file may be for root's eyes only
        configured = load_config(None).daemon.control_socket or usual
    return list(dict.fromkeys([Path(configured), Path(usual), user_control_socket()]))


def fetch_snapshot(paths: Sequence[Path], timeout_s: float = TIMEOUT_S) -> Snapshot:
    """Ask the first daemon that listens. Raise NotRunningError if none does, or QsyncdError if it fails."""
    return _ask(paths, "status", _SNAPSHOT, timeout_s)[1]


def send_command(paths: Sequence[Path], command: str) -> tuple[Path, Outcome]:
    """Like `fetch_snapshot`. The path lets further requests go to the same daemon."""
    return _ask(paths, command, _OUTCOME, TIMEOUT_S)


def fetch_recent_history(paths: Sequence[Path]) -> Recent:
    """Like `fetch_snapshot`."""
    return _ask(paths, "history", TypeAdapter(Recent), TIMEOUT_S)[1]


def borrow_client_tables(paths: Sequence[Path]) -> tuple[int, list[int]]:
    """The daemon's raw clock, and descriptors for the caller to close."""
    fds: list[int] = []
    return _ask(paths, "clients", TypeAdapter(ClientTables), TIMEOUT_S, fds)[1].raw_ns, fds


def _ask(
    paths: Sequence[Path],
    request: str,
    model: TypeAdapter[_Reply],
    timeout_s: float,
    fds: list[int] | None = None,
) -> tuple[Path, _Reply]:
    for path in paths:
        try:
            reply = _exchange(path, request, time.monotonic() + timeout_s, fds)
            return path, model.validate_json(reply)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            continue
        except (TimeoutError, BlockingIOError):
            raise QsyncdError(
                f"the daemon at {path} did not answer within {duration(timeout_s)}; "
                "it may be stopped or overloaded: see `systemctl status qsyncd`"
            ) from None
        except PermissionError:
            raise QsyncdError(f"no permission to reach {path}; let all users enter its folders") from None
        except OSError as error:
            raise QsyncdError(
                f"cannot ask the daemon at {path}: {error.strerror or error}; check --socket and try again"
            ) from None
        except ValidationError:
            raise QsyncdError(_refusal(path, reply)) from None
    raise NotRunningError(
        f"no daemon is listening at {' or '.join(map(str, paths))}; "
        "start it (systemctl start qsyncd), or name its socket with --socket"
    )


def _refusal(path: Path, reply: bytes) -> str:
    try:
        error = TypeAdapter(dict[str, str]).validate_json(reply)["error"]
    except (ValidationError, KeyError):
        return (
            f"the answer from {path} is not this version's; check --socket, "
            "or restart the daemon if qsyncd was upgraded"
        )
    if error == _STATUS_ONLY:
        return f"the daemon at {path} is too old for this command; restart it (systemctl restart qsyncd)"
    return f"the daemon at {path} refused: {printable(error)}"


def to_json(snapshot: Snapshot) -> dict[str, Any]:
    """The snapshot in JSON's own types, with null for a number that is not finite."""
    table: dict[str, Any] = json.loads(_SNAPSHOT.dump_json(snapshot))
    return table


def _exchange(path: Path, request: str, deadline_s: float, fds: list[int] | None) -> bytes:
    """Descriptors that come with the reply are added to `fds`."""
    reply = bytearray()
    with socket.socket(socket.AF_UNIX) as sock:
        # With Python's own time-out, connect would fail at once if other callers fill the queue.
        limit = _TIMEVAL.pack(*divmod(math.ceil(_left_s(deadline_s) * 1e6), 1_000_000))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
        sock.connect(bytes(path))
        sock.sendall(f"{request}\n".encode())
        while len(reply) < MAX_REPLY_BYTES and not reply.endswith(b"\n"):
            sock.settimeout(_left_s(deadline_s))
            data, received, _, _ = socket.recv_fds(sock, 1 << 16, 0 if fds is None else MAX_WORKERS)
            if not data:
                raise ConnectionError("it hung up")
            if fds is not None:
                fds += received
            reply += data
    return bytes(reply)


def _left_s(deadline_s: float) -> float:
    if (left_s := deadline_s - time.monotonic()) <= 0:
        raise TimeoutError
    return left_s
