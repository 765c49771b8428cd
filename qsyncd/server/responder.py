"""The answer to one request (RFC 5905, section 9.2), with no I/O.

Receive timestamps are odd and transmit timestamps even. So the origin timestamp of a request shows at a
glance whether the client asks for interleaved mode, and only such clients need any state.
"""

import math
import struct
from dataclasses import dataclass

from qsyncd.measurement import SECOND_NS
from qsyncd.server import counters
from qsyncd.server.access import AccessList
from qsyncd.server.authentication import Seal, authenticate
from qsyncd.server.clients import WORD_MASK, ClientTable, RateLimit, Verdict
from qsyncd.server.cookies import CookieCipher
from qsyncd.server.departures import Departures
from qsyncd.server.policy import Policy
from qsyncd.server.served_time import Moment
from qsyncd.sources.ntp.packet import CLIENT, HEADER_BYTES, LEAP_UNSYNCHRONIZED, SERVER
from qsyncd.sources.ntp.symmetric import SymmetricKey

MAX_REQUEST_BYTES = 1536
"""More than an Ethernet frame holds."""
IS_REQUEST = tuple(first & 7 == CLIENT and 1 <= first >> 3 & 7 <= 4 for first in range(256))
"""By the first byte. Versions 1 and 2 have the header of version 3, and some clients still send them."""
VERSION_BITS = 0x38
EVEN = WORD_MASK - 1

_REQUEST = struct.Struct("!Bxb21xQQQ")
_HEAD = struct.Struct("!BBbbII4sQQQ")


@dataclass(slots=True)
class Reply:
    """All but the transmit timestamp, which is taken as late as can be."""

    head: bytes
    transmit: int = 0
    """What to send instead of the present time."""
    seal: Seal | None = None
    key: int = 0
    """If set, the client will ask when this reply really left."""

    def datagram(self, now: int) -> bytes:
        header = self.head + (self.transmit or now & EVEN).to_bytes(8)
        return self.seal(header) if self.seal else header


class Responder:
    def __init__(self, table: ClientTable, precision: int) -> None:
        self.table = table
        self.precision = precision
        self.departures = Departures(2 * table.pairs)
        self._counts = table.words
        self.configure(Policy())

    def configure(self, policy: Policy) -> None:
        self.access = AccessList(policy.allow, policy.deny)
        self.limit = RateLimit.of(policy.rate_limit_per_second, policy.rate_limit_burst)
        self.requires_authentication = policy.require_authentication
        self._keys = {n: SymmetricKey(n, kind, bytes.fromhex(secret)) for n, kind, secret in policy.keys}
        self.cookies = CookieCipher(policy.cookie_keys)

    def respond(
        self, request: bytes, address: int, receive: int, moment: Moment, raw_ns: int
    ) -> Reply | None:
        """Take any datagram. `receive` is its timestamp."""
        if not self.access.allows(address):
            self._counts[counters.DENIED] += 1
        elif not (HEADER_BYTES <= len(request) <= MAX_REQUEST_BYTES and IS_REQUEST[request[0]]):
            self._counts[counters.MALFORMED] += 1
        elif not (verdict := self.table.admit(address, raw_ns, self.limit)):
            return self.answer(request, address, receive, moment)
        else:
            self._counts[counters.RATE_LIMITED] += 1
            return self.slow_down(request) if verdict is Verdict.KISS else None
        return None

    def answer(self, request: bytes, address: int, receive: int, moment: Moment) -> Reply | None:
        """Take a request that has been admitted."""
        counts, seal = self._counts, None
        if len(request) > HEADER_BYTES:
            counter, seal = authenticate(request, self._keys, self.cookies)
            if counter != counters.SERVED:
                counts[counter] += 1
                if counter == counters.NTS_NAKS:
                    counts[counters.UNAUTHENTICATED] += 1
                    return self._kiss(request, b"NTSN", seal=seal)
                if seal is None:
                    return None
        if self.requires_authentication and seal is None:
            counts[counters.UNAUTHENTICATED] += 1
            return None
        counts[counters.SERVED] += 1
        first, poll, origin, their_receive, echo = _REQUEST.unpack_from(request)
        _, leap, stratum, delay, dispersion, reference_id, reference = moment
        receive, transmit, key = receive & WORD_MASK | 1, 0, 0
        if origin & 1 and their_receive != echo and stratum:
            if saved := self.departures.take(Departures.key(address, origin)):
                counts[counters.INTERLEAVED] += 1
                # The client measures with the earlier timestamps, whose error may have been larger.
                echo, transmit, dispersion = their_receive, saved[0], max(dispersion, saved[1] - delay // 2)
            while self.departures.has(key := Departures.key(address, receive)):
                receive = receive + 2 & WORD_MASK
        first = leap << 6 | first & VERSION_BITS | SERVER
        head = _HEAD.pack(
            first, stratum, poll, self.precision, delay, dispersion, reference_id, reference, echo, receive
        )
        return Reply(head, transmit, seal, key)

    def sent(self, reply: Reply, now: int, moment: Moment) -> None:
        """For a reply with a `key`. `departures.refine` can then take the kernel's timestamp."""
        self.departures.save(reply.key, now & EVEN, moment.root_dispersion + (moment.root_delay + 1) // 2)

    def slow_down(self, request: bytes) -> Reply | None:
        """A client that authenticates would ignore RATE, and a flood is not worth authenticating."""
        if len(request) > HEADER_BYTES or self.requires_authentication:
            return None
        self._counts[counters.RATE_KISSES] += 1
        return self._kiss(request, b"RATE", math.ceil(math.log2(self.limit.interval_ns / SECOND_NS)))

    def _kiss(self, request: bytes, code: bytes, least_poll: int = -128, seal: Seal | None = None) -> Reply:
        """It tells nothing of the time (RFC 5905, section 7.4)."""
        first, poll, _, _, echo = _REQUEST.unpack_from(request)
        first = LEAP_UNSYNCHRONIZED << 6 | first & VERSION_BITS | SERVER
        head = _HEAD.pack(first, 0, max(poll, least_poll), self.precision, 0, 0, code, 0, echo, echo)
        return Reply(head, echo or 1, seal)
