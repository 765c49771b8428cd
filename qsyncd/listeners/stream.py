"""A server of one request and one reply a connection, which shares the control loop without holding it up.

Anyone may connect, so all that a client can cost has a limit: descriptors, memory, time and work.
Nothing here writes to the log.
"""

import math
import select
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from qsyncd.listeners.limits import Throttle
from qsyncd.transport.poller import Poller

MAX_CLIENTS = 32
"""Far more than real monitoring opens at once, and few of the usual 1,024 descriptors."""
MAX_REQUEST_BYTES = 8192
"""The usual limit of web servers on a request's headers."""
DEADLINE_S = 10.0
"""Prometheus's default scrape time-out."""
ACCEPTS_A_SECOND = 200
"""This holds a flood of clients to a small share of one core."""

_REST_AFTER_ERROR_S = 0.25
_SEND_BUFFER_BYTES = 1 << 16
_UCRED = struct.Struct("@iII")
"""`struct ucred`: pid, uid and gid."""


class Loan(NamedTuple):
    """A short reply on a Unix socket, with descriptors that the client gets copies of."""

    data: bytes
    fds: list[int]


class Responder(Protocol):
    def __call__(self, request: bytes, uid: int | None = None, /) -> bytes | Loan | None:
        """The reply to what has come so far, or None if the request is not complete.

        `uid` is the client's user, which is known only on a Unix socket.
        """


@dataclass(eq=False)
class _Client:
    sock: socket.socket
    uid: int | None
    deadline_s: float
    request: bytes = b""


def _peer_uid(sock: socket.socket) -> int | None:
    """The effective user of the process that connected, as the kernel recorded it then."""
    if sock.family != socket.AF_UNIX:
        return None
    uid: int = _UCRED.unpack(sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size))[1]
    return uid


class StreamServer:
    """Takes over a bound socket. Call `tend` before each wait of the poller."""

    def __init__(
        self,
        poller: Poller,
        listener: socket.socket,
        respond: Responder,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        self._poller = poller
        self._listener = listener
        self._respond = respond
        self._now_s = now_s
        self._clients: list[_Client] = []
        """Oldest first."""
        listener.setblocking(False)
        self._throttle = Throttle(poller, listener.fileno(), self._accept, ACCEPTS_A_SECOND, MAX_CLIENTS / 2)

    def tend(self) -> float:
        """Drop the clients that are overdue, and return the seconds until this is next needed."""
        now_s = self._now_s()
        while self._clients and self._clients[0].deadline_s <= now_s:
            self._drop(self._clients[0])
        deadline_s = self._clients[0].deadline_s if self._clients else math.inf
        return min(deadline_s - now_s, self._throttle.tend(now_s))

    def close(self) -> None:
        while self._clients:
            self._drop(self._clients[0])
        self._throttle.close()
        self._listener.close()

    def _accept(self, events: int) -> None:
        now_s = self._now_s()
        self._throttle.book(now_s)
        try:
            self._admit(self._listener.accept()[0], now_s)
        except (BlockingIOError, ConnectionError):
            pass
        except OSError:  # out of descriptors or memory: the listener stays readable, and would spin the loop
            self._throttle.rest_until(now_s + _REST_AFTER_ERROR_S)

    def _admit(self, sock: socket.socket, now_s: float) -> None:
        # Refusing the newcomer instead would let a few stalled clients lock everyone out.
        if len(self._clients) >= MAX_CLIENTS:
            self._drop(self._clients[0])
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        client = _Client(sock, _peer_uid(sock), now_s + DEADLINE_S)
        self._clients.append(client)
        self._poller.watch(sock.fileno(), partial(self._read, client))

    def _read(self, client: _Client, events: int) -> None:
        try:
            data = client.sock.recv(MAX_REQUEST_BYTES - len(client.request))
        except BlockingIOError:
            return
        except OSError:
            data = b""
        client.request += data
        reply = self._respond(client.request, client.uid) if data else None
        if isinstance(reply, Loan):
            with suppress(OSError):
                socket.send_fds(client.sock, [reply.data], reply.fds)
            self._drop(client)
        elif reply is not None:
            self._write(client, memoryview(reply), events)
        elif not data or len(client.request) >= MAX_REQUEST_BYTES:
            self._drop(client)

    def _write(self, client: _Client, rest: memoryview, events: int) -> None:
        try:
            rest = rest[client.sock.send(rest, socket.MSG_NOSIGNAL) :]
        except BlockingIOError:
            pass
        except OSError:
            rest = rest[:0]
        if rest:
            self._poller.watch(client.sock.fileno(), partial(self._write, client, rest), select.POLLOUT)
        else:
            self._drop(client)

    def _drop(self, client: _Client) -> None:
        self._clients.remove(client)
        self._poller.forget(client.sock.fileno())
        client.sock.close()
