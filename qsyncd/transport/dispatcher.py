"""Carrying out the sources' requests, and collecting the events that follow from them."""

import os
import select
import socket
import threading
from collections import deque
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, cast

from qsyncd.errors import QsyncdError
from qsyncd.sources.base import Answered, Ask, Cause, Event, Failed, Open, Received, Request, Send, UdpPeer
from qsyncd.transport.datagram import Link, request_timestamps
from qsyncd.transport.handlers import HostResources, answer, open_endpoint
from qsyncd.transport.poller import Poller

if TYPE_CHECKING:
    from qsyncd.transport.cards.card import Cards
    from qsyncd.transport.cards.link import CardLink

_MOST_HELD = 64
"""Datagrams that wait for a transmit timestamp. More come in that time only in a flood."""


class Dispatcher:
    def __init__(self, poller: Poller, host: HostResources) -> None:
        self.events: deque[tuple[int, Event]] = deque()
        """Each with the number of its source. Workers append to it too, which a deque allows."""
        self._poller = poller
        self._host = host
        self._links: dict[tuple[int, str], Link] = {}
        self._fixed_ports: dict[tuple[int, str], UdpPeer] = {}
        """The open channels that have a source port, and so may have the same two ends as another."""
        self._cards: Cards | None = None
        self._held: dict[int, list[Event]] = {}
        """What has come for each source that awaits the card's transmit timestamp, which may be slower
        than the reply."""
        self._wakeup_reader, self.wakeup_fd = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        """Writing to it wakes the loop."""
        poller.watch(self._wakeup_reader, self._drain_wakeups)
        # The kernel turns receive timestamps on some time after the first socket asks, and off after the last
        # one closes. This idle socket keeps them on for the short-lived ones.
        self._timestamping_socket: socket.socket | None = None
        with suppress(OSError):
            self._timestamping_socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            request_timestamps(self._timestamping_socket)

    def perform(self, source: int, request: Request) -> None:
        if isinstance(request, Send):
            if link := self._links.get((source, request.channel)):
                self.events.append((source, link.send(request.data, request.to)))
                if link.patience_s:
                    self._held.setdefault(source, [])
                    self._poller.set_timer(link, link.patience_s, partial(self._give_up, source, link))
                elif source in self._held:
                    self._release(source, link)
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
        if self._cards:
            self._cards.close()
        if self._timestamping_socket:
            self._timestamping_socket.close()
        self._poller.forget(self._wakeup_reader)
        wakeup_fd, self.wakeup_fd = self.wakeup_fd, -1  # for a worker that is still running
        os.close(wakeup_fd)
        os.close(self._wakeup_reader)

    def _open(self, source: int, request: Open) -> None:
        try:
            link = self._link(request, open_endpoint(request.endpoint))
        except (OSError, QsyncdError) as error:
            self.events.append((source, Failed.of(request.channel, error)))
            return
        self._links[source, request.channel] = link
        if isinstance(request.endpoint, UdpPeer) and request.endpoint.source_port:
            self._fixed_ports[source, request.channel] = request.endpoint
        self._poller.watch(link.sock.fileno(), partial(self._ready, source, link))

    def _link(self, request: Open, sock: socket.socket) -> Link:
        if request.card is None:
            return Link(request.channel, sock, self._host.clock)
        from qsyncd.transport.cards.card import Cards
        from qsyncd.transport.cards.link import CardLink

        self._cards = self._cards or Cards(self._host.clock)
        return CardLink(request.channel, sock, self._host.clock, self._cards, request.card)

    def _close(self, key: tuple[int, str]) -> None:
        self._fixed_ports.pop(key, None)
        if link := self._links.pop(key, None):
            self._poller.forget(link.sock.fileno())
            link.sock.close()
            if link.patience_s:
                self._release(key[0], link)

    def _ready(self, source: int, link: Link, events: int) -> None:
        """Read one datagram a turn, so that a flood cannot hold the loop."""
        timestamps = list(link.transmit_timestamps()) if events & select.POLLERR else []
        self.events.extend((source, timestamp) for timestamp in timestamps)
        if timestamps and source in self._held:
            self._release(source, link)
        if (events & select.POLLIN or not timestamps) and (event := link.receive()):
            self._pass_on(source, event)
            if isinstance(event, Received):
                self._copy_to_twins(source, event)

    def _pass_on(self, source: int, event: Event) -> None:
        if (held := self._held.get(source)) is None:
            self.events.append((source, event))
        elif len(held) < _MOST_HELD:
            held.append(event)

    def _give_up(self, source: int, link: Link) -> None:
        self.events.append((source, cast("CardLink", link).give_up()))
        self._release(source, link)

    def _release(self, source: int, link: Link) -> None:
        """This link waits no longer, though another of the source's may."""
        self._poller.cancel_timer(link)
        if not any(other.patience_s for key, other in self._links.items() if key[0] == source):
            self.events.extend((source, event) for event in self._held.pop(source, ()))

    def _copy_to_twins(self, source: int, event: Received) -> None:
        """Of sockets with the same two ends, the kernel gives one all the replies."""
        ends = self._fixed_ports.get((source, event.channel))
        for (other, channel), endpoint in self._fixed_ports.items():
            if endpoint == ends and other != source:
                self._pass_on(other, event._replace(channel=channel))

    def _answer(self, source: int, request: Ask) -> None:
        try:
            self.events.append((source, Answered(request.channel, answer(request.query, self._host))))
        except (OSError, QsyncdError) as error:
            self.events.append((source, Failed.of(request.channel, error)))

    def _start_worker(self, source: int, request: Ask) -> None:
        try:
            threading.Thread(target=self._work, args=(source, request), daemon=True).start()
        except RuntimeError:
            self.events.append((source, Failed(request.channel, "the limit on threads or memory is reached")))

    def _work(self, source: int, request: Ask) -> None:
        try:
            self._answer(source, request)
        except Exception as error:  # the source would otherwise wait for its answer for ever
            # It may have reached a server, so it must not be retried at once.
            self.events.append((source, Failed(request.channel, f"internal error: {error!r}", Cause.REFUSED)))
        with suppress(OSError):
            os.write(self.wakeup_fd, b"\0")

    def _drain_wakeups(self, events: int) -> None:
        with suppress(BlockingIOError):
            os.read(self._wakeup_reader, 4096)
