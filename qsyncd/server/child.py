"""What every worker process does: give up its privileges, take policies, and end with the daemon."""

import ctypes
import mmap
import os
import select
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from qsyncd.server import counters
from qsyncd.server.clients import ClientTable
from qsyncd.server.policy import Policy
from qsyncd.transport.poller import Poller

HEARTBEAT_S = 4.0
"""The longest that a worker waits, so that the daemon can tell an idle one from a hung one."""

_NOBODY = 65_534
_PR_SET_PDEATHSIG, _PR_SET_DUMPABLE, _PR_SET_NO_NEW_PRIVS = 1, 4, 38
_CAPABILITY_VERSION = 0x2008_0522


def confine() -> None:
    """Call this after all imports, as another user may be unable to read them."""
    libc = ctypes.CDLL(None)

    def prctl(option: int, value: int) -> None:
        libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))

    prctl(_PR_SET_NO_NEW_PRIVS, 1)
    if os.geteuid() == 0:
        with suppress(OSError):  # a container may have no other user
            os.setgroups([])
            os.setresgid(_NOBODY, _NOBODY, _NOBODY)
            os.setresuid(_NOBODY, _NOBODY, _NOBODY)
    if _has_capabilities():
        libc.capset((ctypes.c_uint32 * 2)(_CAPABILITY_VERSION, 0), (ctypes.c_uint32 * 6)())
    if _has_capabilities():
        sys.exit("qsyncd: a worker cannot drop its capabilities, and will not serve; allow the capset call")
    prctl(_PR_SET_DUMPABLE, 0)  # it holds keys
    prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # last, as a change of user clears it


def _has_capabilities() -> bool:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["CapPrm"], 16) != 0


class Child:
    """Its arguments are descriptors: the channel to the daemon, its table, and then its own."""

    def __init__(self) -> None:
        channel_fd, table_fd, *self.fds = map(int, sys.argv[1:])
        self.channel = socket.socket(fileno=channel_fd)
        self.table = ClientTable(memoryview(mmap.mmap(table_fd, 0)))
        self.poller = Poller()
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # `killall -HUP` means a reload

    def run(self, configure: Callable[[Policy], None], tend: Callable[[], float]) -> None:
        """`tend` runs before each wait, and returns the seconds until it is next needed."""
        confine()
        configure(self._next_policy())
        self.poller.watch(self.channel.fileno(), lambda events: configure(self._next_policy()), select.POLLIN)
        words = self.table.words
        while True:
            words[counters.HEARTBEATS] += 1
            self.poller.run_once(min(tend(), HEARTBEAT_S))

    def tell(self, message: bytes) -> None:
        with suppress(OSError):
            self.channel.send(message, socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)

    def _next_policy(self) -> Policy:
        """Each comes as a file in memory, so that the daemon never waits to send a long one."""
        try:
            (fd,) = socket.recv_fds(self.channel, 1, 1)[1]
        except (OSError, ValueError):
            sys.exit(0)  # the daemon is gone
        with os.fdopen(fd, "rb") as file:
            return Policy.decode(file.read())
