"""A channel whose packets the card timestamps too. Its events carry both timestamps."""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from qsyncd.address import Address
from qsyncd.clock.host import HostClock
from qsyncd.errors import QsyncdError
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import CardRequest, CardTimestamp, Event, Received, Traffic, Transmitted
from qsyncd.transport.cards.card import Card, Cards
from qsyncd.transport.cards.driver import RAW_HARDWARE, RX_HARDWARE, TX_HARDWARE
from qsyncd.transport.datagram import Ancillary, Link, request_timestamps
from qsyncd.transport.sockets import SO_TIMESTAMPING, TIMESPEC

OPT_PKTINFO, OPT_TX_SWHW = 1 << 13, 1 << 14
SCM_TIMESTAMPING_PKTINFO = 58
PKTINFO = struct.Struct("=II8x")
"""`struct scm_ts_pktinfo`: the interface that timestamped the frame, and its length without the checksum."""

_WAIT_S = 0.04
"""For a transmit timestamp. Most drivers take under 1 ms, but those that poll firmware take tens."""
_EARLY_NS = 5_000
"""How far the card's timestamp may seem to be on the wrong side of the kernel's, by the error of that."""
_LONGEST_RECEIPT_NS = 10_000_000
"""From the wire to the kernel's timestamp. Interrupt moderation holds a packet for well under this."""
_HEADER_BYTES = {socket.AF_INET: 14 + 20 + 8, socket.AF_INET6: 14 + 40 + 8}
_CHECKSUM_BYTES = 4
_DELAY_REQ = 1


def _device_time(ancillary: Ancillary) -> int | None:
    """The third member of `struct scm_timestamping`."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, SO_TIMESTAMPING) and len(data) >= 3 * TIMESPEC.size:
            seconds, nanoseconds = TIMESPEC.unpack_from(data, 2 * TIMESPEC.size)
            return int(seconds * SECOND_NS + nanoseconds) or None
    return None


def _packet_info(ancillary: Ancillary) -> tuple[int, int]:
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, SCM_TIMESTAMPING_PKTINFO) and len(data) >= PKTINFO.size:
            return PKTINFO.unpack_from(data)
    return 0, 0


class CardLink(Link):
    """Each send leads to exactly one more Transmitted, from `transmit_timestamps` or else `give_up`."""

    def __init__(
        self, channel: str, sock: socket.socket, clock: HostClock, cards: Cards, request: CardRequest
    ) -> None:
        super().__init__(channel, sock, clock)
        self._cards, self._request = cards, request
        self._local_host = "" if request.interface else sock.getsockname()[0]
        self._flags = 0
        self._software_ns: int | None = None
        self._missing = CardTimestamp()
        """What to report if no transmit timestamp comes from the card."""
        self._card = Card()
        self._prepare()

    def send(self, data: bytes, to: Address | None) -> Event:
        self._prepare()
        event = super().send(data, to)
        self.patience_s = _WAIT_S if isinstance(event, Transmitted) else 0.0
        self._software_ns = None
        card = self._card
        late = f"{card.interface} gives no transmit timestamp within {_WAIT_S * 1000:g} ms; see `ethtool -S`"
        unable = f"{card.interface} cannot timestamp what it sends; use another card"
        self._missing = CardTimestamp(problem=card.problem or (late if card.transmits else unable))
        return event

    def transmit_timestamps(self) -> Iterator[Event]:
        """The kernel's and the card's come apart, in either order, and perhaps from an earlier send."""
        found = None
        for ancillary in self._error_queue():
            if not self.patience_s:
                continue
            if (raw_ns := self._timestamp(ancillary)) is not None and raw_ns >= self._sent_ns:
                self._software_ns = raw_ns
            if (device_ns := _device_time(ancillary)) is not None:
                timestamp = self._place(device_ns)
                if timestamp.raw_ns is None:
                    self._missing = timestamp
                elif timestamp.raw_ns + timestamp.error_s * SECOND_NS + _EARLY_NS >= self._sent_ns:
                    found = timestamp
        if self.patience_s and (found or (self._software_ns is not None and not self._flags & TX_HARDWARE)):
            yield self._transmitted(found or self._missing)

    def give_up(self) -> Event:
        return self._transmitted(self._missing)

    def _transmitted(self, card: CardTimestamp) -> Transmitted:
        self.patience_s, raw_ns = 0.0, self._software_ns
        return Transmitted(self._channel, raw_ns or self._sent_ns, raw_ns is not None, card)

    def _received(self, data: bytes, ancillary: Ancillary, sender: object) -> Received:
        event = super()._received(data, ancillary, sender)
        if self._request.traffic is not Traffic.NTP and data[:1] and data[0] & 0x0F == _DELAY_REQ:
            return event  # another follower's, of which there may be thousands a second
        self._look_up(event.raw_ns)
        return event._replace(card=self._arrival(event, ancillary))

    def _arrival(self, event: Received, ancillary: Ancillary) -> CardTimestamp:
        card, device_ns, (index, frame_bytes) = self._card, _device_time(ancillary), _packet_info(ancillary)
        if card.tracker is None or device_ns is None:
            self._read_clock(event.raw_ns)
            missing = f"{card.interface} does not timestamp the packets that arrive; see `ethtool -S`"
            return CardTimestamp(problem=card.problem or missing)
        if index and not self._cards.shares_clock(card, index):
            return CardTimestamp(
                problem=f"packets arrive on another card than {card.interface}; check routes"
            )
        timestamp = self._place(device_ns)
        if timestamp.raw_ns is None:
            return timestamp
        earliest_ns = event.raw_ns - (_LONGEST_RECEIPT_NS if event.kernel_timestamp else SECOND_NS)
        if not earliest_ns <= timestamp.raw_ns <= event.raw_ns + timestamp.error_s * SECOND_NS + _EARLY_NS:
            return CardTimestamp(
                problem=f"the timestamps of {card.interface} contradict the kernel's; update its driver"
            )
        # A card timestamps the start of a frame. NTP wants its end, which keeps the path through a
        # store-and-forward switch symmetric when the links differ in speed.
        frame_bytes = frame_bytes or len(event.data) + _HEADER_BYTES.get(self.sock.family, 0)
        frame_ns = round(8 * (frame_bytes + _CHECKSUM_BYTES) * card.bit_time_ns)
        return timestamp._replace(raw_ns=timestamp.raw_ns + frame_ns)

    def _place(self, device_ns: int) -> CardTimestamp:
        try:
            return self._card.tracker.place(device_ns) if self._card.tracker else self._missing
        except QsyncdError as error:
            return CardTimestamp(problem=str(error))

    def _prepare(self) -> None:
        raw_ns = self._clock.read().raw_ns
        self._look_up(raw_ns)
        self._read_clock(raw_ns)

    def _read_clock(self, raw_ns: int) -> None:
        with suppress(QsyncdError):  # it is reported with the timestamp that it costs
            if self._card.tracker:
                self._card.tracker.prepare(raw_ns)

    def _look_up(self, raw_ns: int) -> None:
        """Many cards timestamp one outgoing packet at a time, so none is asked for that cannot be used."""
        card = self._card = self._cards.find(self._request, self._local_host, raw_ns)
        flags = RX_HARDWARE | RAW_HARDWARE | OPT_PKTINFO if card.tracker else 0
        flags |= TX_HARDWARE | OPT_TX_SWHW if card.transmits else 0
        if flags != self._flags:
            self._flags = flags
            request_timestamps(self.sock, flags)
