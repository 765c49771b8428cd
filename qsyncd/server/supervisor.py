"""Starting a worker process, and starting it again if it dies or hangs. Nothing here waits for it."""

import ctypes
import ipaddress
import logging
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from qsyncd.errors import describe
from qsyncd.measurement import SECOND_NS
from qsyncd.server import counters
from qsyncd.server.clients import table_bytes
from qsyncd.server.policy import Policy
from qsyncd.server.segment import shared_memory
from qsyncd.transport.poller import Poller

_FIRST_PAUSE_NS, _LONGEST_PAUSE_NS = SECOND_NS // 10, 30 * SECOND_NS
"""The pause doubles while a worker keeps dying within the longest, so one that cannot start costs little."""
_HUNG_NS = 30 * SECOND_NS
"""Many heartbeats."""
_START_NS = 600 * SECOND_NS
"""The first heartbeat follows the imports, which a slow and busy machine can take minutes over."""
_LAST_WAIT_S = 1.0
"""A killed worker frees the port far sooner, unless it is stuck in the kernel."""
_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_CLEAR_ALL = 47, 4
_COUNTERS = struct.Struct(f"{counters.WORDS}Q")

log = logging.getLogger("qsyncd")


class Worker:
    """The daemon's side of one process. `on_asked` is given each local address that a client has used."""

    def __init__(
        self, module: str, fds: Sequence[int], clients: int, poller: Poller, on_asked: Callable[[str], None]
    ) -> None:
        self.table_fd = shared_memory("qsyncd-clients", table_bytes(clients))
        self.restarts = 0
        self.due_ns = 0
        """When `tend` is next needed, if sooner than usual."""
        self._module, self._fds, self._poller, self._on_asked = module, fds, poller, on_asked
        self._policy = Policy()
        self._told = False
        self._process: subprocess.Popen[bytes] | None = None
        self._channel: socket.socket | None = None
        self._started_ns = self._checked_ns = self._silent_ns = self._beats = self._beats_at_start = 0
        self._pause_ns = _FIRST_PAUSE_NS

    @property
    def running(self) -> bool:
        return self._channel is not None and self.totals()[counters.HEARTBEATS] != self._beats_at_start

    def totals(self) -> tuple[int, ...]:
        return _COUNTERS.unpack(os.pread(self.table_fd, _COUNTERS.size, 0))

    def configure(self, policy: Policy) -> None:
        if policy != self._policy:
            self._policy, self._told = policy, False

    def tend(self, raw_ns: int) -> None:
        if self._process and self._channel is None:
            self._bury(self._process, raw_ns)
        if self._process is None and raw_ns >= self.due_ns:
            self._start(raw_ns)
        if self._process and self._channel:
            self.due_ns = raw_ns + _HUNG_NS
            self._send_policy(self._channel)
            self._check_heartbeat(self._process, raw_ns)

    def close(self) -> None:
        self._hang_up()
        if self._process:
            self._process.kill()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_LAST_WAIT_S)
        os.close(self.table_fd)

    def _start(self, raw_ns: int) -> None:
        # The daemon keeps its capabilities, but hands none on.
        ctypes.CDLL(None).prctl(_PR_CAP_AMBIENT, *map(ctypes.c_ulong, (_PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0)))
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        environment.pop("NOTIFY_SOCKET", None)
        self._started_ns, self._checked_ns, self._silent_ns = raw_ns, raw_ns, 0
        self._beats = self._beats_at_start = self.totals()[counters.HEARTBEATS]
        try:
            self._channel, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            with theirs:
                fds = [theirs.fileno(), self.table_fd, *self._fds]
                command = [sys.executable, "-P", "-m", self._module, *map(str, fds)]
                # In a session of its own, so that Ctrl-C goes to the daemon alone.
                self._process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, pass_fds=fds, env=environment, start_new_session=True
                )
        except OSError as error:
            self._hang_up()
            self._retry_later(raw_ns, f"cannot start ({describe(error)})")
            return
        self._told = False
        self._channel.setblocking(False)
        self._poller.watch(self._channel.fileno(), self._listen)

    def _send_policy(self, channel: socket.socket) -> None:
        if not self._told:
            with suppress(OSError), os.fdopen(os.memfd_create("qsyncd-policy"), "w+b") as file:
                file.write(self._policy.encode())
                file.seek(0)
                socket.send_fds(channel, [b"P"], [file.fileno()])
                self._told = True

    def _check_heartbeat(self, process: subprocess.Popen[bytes], raw_ns: int) -> None:
        # If the whole machine was paused, the worker has had no time to show that it lives.
        self._silent_ns += min(raw_ns - self._checked_ns, _HUNG_NS // 4)
        self._checked_ns = raw_ns
        if (beats := self.totals()[counters.HEARTBEATS]) != self._beats:
            self._beats, self._silent_ns = beats, 0
        elif self._silent_ns > (_START_NS if beats == self._beats_at_start else _HUNG_NS):
            log.warning("a worker of the server has hung for %d s; ending it", self._silent_ns // SECOND_NS)
            self._silent_ns = 0
            process.kill()

    def _listen(self, events: int) -> None:
        try:
            message = self._channel.recv(16) if self._channel else b""
        except BlockingIOError:
            return
        except OSError:
            message = b""
        if len(message) in (4, 16):
            self._on_asked(str(ipaddress.ip_address(message)))
        else:
            self._hang_up()
            self.due_ns = 0

    def _hang_up(self) -> None:
        if self._channel:
            self._poller.forget(self._channel.fileno())
            self._channel.close()
            self._channel = None

    def _bury(self, process: subprocess.Popen[bytes], raw_ns: int) -> None:
        if (status := process.poll()) is None:
            if self.due_ns:  # it has had a moment to exit by itself
                process.kill()
            self.due_ns = raw_ns + _FIRST_PAUSE_NS
            return
        self._process = None
        self._retry_later(
            raw_ns, f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
        )

    def _retry_later(self, raw_ns: int, fate: str) -> None:
        steady = raw_ns - self._started_ns > _LONGEST_PAUSE_NS
        self._pause_ns = _FIRST_PAUSE_NS if steady else min(2 * self._pause_ns, _LONGEST_PAUSE_NS)
        self.due_ns = raw_ns + self._pause_ns
        self.restarts += 1
        log.warning("a worker of the server %s; starting another in %.1f s", fate, self._pause_ns / SECOND_NS)
