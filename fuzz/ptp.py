"""What the PTP, PHC and sock sources receive, through their codecs, the filter, the selection and the servo.

The input is a series of records: a byte that picks an honest message and its channel, a byte of delay,
a byte of length, and that many bytes to XOR onto the message. So small inputs reach what lies behind
the checks of identity and sequence. The whole input also goes to each channel as it is.
"""

import math
from collections import deque
from contextlib import suppress
from random import Random

from qsyncd.address import Address
from qsyncd.clock.protocol import MAX_RATE, Reading, Setting
from qsyncd.config.model import Config
from qsyncd.engine.actions import Io, Notice, SavedState, SetRate, Step
from qsyncd.engine.core import Engine
from qsyncd.engine.report import take_snapshot
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Answered, Ask, Received, Send, ToRaw, Transmitted
from qsyncd.sources.devices import Method, PhcReading, ReadPhc
from qsyncd.sources.ptp import messages
from qsyncd.sources.ptp.management import LAYOUTS, MANAGEMENT_TLV, PREAMBLE, RESPONSE, DataSet
from qsyncd.sources.ptp.masters import MAX_MASTERS
from qsyncd.sources.ptp.messages import Announcement, DroppedError, Kind, Message, encode_timestamp
from qsyncd.sources.sock import Sample

_CONFIG = Config(
    source=[
        {"kind": "ptp", "interface": "eth0"},
        {"kind": "phc", "device": "/dev/ptp0", "ptp4l_socket": "/run/ptp4l"},
        {"kind": "sock", "path": "/run/gps.sock"},
    ]
)
_CHANNELS = [(0, "event"), (0, "general"), (0, "udpv6"), (0, "l2"), (1, "ptp4l"), (2, "sock")]
EPOCH_NS = 1_814_399_990 * SECOND_NS  # ten seconds before the end of a June
MASTER = b"masterid\x00\x01"
_TAI = messages.PTP_TIMESCALE | messages.UTC_OFFSET_VALID
_ANNOUNCE, _ONE_STEP, _TWO_STEP, _FOLLOW_UP, _DELAY_RESP, _SAMPLE, _MANAGEMENT = range(7)
_DATA_SETS = {
    DataSet.CURRENT: (1, 0, 0),
    DataSet.PARENT: (6, 0x21, MASTER[:8]),
    DataSet.TIME_PROPERTIES: (37, _TAI),
    DataSet.PORT: (1, 9),
}
_MAX_RECORDS = 48
_KERNEL_LIMIT_NS = 8_277_292_036 * SECOND_NS


def record(kind, delay=0, mask=b""):
    return bytes([kind, delay, len(mask)]) + mask


_QUALIFIED = record(_ANNOUNCE) * 2
_ROUND = record(_ANNOUNCE, 110) + record(_DELAY_RESP) + record(_TWO_STEP) + record(_FOLLOW_UP)
SEEDS = [
    _QUALIFIED + _ROUND * 6,
    _QUALIFIED + _ROUND * 4 + record(_ONE_STEP, 90, bytes(38) + b"\x01") * 4 + _ROUND * 3,
    record(_ANNOUNCE, 0, bytes(7) + b"\x01") * 2 + _ROUND * 2,
    record(_SAMPLE, 100) * 6 + record(_SAMPLE, 100, bytes(24) + b"\x01"),
    b"".join(record(_MANAGEMENT + n, 60) for n in range(len(DataSet))) * 4,
    Message(Kind.ANNOUNCE, MASTER, 1, Announcement().encode()).encode(),
]


class Host:
    """Drives an engine, and checks what it does to the clock."""

    def __init__(self, config, may_send):
        """`may_send` has the kinds of message that each source may send."""
        self._may_send = may_send
        self.now = Reading(0, EPOCH_NS, EPOCH_NS, 0, Setting())
        self.engine = Engine(config, self.now, SavedState(), Random(1))
        self.sent = {}
        self._events = deque()
        self.advance(0)

    def advance(self, elapsed_ns):
        clock_ns = self.now.clock_ns + elapsed_ns + round(elapsed_ns * self.now.setting.rate)
        self.now = self.now._replace(
            raw_ns=self.now.raw_ns + elapsed_ns, clock_ns=clock_ns, system_ns=clock_ns
        )
        for _ in range(2):  # the first may open sockets, on which something is then due
            self._perform(self.engine.wake(self.now))
        assert self.engine.wake_at_ns > self.now.raw_ns

    def receive(self, source, channel, data):
        event = Received(channel, data, self.now.raw_ns, Address("192.0.2.1", 320))
        self._perform(self.engine.deliver(self.now, source, event))

    def _perform(self, actions):
        for action in actions:
            if isinstance(action, Io):
                self._request(*action)
            elif isinstance(action, SetRate):
                assert abs(action.setting.rate) <= MAX_RATE
                self.now = self.now._replace(setting=action.setting)
            elif isinstance(action, Step):
                clock_ns = self.now.clock_ns + action.delta_ns
                assert clock_ns < _KERNEL_LIMIT_NS
                self.now = self.now._replace(clock_ns=clock_ns, system_ns=clock_ns)
            elif isinstance(action, Notice):
                assert action.text.isprintable()
        if self._events:
            self._perform(self.engine.deliver(self.now, *self._events.popleft()))

    def _request(self, source, request):
        if isinstance(request, Send):
            message = Message.decode(request.data)
            assert message.kind in self._may_send[source]
            self.sent[source, message.kind] = message
            self._events.append((source, Transmitted(request.channel, self.now.raw_ns)))
        elif isinstance(request, Ask):
            self._events.append((source, Answered(request.channel, self._answer(request.query))))

    def _answer(self, query):
        raw_ns = self.now.raw_ns
        if isinstance(query, ReadPhc):
            return PhcReading(
                raw_ns, EPOCH_NS + 37 * SECOND_NS + raw_ns, raw_ns, Method.PRECISE, query.device
            )
        if isinstance(query, ToRaw):
            age_ns = self.now.system_ns - query.system_ns
            return raw_ns - age_ns if 0 <= age_ns < 16 * SECOND_NS else None
        return 1


def _honest(host, kind, number):
    """The source, the channel and the datagram."""
    kind %= _MANAGEMENT + len(DataSet)
    utc_ns = EPOCH_NS + host.now.raw_ns
    timestamp = encode_timestamp(utc_ns + 37 * SECOND_NS)
    if kind == _SAMPLE:
        return 2, "sock", Sample(host.now.system_ns, (utc_ns - host.now.system_ns) / SECOND_NS).encode()
    if kind >= _MANAGEMENT:
        data_set = list(DataSet)[kind - _MANAGEMENT]
        body = PREAMBLE.pack(host.sent[1, Kind.MANAGEMENT].sender, RESPONSE, MANAGEMENT_TLV, 0, data_set)
        body += LAYOUTS[data_set].pack(*(_DATA_SETS | {DataSet.TIME_STATUS: (utc_ns,)})[data_set])
        return 1, "ptp4l", Message(Kind.MANAGEMENT, MASTER, number, body).encode()
    request = host.sent.get((0, Kind.DELAY_REQ), Message(Kind.DELAY_REQ, bytes(10), 0, b""))
    message = {
        _ANNOUNCE: Message(Kind.ANNOUNCE, MASTER, number, Announcement(37).encode(), flags=_TAI),
        _ONE_STEP: Message(Kind.SYNC, MASTER, number, timestamp),
        _TWO_STEP: Message(Kind.SYNC, MASTER, number, timestamp, flags=messages.TWO_STEP),
        _FOLLOW_UP: Message(Kind.FOLLOW_UP, MASTER, (number - 1) & 0xFFFF, timestamp),
        _DELAY_RESP: Message(Kind.DELAY_RESP, MASTER, request.sequence, timestamp + request.sender),
    }[kind]
    return 0, "event" if message.kind is Kind.SYNC else "general", message.encode()


def play(host, data, honest_datagram):
    """Deliver the records, and check the engine at the end."""
    for number in range(_MAX_RECORDS):
        if len(data) < 3:
            break
        (kind, delay, size), data = data[:3], data[3:]
        mask, data = data[: size % 80], data[size % 80 :]
        host.advance(delay**4 * 10)
        source, channel, honest = honest_datagram(host, kind, number)
        width = max(len(honest), len(mask))
        mixed = int.from_bytes(honest, "little") ^ int.from_bytes(mask, "little")
        host.receive(source, channel, mixed.to_bytes(width, "little"))
    assert len(host.engine.sources.associations[0].source.masters) <= MAX_MASTERS
    take_snapshot(host.engine, host.now)
    bound_s = host.engine.error_bound_s(host.now)
    assert bound_s is None or 0 <= bound_s < math.inf


def check(data):
    with suppress(DroppedError):
        message = Message.decode(data)
        assert Message.decode(message.encode()) == message
    host = Host(_CONFIG, [{Kind.DELAY_REQ}, {Kind.MANAGEMENT}])
    for source, channel in _CHANNELS:
        host.receive(source, channel, data)
    play(host, data, _honest)
