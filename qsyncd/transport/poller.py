"""Waiting on descriptors with poll(), which unlike epoll also works in network simulators."""

import math
import select
import time
from collections.abc import Callable

Handler = Callable[[int], None]
"""Called with the events that poll() reported."""


class Poller:
    def __init__(self) -> None:
        self._poll = select.poll()
        self._handlers: dict[int, Handler] = {}
        self._timers: dict[object, tuple[float, Callable[[], None]]] = {}
        self._waiting = False

    def watch(self, fd: int, handler: Handler, events: int = select.POLLIN) -> None:
        """Start watching, or replace the handler and the events."""
        self._poll.register(fd, events)
        self._handlers[fd] = handler

    def forget(self, fd: int) -> None:
        """Call this before closing the descriptor."""
        if self._handlers.pop(fd, None):
            self._poll.unregister(fd)

    def set_timer(self, key: object, delay_s: float, call: Callable[[], None]) -> None:
        """Call once after the delay, in place of any timer with the same key."""
        self._timers[key] = time.monotonic() + delay_s, call

    def cancel_timer(self, key: object) -> None:
        self._timers.pop(key, None)

    def interrupt(self) -> None:
        """End the wait from a signal handler. Python resumes poll() unless the handler raises."""
        if self._waiting:
            self._waiting = False
            raise InterruptedError

    def run_once(self, timeout_s: float) -> None:
        """Wait, and call each ready handler once. A handler must do a bounded amount of work."""
        if self._timers:
            timeout_s = min(timeout_s, min(due_s for due_s, _ in self._timers.values()) - time.monotonic())
        try:
            self._waiting = True
            ready = self._poll.poll(max(0, math.ceil(timeout_s * 1000)))
            self._waiting = False
        except InterruptedError:
            return
        for fd, events, handler in [(fd, events, self._handlers[fd]) for fd, events in ready]:
            # An earlier handler may have closed this descriptor, and its number may be in use again.
            if self._handlers.get(fd) is handler:
                handler(events)
        if self._timers:
            self._run_timers()

    def _run_timers(self) -> None:
        now_s = time.monotonic()
        for key, timer in list(self._timers.items()):
            if timer[0] <= now_s and self._timers.get(key) is timer:
                del self._timers[key]
                timer[1]()
