"""Carrying out the sources' requests, and collecting the events that follow from them."""

import os
import select
import socket
import threading
from collections import deque
from contextlib import suppress
from functools import partial

from qsyncd.daemon.datagram import Link, describe, request_stamps
from qsyncd.daemon.handlers import Host, answer, open_endpoint
from qsyncd.daemon.poller import Poller
from qsyncd.errors import QsyncdError
from qsyncd.sources.base import Answered, Ask, Event, Failed, Open, Request, Send


def _failure(channel: str, error: OSError | QsyncdError) -> Failed:
    return Failed(channel, describe(error) if isinstance(error, OSError) else str(error))


class Switchboard:
    def __init__(self, poller: Poller, host: Host) -> None:
        self.events: deque[tuple[int, Event]] = deque()
        """Each with the number of its source. Workers append to it too, which a deque allows."""
        self._poller = poller
        self._host = host
        self._links: dict[tuple[int, str], Link] = {}
        self._bell, self.bell_fd = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        """Writing to it wakes the loop."""
        poller.watch(self._bell, self._silence)
        # The kernel turns receive stamps on some time after the first socket asks, and off after the last
        # one closes. This idle socket keeps them on for the short-lived ones.
        self._keeper: socket.socket | None = None
        with suppress(OSError):
            self._keeper = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            request_stamps(self._keeper)

    def perform(self, source: int, request: Request) -> None:
        if isinstance(request, Send):
            if link := self._links.get((source, request.channel)):
                self.events.append((source, link.send(request.data, request.to)))
        elif isinstance(request, Ask):
            if request.query.blocks:
                self._start_worker(source, request)
            else:
                self._answer(source, request)
        else:
            self._close((source, request.channel))
            if isinstance(request, Open):
                self._open(source, request)

    def discard(self, source: int) -> None:
        for key in [key for key in self._links if key[0] == source]:
            self._close(key)

    def close(self) -> None:
        for key in list(self._links):
            self._close(key)
        if self._keeper:
            self._keeper.close()
        self._poller.forget(self._bell)
        bell_fd, self.bell_fd = self.bell_fd, -1  # for a worker that is still running
        os.close(bell_fd)
        os.close(self._bell)

    def _open(self, source: int, request: Open) -> None:
        try:
            link = Link(request.channel, open_endpoint(request.endpoint), self._host.clock)
        except (OSError, QsyncdError) as error:
            self.events.append((source, _failure(request.channel, error)))
            return
        self._links[source, request.channel] = link
        self._poller.watch(link.sock.fileno(), partial(self._ready, source, link))

    def _close(self, key: tuple[int, str]) -> None:
        if link := self._links.pop(key, None):
            self._poller.forget(link.sock.fileno())
            link.sock.close()

    def _ready(self, source: int, link: Link, events: int) -> None:
        """Read one datagram a turn, so that a flood cannot hold the loop."""
        stamps = list(link.send_stamps()) if events & select.POLLERR else []
        self.events.extend((source, stamp) for stamp in stamps)
        if (events & select.POLLIN or not stamps) and (event := link.receive()):
            self.events.append((source, event))

    def _answer(self, source: int, request: Ask) -> None:
        try:
            self.events.append((source, Answered(request.channel, answer(request.query, self._host))))
        except (OSError, QsyncdError) as error:
            self.events.append((source, _failure(request.channel, error)))

    def _start_worker(self, source: int, request: Ask) -> None:
        try:
            threading.Thread(target=self._work, args=(source, request), daemon=True).start()
        except RuntimeError:
            self.events.append((source, Failed(request.channel, "the limit on threads or memory is reached")))

    def _work(self, source: int, request: Ask) -> None:
        try:
            self._answer(source, request)
        except Exception as error:  # the source would otherwise wait for its answer for ever
            self.events.append((source, Failed(request.channel, f"internal error: {error!r}")))
        with suppress(OSError):
            os.write(self.bell_fd, b"\0")

    def _silence(self, events: int) -> None:
        with suppress(BlockingIOError):
            os.read(self._bell, 4096)
