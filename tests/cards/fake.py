"""A card on the loopback interface: real sockets, with a stand-in for the driver and its clock."""

import ctypes
import errno
import fcntl
import os
import socket
import struct
import time

from qsyncd.clock.host import raw_and_system, raw_ns
from qsyncd.transport import dispatcher
from qsyncd.transport.cards.filters import Filter
from qsyncd.transport.devices import phc

# As the kernel's headers give them.
SIOCETHTOOL, SIOCSHWTSTAMP, SIOCGHWTSTAMP, EXTENDED = 0x8946, 0x89B0, 0x89B1, 0xC4C03D09
SO_TIMESTAMPING, TX_HARDWARE, RX_HARDWARE = 37, 1, 4
TIMESTAMPS = struct.Struct("@6l")

RECEIVE_LATENCY_NS = 2_000
"""How long before the kernel the card sees a packet."""


def refuse(number):
    raise OSError(number, os.strerror(number))


class FakeCard:
    def __init__(self, monkeypatch):
        self.filters = [Filter.NONE, Filter.ALL]
        self.configuration = (0, 0, Filter.NONE)
        self.writes = []
        self.speed = 0
        self.has_clock = self.tells = self.permitted = self.readable = self.sends = self.receives = True
        self.late = False
        """A transmit timestamp waits for `release`."""
        self.lead_ns = 1_000_000 * 10**9
        self.timestamp_fault_ns = 0
        self.packet_info = None
        self.opened = 0
        self.sockets = []
        real_ioctl, real_open = fcntl.ioctl, dispatcher.open_endpoint

        def ioctl(descriptor, request, argument):
            if request >> 8 & 0xFF == ord("="):
                return self._read_clock(request, argument)
            if request in (SIOCETHTOOL, SIOCSHWTSTAMP, SIOCGHWTSTAMP) and argument.startswith(b"lo\0"):
                self._drive(request, struct.unpack_from("@P", argument, 16)[0])
                return argument
            return real_ioctl(descriptor, request, argument)

        monkeypatch.setattr(fcntl, "ioctl", ioctl)
        monkeypatch.setattr(phc, "_open", self._open)
        monkeypatch.setattr(dispatcher, "open_endpoint", lambda end: CardSocket(self, real_open(end)))

    def time_at(self, instant_ns):
        return instant_ns + instant_ns // 50_000 + self.lead_ns  # 20 ppm fast

    def _open(self, path):
        assert path == "/dev/ptp7"
        self.opened += 1
        return os.open("/dev/null", os.O_RDONLY) if self.readable else refuse(errno.EACCES)

    def _read_clock(self, request, buffer):
        if request != EXTENDED:
            refuse(errno.EOPNOTSUPP)
        count, now_ns = buffer[0], raw_ns()
        for index in range(count):
            at_ns = now_ns - 1000 * (count - 1 - index)
            for place, time_ns in enumerate((at_ns - 400, self.time_at(at_ns), at_ns + 400)):
                struct.pack_into("=qI", buffer, 16 * (1 + 3 * index + place), *divmod(time_ns, 10**9))

    def _drive(self, request, address):
        words = (ctypes.c_int32 * 11).from_address(address)
        if request == SIOCGHWTSTAMP:
            words[:3] = self.configuration if self.tells else refuse(errno.EOPNOTSUPP)
        elif request == SIOCSHWTSTAMP:
            self.configuration = tuple(words[:3]) if self.permitted else refuse(errno.EPERM)
            self.writes.append(self.configuration)
        elif words[0] == 1:
            words[3] = self.speed
        elif self.has_clock:
            words[1:4], words[7] = (0x5F, 7, 0b11), sum(1 << choice for choice in self.filters)


class CardSocket(socket.socket):
    """Adds the card's timestamps to the kernel's, as a driver does."""

    def __init__(self, card, sock):
        super().__init__(fileno=sock.detach())
        self._card, self._flags, self._queue, self._withheld = card, 0, [], []
        self._hide_next = False
        card.sockets.append(self)

    def setsockopt(self, level, name, value):
        if name == SO_TIMESTAMPING:
            self._flags = value
        super().setsockopt(level, name, value)

    def release(self):
        """Only a real entry in the error queue wakes poll(), so one is made and then hidden."""
        self._queue, self._withheld, self._hide_next = self._withheld, [], True
        super().send(b"wake")

    def recvmsg(self, size, room, flags=0):
        card = self._card
        if flags and self._queue and not self._hide_next:
            return b"", self._queue.pop(0), 0, None
        data, ancillary, status, sender = super().recvmsg(size, room, flags)
        if self._hide_next and flags:
            self._hide_next = False
            return self.recvmsg(size, room, flags)
        software = [TIMESTAMPS.unpack(d)[:2] for _, kind, d in ancillary if kind == SO_TIMESTAMPING]
        if software and flags and self._flags & TX_HARDWARE and card.configuration[1] and card.sends:
            (self._withheld if card.late else self._queue).append(self._stamped((0, 0), software[0], 0))
        elif software and not flags and self._flags & RX_HARDWARE and card.configuration[2] and card.receives:
            ancillary = self._stamped(software[0], software[0], -RECEIVE_LATENCY_NS)
            if card.packet_info:
                ancillary.append((socket.SOL_SOCKET, 58, struct.pack("=II8x", *card.packet_info)))
        return data, ancillary, status, sender

    def _stamped(self, software, seen, shift_ns):
        now_raw_ns, system_ns, _ = raw_and_system()
        at_ns = now_raw_ns - (system_ns - seen[0] * 10**9 - seen[1]) + shift_ns
        device = divmod(self._card.time_at(at_ns) + self._card.timestamp_fault_ns, 10**9)
        return [(socket.SOL_SOCKET, SO_TIMESTAMPING, TIMESTAMPS.pack(*software, 0, 0, *device))]


def wait_for_receive_timestamps():
    """The kernel turns them on a moment after the first socket asks."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPING, 0x18)
        sock.bind(("127.0.0.1", 0))
        for _ in range(1000):
            sock.sendto(b"?", sock.getsockname())
            if sock.recvmsg(1, 256)[1]:
                return
            time.sleep(0.005)
    raise AssertionError("the kernel gives no receive timestamps")
