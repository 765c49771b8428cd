"""The process that answers NTP requests. Its own descriptors are the time segment and its sockets."""

import math
import select
import socket
import time
from functools import partial

from cryptography.hazmat.primitives import cmac  # noqa: F401 - for AES keys, while files can be read
from cryptography.hazmat.primitives.ciphers import algorithms  # noqa: F401

from qsyncd.server.admission import Admission
from qsyncd.server.child import Child
from qsyncd.server.messages import BATCH, Messages
from qsyncd.server.policy import Policy
from qsyncd.server.port import Port
from qsyncd.server.responder import Responder
from qsyncd.server.segment import SegmentReader
from qsyncd.server.timebase import Timebase

_GATHER_S = 0.0003
"""When requests come faster than they are answered singly, wait this long for a batch. The kernel has
timestamped them, so the wait costs no accuracy."""
_MAX_OWN_ADDRESSES = 256
"""As many as the daemon keeps."""


class NtpWorker:
    def __init__(self, child: Child) -> None:
        segment_fd, *socket_fds = child.fds
        self._child = child
        timebase = Timebase(SegmentReader(segment_fd))
        self._responder = Responder(child.table, timebase.precision)
        self._asked: set[bytes] = set()
        self._last_count = 0
        sockets = [socket.socket(fileno=fd) for fd in socket_fds]
        messages = {family: Messages(family) for family in {sock.family for sock in sockets}}
        for sock in sockets:
            port = Port(sock, messages[sock.family], self._responder, timebase, self._note_address)
            child.poller.watch(sock.fileno(), partial(self._serve, port))

    def configure(self, policy: Policy) -> None:
        responder = self._responder
        responder.configure(policy)
        self._admission = Admission(responder.table, responder.access, responder.limit)

    def _serve(self, port: Port, events: int) -> None:
        if events & select.POLLERR:
            port.sender.collect_departures()
        if events & select.POLLIN:
            if 1 < self._last_count < BATCH // 2:
                time.sleep(_GATHER_S)
            self._last_count = port.serve(self._admission)

    def _note_address(self, packed: bytes) -> None:
        """The daemon needs this host's addresses, to know its clients among its sources."""
        if packed not in self._asked and len(self._asked) < _MAX_OWN_ADDRESSES:
            self._asked.add(packed)
            self._child.tell(packed)


def main() -> None:
    child = Child()
    worker = NtpWorker(child)
    child.run(worker.configure, lambda: math.inf)


if __name__ == "__main__":
    main()
