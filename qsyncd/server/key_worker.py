"""The process for NTS key exchanges, so that TLS never delays NTP. Its own descriptors are listeners."""

import math
import os
import select
import socket
import time
from collections import Counter
from contextlib import suppress
from functools import partial

from OpenSSL import SSL

from qsyncd.clock.host import raw_ns
from qsyncd.server import counters
from qsyncd.server.access import AccessList, address_number
from qsyncd.server.child import Child
from qsyncd.server.clients import RateLimit, Verdict
from qsyncd.server.cookies import CookieCipher
from qsyncd.server.negotiation import MAX_REQUEST_BYTES, Negotiation, Response
from qsyncd.server.policy import Policy
from qsyncd.server.tls import server_context
from qsyncd.sources.nts import records
from qsyncd.sources.nts.fields import KEY_BYTES

DEADLINE_S = 3.0
"""Two round trips by satellite, and one lost packet."""
MAX_CONNECTIONS = 512
"""Within the usual 1,024 descriptors. At 100 ms each, that is more exchanges than a core can do."""
MAX_FROM_ONE_ADDRESS = 32
"""Enough for a site behind NAT, and too few to crowd others out."""

_NICENESS = 10
"""On a busy host, control and NTP come first."""
_REST_AFTER_ERROR_S = 0.05


class _Exchange:
    """One connection."""

    def __init__(
        self, sock: socket.socket, address: int, context: SSL.Context, policy: Policy, cookies: CookieCipher
    ) -> None:
        sock.setblocking(False)
        self.sock, self.address = sock, address
        self.deadline_s = time.monotonic() + DEADLINE_S
        self.response: Response | None = None
        self._tls = tls = SSL.Connection(context, sock)
        tls.set_accept_state()
        self._negotiation = Negotiation(partial(_cookie, tls, cookies), policy.ntp_host, policy.ntp_port)
        self._sent = 0

    def advance(self) -> int:
        """Return the events to wait for, or 0 when the response has gone. Raise SSL.Error on a failure."""
        try:
            while self.response is None:
                data = self._tls.recv(MAX_REQUEST_BYTES)
                if self._tls.get_alpn_proto_negotiated() != records.ALPN:
                    raise SSL.Error
                self.response = self._negotiation.feed(data)
            while self._sent < len(self.response.data):
                self._sent += self._tls.send(self.response.data[self._sent :])
        except SSL.WantReadError:
            return select.POLLIN
        except SSL.WantWriteError:
            return select.POLLOUT
        with suppress(SSL.Error):
            self._tls.shutdown()
        return 0


def _cookie(tls: SSL.Connection, cookies: CookieCipher) -> bytes:
    contexts = (records.SEND_CONTEXT, records.RECEIVE_CONTEXT)
    return cookies.make(
        b"".join(tls.export_keying_material(records.EXPORTER_LABEL, KEY_BYTES, c) for c in contexts)
    )


class KeyWorker:
    def __init__(self, child: Child) -> None:
        self._poller, self._table, self._counts = child.poller, child.table, child.table.words
        self._exchanges: dict[_Exchange, None] = {}
        """Oldest first."""
        self._open = Counter[int]()
        for listener in (socket.socket(fileno=fd) for fd in child.fds):
            self._poller.watch(listener.fileno(), partial(self._accept, listener))

    def configure(self, policy: Policy) -> None:
        """Exchanges that are under way finish with the old certificate."""
        self._policy, self._access = policy, AccessList(policy.allow, policy.deny)
        self._limit = RateLimit.of(policy.rate_limit_per_second, policy.rate_limit_burst)
        self._cookies = CookieCipher(policy.cookie_keys)
        usable = policy.chain_pem and policy.cookie_keys
        self._context = server_context(policy.chain_pem, policy.private_key_pem) if usable else None

    def tend(self) -> float:
        now_s = time.monotonic()
        while oldest := next(iter(self._exchanges), None):
            if oldest.deadline_s > now_s and len(self._exchanges) <= MAX_CONNECTIONS:
                return oldest.deadline_s - now_s
            self._end(oldest, counters.EXCHANGES_FAILED)
        return math.inf

    def _accept(self, listener: socket.socket, events: int) -> None:
        try:
            sock, peer = listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError:  # out of descriptors or memory: the listener stays readable, and would spin the loop
            time.sleep(_REST_AFTER_ERROR_S)
            return
        address = address_number(peer[0])
        if (
            self._context is None
            or not self._access.allows(address)
            or self._open[address] >= MAX_FROM_ONE_ADDRESS
            or self._table.admit(address, raw_ns(), self._limit) is not Verdict.SERVE
        ):
            self._counts[counters.EXCHANGES_REFUSED] += 1
            sock.close()
            return
        exchange = _Exchange(sock, address, self._context, self._policy, self._cookies)
        self._exchanges[exchange] = None
        self._open[address] += 1
        self._advance(exchange, events)

    def _advance(self, exchange: _Exchange, events: int) -> None:
        try:
            wanted = exchange.advance()
        except SSL.Error:
            self._end(exchange, counters.EXCHANGES_FAILED)
            return
        if wanted:
            self._poller.watch(exchange.sock.fileno(), partial(self._advance, exchange), wanted)
        elif exchange.response and exchange.response.granted:
            self._end(exchange, counters.EXCHANGES_COMPLETED)
        else:
            self._end(exchange, counters.EXCHANGES_FAILED)

    def _end(self, exchange: _Exchange, counter: int) -> None:
        self._counts[counter] += 1
        del self._exchanges[exchange]
        self._open[exchange.address] -= 1
        if not self._open[exchange.address]:
            del self._open[exchange.address]
        self._poller.forget(exchange.sock.fileno())
        exchange.sock.close()


def main() -> None:
    with suppress(OSError):
        os.nice(_NICENESS)
    child = Child()
    worker = KeyWorker(child)
    child.run(worker.configure, worker.tend)


if __name__ == "__main__":
    main()
