"""Asking a local ptp4l whether its clock can be believed (section 15)."""

import struct
from collections import deque
from enum import IntEnum

from qsyncd.config.refclock import PhcSettings
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.base import Event, Failed, Open, Output, Received, Send
from qsyncd.sources.devices import Ptp4lSocket
from qsyncd.sources.ptp.messages import CORRECTION_PER_NS, DroppedError, Kind, Message, accuracy_s, clock_text
from qsyncd.sources.ptp.signaling import EVERY_PORT
from qsyncd.sources.ptp.timescale import TimeProperties

CHANNEL = "ptp4l"

GET, RESPONSE = 0, 2
MANAGEMENT_TLV = 1
PREAMBLE = struct.Struct("!10s2xBxHHH")
"""The target port, no boundary hops, the action; then the TLV's type and length, and the data set's id."""
_ASK_EVERY_NS = SECOND_NS
"""The default interval of Sync messages, and as often as phc2sys asks."""
_STALE_NS = 4 * _ASK_EVERY_NS
"""Long enough to try each transportSpecific twice."""
_MAX_PORTS = 256
"""More than a boundary clock has. It bounds the table of port states."""
_SYNC_TIMEOUT = 4
"""In Sync intervals: the three of IEEE 802.1AS, and one because ptp4l is asked out of step with them."""
_FREE_DRIFT = 15e-6
"""How fast a clock may drift while nothing steers it: PHI of RFC 5905."""
_STATES = "INITIALIZING FAULTY DISABLED LISTENING PRE_MASTER MASTER PASSIVE UNCALIBRATED SLAVE".split()  # noqa: SIM905
_LOCKED_TO_PRIMARY = 6


class DataSet(IntEnum):
    CURRENT = 0x2001
    PARENT = 0x2002
    TIME_PROPERTIES = 0x2003
    PORT = 0x2004
    TIME_STATUS = 0xC000
    """linuxptp's own TIME_STATUS_NP."""


# The fields that matter here, within each data set's full length (section 15.5.3).
LAYOUTS = {
    DataSet.CURRENT: struct.Struct("!Hqq"),
    DataSet.PARENT: struct.Struct("!19xBB3x8s"),
    DataSet.TIME_PROPERTIES: struct.Struct("!hBx"),
    DataSet.PORT: struct.Struct("!8xHB15x"),
    DataSet.TIME_STATUS: struct.Struct("!8xq34x"),
}


def request(data_set: DataSet, port: bytes, sequence: int, domain: int, profile: int) -> bytes:
    size = LAYOUTS[data_set].size
    body = PREAMBLE.pack(EVERY_PORT, GET, MANAGEMENT_TLV, 2 + size, data_set) + bytes(size)
    return Message(Kind.MANAGEMENT, port, sequence, body, domain, profile=profile).encode()


class _SyncProgress:
    """Whether Sync messages reach ptp4l. Its port stays SLAVE without them, as long as Announce comes."""

    def __init__(self) -> None:
        self.has_advanced = False
        self.stalled_ns = 0
        """For how long the answers have shown the same Sync."""
        self._ingress_ns: int | None = None
        self._since_ns = 0
        # ptp4l does not tell the master's interval. The least of a few gaps is one, and not an outage.
        self._gaps_ns: deque[int] = deque(maxlen=4)

    def note(self, raw_ns: int, ingress_ns: int) -> None:
        """Take the arrival time of the latest Sync. It is zero after a step or a change of master."""
        if self._ingress_ns is None:
            self._since_ns = raw_ns
        elif ingress_ns not in (0, self._ingress_ns):
            if self.has_advanced:
                self._gaps_ns.append(raw_ns - self._since_ns)
            self.has_advanced, self._since_ns = True, raw_ns
        self._ingress_ns, self.stalled_ns = ingress_ns, raw_ns - self._since_ns

    @property
    def timed_out(self) -> bool:
        return self.stalled_ns > _SYNC_TIMEOUT * max(_ASK_EVERY_NS, min(self._gaps_ns, default=0))

    @property
    def drift_s(self) -> float:
        """How far the clock may have run free. The first and the latest answer may each be a round old."""
        return _FREE_DRIFT * (self.stalled_ns + 2 * _ASK_EVERY_NS) / SECOND_NS if self.stalled_ns else 0.0


class Ptp4l:
    """The latest answers of ptp4l."""

    def __init__(self, settings: PhcSettings, port: bytes) -> None:
        self.ask_at_ns = 0
        self.properties = TimeProperties()
        self.grandmaster = ""
        self.steps_removed = 0
        self._settings = settings
        self._port = port
        self._sequence = 0
        self._profile = 0
        self._unanswered = False
        self._syncs = _SyncProgress()
        self._error = ""
        self._clock_class = 255
        self._accuracy_s = self._offset_s = self._delay_s = 0.0
        self._answered_ns: dict[DataSet, int] = {}
        self._states: dict[int, tuple[int, str]] = {}

    @property
    def distance_s(self) -> float:
        """How far the clock may be from true time. A path's asymmetry is at most its whole delay."""
        drift_s = 0.0 if self._is_primary else self._syncs.drift_s
        return self._accuracy_s + abs(self._offset_s) + abs(self._delay_s) + drift_s

    @property
    def seen_steered(self) -> bool:
        """One answer cannot show that Sync messages come: the one that it names may be hours old."""
        return self._is_primary or self._syncs.has_advanced

    @property
    def _is_primary(self) -> bool:
        """A grandmaster has no master, but its class says whether something else steers its clock."""
        return not self.steps_removed and self._clock_class == _LOCKED_TO_PRIMARY

    def ask(self, raw_ns: int) -> list[Output]:
        """The socket is new each time that ptp4l has been silent, as ptp4l may be new too."""
        self.ask_at_ns = raw_ns + _ASK_EVERY_NS
        self._sequence = (self._sequence + 1) & 0xFFFF
        outputs: list[Output] = []
        if self._error or not self.is_current(raw_ns):
            outputs.append(Open(CHANNEL, Ptp4lSocket(self._settings.ptp4l_socket)))
        if self._unanswered and not self.is_current(raw_ns):
            # ptp4l ignores a request with another transportSpecific than its own, which is 1 in 802.1AS.
            self._profile = 1 - self._profile
        self._error, self._unanswered = "", True
        domain = self._settings.domain
        return outputs + [
            Send(CHANNEL, request(each, self._port, self._sequence, domain, self._profile))
            for each in DataSet
        ]

    def handle(self, event: Event) -> None:
        """Raise DroppedError for a datagram that is no answer."""
        if isinstance(event, Failed):
            self._error = self._error or event.reason
        elif isinstance(event, Received):
            self._take(event.raw_ns, Message.decode(event.data))

    def is_current(self, raw_ns: int) -> bool:
        return len(self._answered_ns) == len(DataSet) and raw_ns - min(self._answered_ns.values()) < _STALE_NS

    def problem(self, raw_ns: int) -> str:
        if not self.is_current(raw_ns):
            return self._error or (
                f"ptp4l does not answer at {self._settings.ptp4l_socket}; check that it runs in this network "
                f"namespace, and that its domainNumber is {self._settings.domain} or set domain"
            )
        states = sorted({state for at_ns, state in self._states.values() if raw_ns - at_ns < _STALE_NS})
        if "SLAVE" not in states and not self._is_primary:
            return f"ptp4l is not locked to a master (port state {', '.join(states)}); see ptp4l's log"
        if self._syncs.timed_out and not self._is_primary:
            return (
                "ptp4l has a master, but no Sync reaches it; check that no firewall drops UDP port 319, "
                "and that the card timestamps what it receives"
            )
        if self._clock_class > self._settings.max_clock_class:
            return (
                f"the grandmaster's clock class is {self._clock_class}; "
                "fix its reference, or raise max_clock_class"
            )
        return ""

    def _take(self, raw_ns: int, message: Message) -> None:
        if message.kind is not Kind.MANAGEMENT or len(message.body) < PREAMBLE.size:
            raise DroppedError("malformed")
        target, action, tlv, _, number = PREAMBLE.unpack_from(message.body)
        if (target, action & 0x0F, tlv) != (self._port, RESPONSE, MANAGEMENT_TLV) or number not in LAYOUTS:
            raise DroppedError("unexpected")
        data_set = DataSet(number)
        try:
            fields = LAYOUTS[data_set].unpack_from(message.body, PREAMBLE.size)
        except struct.error:
            raise DroppedError("truncated") from None
        self._answered_ns[data_set], self._unanswered = raw_ns, False
        if data_set is DataSet.CURRENT:
            self.steps_removed = fields[0]
            self._offset_s, self._delay_s = (scaled / CORRECTION_PER_NS / SECOND_NS for scaled in fields[1:])
        elif data_set is DataSet.PARENT:
            self._clock_class, self._accuracy_s = fields[0], accuracy_s(fields[1])
            self.grandmaster = clock_text(fields[2])
        elif data_set is DataSet.TIME_PROPERTIES:
            self.properties = TimeProperties(flags=fields[1], utc_offset_s=fields[0])
        elif data_set is DataSet.TIME_STATUS:
            self._syncs.note(raw_ns, fields[0])
        else:
            port, state = fields
            name = _STATES[state - 1] if 1 <= state <= len(_STATES) else str(state)
            self._states[port % _MAX_PORTS] = (raw_ns, name)
