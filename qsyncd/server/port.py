"""Serving one UDP socket: a few requests one by one, and many as a batch."""

import socket
from collections.abc import Callable

from qsyncd.server import counters
from qsyncd.server.admission import Admission
from qsyncd.server.batch import Batch
from qsyncd.server.messages import Messages
from qsyncd.server.responder import Responder
from qsyncd.server.sender import Sender
from qsyncd.server.timebase import Timebase

LEAST_BATCH = 12
"""numpy's fixed cost equals that of about this many requests taken one by one."""

_IDLE_NS = 1_000_000
"""After such a pause the caches may be cold, and there is time to spare."""


class Port:
    """`on_asked` is given the local addresses that clients use."""

    def __init__(
        self,
        sock: socket.socket,
        messages: Messages,
        responder: Responder,
        timebase: Timebase,
        on_asked: Callable[[bytes], None],
    ) -> None:
        self.sender = Sender(sock, messages, responder, timebase)
        self._batch = Batch(messages, responder, timebase, self.sender)
        self._messages, self._responder, self._timebase = messages, responder, timebase
        self._on_asked = on_asked
        self._served_ns = 0

    def serve(self, admission: Admission) -> int:
        """Answer the requests that are waiting, up to a batch, and return how many there were."""
        messages = self._messages
        if count := messages.receive(self.sender.fd):
            self._timebase.read(messages.arrived_ns(0))
            if count < LEAST_BATCH:
                self._serve_each(count)
            elif len(slots := self._batch.serve(count, admission)) and (
                asked := messages.asked(slots.item(0))
            ):
                self._on_asked(asked)
            self._served_ns = self._timebase.raw_ns
        return count

    def _serve_each(self, count: int) -> None:
        messages, timebase = self._messages, self._timebase
        idle = count == 1 and timebase.raw_ns - self._served_ns > _IDLE_NS
        for slot in range(count):
            if (asked := messages.asked(slot)) is None:
                self._responder.table.words[counters.DENIED] += 1
                continue
            receive = timebase.arrival(messages.arrived_ns(slot))
            request, address = messages.data(slot), messages.sender(slot)
            if reply := self._responder.respond(request, address, receive, timebase.moment, timebase.raw_ns):
                self.sender.send(slot, reply, idle=idle)
                self._on_asked(asked)
