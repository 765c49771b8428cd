"""The key exchange (RFC 8915, section 4). It blocks, so it runs off the control loop."""

import logging
import select
import socket
import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import TypeVar

from OpenSSL import SSL

from qsyncd.address import Address, is_numeric
from qsyncd.errors import QsyncdError, describe
from qsyncd.sources.base import NetworkError
from qsyncd.sources.ntp.families import alternate_families
from qsyncd.sources.nts import records
from qsyncd.sources.nts.fields import KEY_BYTES
from qsyncd.sources.nts.queries import MAX_ADDRESSES, Handshake, Refusal, Session
from qsyncd.storage.trust import load_trust
from qsyncd.transport.nts.certificate import RefusedError, check_peer, explain_refusal, tls_context
from qsyncd.transport.nts.connect import connections
from qsyncd.transport.resolver import fully_qualified, resolve

Result = TypeVar("Result")

_READ_BYTES = 16_384  # the longest TLS record
_MAX_PEERS = 16  # bounds the work of one exchange with a name whose servers all refuse
_IS_IT_NTS = "check that this port serves NTS key exchange (usually 4460)"

log = logging.getLogger("qsyncd")


def exchange_keys(query: Handshake) -> Session | Refusal:
    """Try each address of the server in turn. Raise QsyncdError if none was reached."""
    try:
        return _try_each(query)
    except (RefusedError, QsyncdError) as error:
        if query.routine:
            log.warning("source %s: keeping the old keys for now: %s", query.settings.label, error)
        if isinstance(error, QsyncdError):
            raise
        return Refusal(str(error))


def _try_each(query: Handshake) -> Session:
    trust = load_trust(query.settings)
    context = tls_context(query, trust)
    peers = _addresses(query.settings.server, "check the name and DNS, or give an IP address")
    timeout_s = query.settings.timeout_seconds
    refusals, failures = [], []
    with closing(connections(query.in_order(peers)[:_MAX_PEERS], timeout_s)) as outcomes:
        for outcome in outcomes:
            if isinstance(outcome, NetworkError):
                failures.append(outcome)
                continue
            peer, sock = outcome
            try:
                with sock:
                    return _KeyExchange(query, context, sock, time.monotonic() + timeout_s).run(
                        peer, trust.digest
                    )
            except RefusedError as error:
                refusals.append(f"no NTS keys from {peer}: {error}")
    # The same one each time, whatever the order of the addresses, as each change is logged.
    raise RefusedError(min(refusals)) if refusals else NetworkError.most_telling(failures)


def _addresses(name: Address, cure: str) -> list[Address]:
    try:
        return [name] if is_numeric(name.host) else alternate_families(resolve(name))
    except OSError as error:
        raise QsyncdError(f"cannot resolve {name.host}: {describe(error)}; {cure}") from None


class _KeyExchange:
    def __init__(
        self, query: Handshake, context: SSL.Context, sock: socket.socket, deadline_s: float
    ) -> None:
        self._query = query
        self._sock = sock
        self._deadline_s = deadline_s
        # OpenSSL works on buffers, so that every read from the network passes the deadline's check.
        self._tls = SSL.Connection(context, None)
        self._tls.set_connect_state()
        if not is_numeric(query.settings.identity):
            self._tls.set_tlsext_host_name(query.settings.identity.encode())

    def run(self, peer: Address, trust: str) -> Session:
        try:
            self._do(self._tls.do_handshake)
            unconfirmed_ns = check_peer(self._tls, self._query)
            grant = self._request()
        except TimeoutError:
            limit_s = self._query.settings.timeout_seconds
            raise RefusedError(
                f"it took over {limit_s:g} s; {_IS_IT_NTS}, or raise timeout_seconds"
            ) from None
        except (OSError, SSL.ZeroReturnError, SSL.SysCallError):
            raise RefusedError(f"it closed the connection early; {_IS_IT_NTS}") from None
        except SSL.Error as error:
            raise RefusedError(self._explain(error)) from None
        except records.ResponseError as error:
            raise RefusedError(f"it {error}; tell its operator, or use another server") from None
        send_key, receive_key = (
            self._tls.export_keying_material(records.EXPORTER_LABEL, KEY_BYTES, context)
            for context in (records.SEND_CONTEXT, records.RECEIVE_CONTEXT)
        )
        with suppress(OSError, SSL.Error):
            self._tls.shutdown()
            self._flush()
        try:
            name = Address(
                fully_qualified(grant.host) if grant.host else peer.host, grant.port
            )  # section 4.1.7
            servers = tuple(_addresses(name, "check DNS, or tell its operator")[:MAX_ADDRESSES])
        except QsyncdError as error:
            raise RefusedError(f"it names another NTP server, but this host {error}") from None
        made_ns = self._query.clock_ns
        return Session(peer, servers, send_key, receive_key, grant.cookies, made_ns, trust, unconfirmed_ns)

    def _request(self) -> records.Grant:
        if self._tls.get_alpn_proto_negotiated() != records.ALPN:
            raise RefusedError(f"it speaks TLS but not NTS; {_IS_IT_NTS}")
        self._tls.sendall(records.REQUEST)
        reader = records.ResponseReader()
        while not (grant := reader.feed(self._do(lambda: self._tls.recv(_READ_BYTES)))):
            pass
        return grant

    def _do(self, step: Callable[[], Result]) -> Result:
        while True:
            try:
                return step()
            except SSL.WantReadError:
                self._flush()
                self._wait(select.POLLIN)
                if not (data := self._sock.recv(_READ_BYTES)):
                    raise ConnectionResetError from None
                self._tls.bio_write(data)

    def _flush(self) -> None:
        with suppress(SSL.WantReadError):
            while data := self._tls.bio_read(_READ_BYTES):
                while data:
                    self._wait(select.POLLOUT)
                    data = data[self._sock.send(data) :]

    def _wait(self, event: int) -> None:
        poll = select.poll()
        poll.register(self._sock, event)
        left_s = self._deadline_s - time.monotonic()
        if left_s <= 0 or not poll.poll(left_s * 1000):
            raise TimeoutError

    def _explain(self, error: SSL.Error) -> str:
        with suppress(OSError, SSL.Error):
            self._flush()  # the alert, for the server's log
        reasons = [entry[-1] for entry in error.args[0]] if error.args else []
        if "certificate verify failed" in reasons:
            return explain_refusal(self._tls, self._query)
        return f"TLS 1.3 failed ({reasons[0] if reasons else 'no reason given'}); {_IS_IT_NTS}"
