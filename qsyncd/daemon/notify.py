"""Telling systemd how the service is doing, as sd_notify(3) describes."""

import os
import socket
from contextlib import suppress


class Notifier:
    """Does nothing unless systemd asked for it."""

    def __init__(self) -> None:
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + path[1:] if path.startswith("@") else path
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        mine = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.feed_every_s = int(microseconds) / 3e6 if path and mine and microseconds.isdecimal() else None
        """How often to send WATCHDOG=1, or None if there is no watchdog."""

    def send(self, *assignments: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.sendto("\n".join(assignments).encode(), socket.MSG_DONTWAIT, self._address)
