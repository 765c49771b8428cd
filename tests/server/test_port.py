"""A worker's work on real sockets, in this process."""

import os
import select
import socket
import time
from contextlib import ExitStack, closing

import pytest

from qsyncd.address import Address
from qsyncd.clock.host import read_host
from qsyncd.server import counters
from qsyncd.server.admission import Admission
from qsyncd.server.cookies import CookieCipher
from qsyncd.server.messages import Messages
from qsyncd.server.port import LEAST_BATCH, Port
from qsyncd.server.segment import Publication, SegmentReader, SegmentWriter
from qsyncd.server.sockets import bind_ntp
from qsyncd.server.timebase import Timebase
from qsyncd.sources.ntp.packet import Header, unix_ns
from qsyncd.sources.ntp.rejection import RejectedError
from qsyncd.sources.ntp.symmetric import SymmetricKey
from qsyncd.sources.nts.fields import open_reply, seal_request
from qsyncd.transport.sockets import family_of
from tests.server.parts import COOKIE_KEYS, REQUEST, TIME, new_responder

AHEAD_NS = 1000 * 10**9
alone_and_in_a_batch = pytest.mark.parametrize("company", [0, LEAST_BATCH], ids=["alone", "in a batch"])


class Rig:
    """Serves a time that is AHEAD_NS from the system clock's."""

    def __init__(self, stack, host, **policy):
        self._stack, self._family = stack, family_of(host)
        self.segment = stack.enter_context(closing(SegmentWriter()))
        self.publish()
        try:
            self.sock = stack.enter_context(bind_ntp(Address(host, 0), 1)[0])
            self.port = self.sock.getsockname()[1]
            self._other = self.client("::1" if ":" in host else "127.0.0.99")
        except OSError:
            if os.environ.get("CI"):
                raise
            pytest.skip(f"this machine has no {host}")
        self.responder, self.asked = new_responder(4096, **policy), []
        self.timebase = Timebase(SegmentReader(self.segment.fd))
        self._port = Port(self.sock, Messages(self._family), self.responder, self.timebase, self.asked.append)
        self._admission = Admission(self.responder.table, self.responder.access, self.responder.limit)

    def publish(self, **changes):
        now = read_host()
        served = TIME._replace(raw_ns=now.raw_ns, time_ns=now.system_ns + AHEAD_NS, rate=now.setting.rate)
        self.segment.write(
            Publication(served, 1 << 62, now.setting.rate, 0, now.asleep_ns)._replace(**changes)
        )

    def client(self, host, server=None):
        sock = self._stack.enter_context(socket.socket(self._family, socket.SOCK_DGRAM))
        sock.bind((host, 0))
        sock.connect((server or ("::1" if ":" in host else "127.0.0.1"), self.port))
        return sock

    def ask(self, client, *requests, company=0, pause_s=0.0):
        """The replies. Each request is served alone, unless there is company."""
        for group in [requests] if company else [[request] for request in requests]:
            for sock, request in [*((client, r) for r in group), *[(self._other, REQUEST)] * company]:
                sock.send(request)
            time.sleep(pause_s)
            while select.select([self.sock], [], [], 0.005)[0]:
                self._port.sender.collect_departures()
                self._port.serve(self._admission)
        replies = []
        while select.select([client], [], [], 0.005)[0]:
            replies.append(client.recv(2000))
        return replies


@pytest.fixture
def rig():
    with ExitStack() as stack:
        yield lambda host="127.0.0.1", **policy: Rig(stack, host, **policy)


def served_ns(timestamp):
    return unix_ns(timestamp) - AHEAD_NS


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_batch_gets_the_replies_that_its_requests_would_get_alone(rig, host):
    key = SymmetricKey(1, "sha1", b"a")
    headers = [
        Header(n % 4, 1 + n % 5, 3 + n // 18, poll=n - 5, origin=n, transmit=n + 1).encode()
        for n in range(20)
    ]
    requests = [
        *headers,
        b"",
        REQUEST[:47],
        REQUEST + bytes(2),
        REQUEST.ljust(2000, b"\0"),
        key.sign(REQUEST),
    ]
    results = []
    for company in (0, LEAST_BATCH):
        server = rig(host, keys=((1, "sha1", "61"),))
        replies = server.ask(server.client(host), *requests, company=company)
        fields = [
            (Header.decode(r)._replace(root_dispersion=0, receive=0, transmit=0), len(r)) for r in replies
        ]
        results.append((sorted(fields), server.responder.table.words[counters.MALFORMED]))
    assert results[0] == results[1]
    assert (len(results[0][0]), results[0][1]) == (16, 9)


def test_a_batch_gets_the_nts_replies_that_its_requests_would_get_alone(rig):
    send, receive = b"c" * 32, b"s" * 32
    cookie = CookieCipher(COOKIE_KEYS).make(send + receive)

    def request(number, spares=0, **fields):
        header, identifier = Header(transmit=number, **fields).encode(), bytes([number] * 32)
        return seal_request(
            header, send, identifier=identifier, nonce=bytes(16), cookie=cookie, spares=spares
        )

    def altered(data, at):
        return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]

    def summary(reply):
        header = Header.decode(reply)
        try:
            cookies = open_reply(reply, receive, bytes([header.origin] * 32))
            opened = list(map(CookieCipher(COOKIE_KEYS).open, cookies))
        except RejectedError as rejection:
            opened = rejection.reason
        return header.origin, header.stratum, len(reply), opened

    places = (2, 49, 85, 100, 185, 189, 195, 223)
    requests = [*map(request, range(1, 41)), request(41, spares=2), request(42, version=3)]
    requests[5:5] = [altered(request(50 + n), at) for n, at in enumerate(places)]
    results = []
    for company in (0, LEAST_BATCH):
        server = rig(cookie_keys=COOKIE_KEYS, require_authentication=True)
        replies = server.ask(server.client("127.0.0.2"), *requests, company=company)
        results.append((sorted(map(summary, replies)), server.responder.table.words[counters.BY_NTS]))
    assert results[0] == results[1]
    assert results[0][0][:40] == [(n, 2, 224, [send + receive]) for n in range(1, 41)]
    assert [row[3] for row in results[0][0][41:]] == ["nak"] * 4


@alone_and_in_a_batch
def test_the_receive_timestamp_is_the_kernels(rig, company):
    server = rig()
    client = server.client("127.0.0.2")
    server.ask(client, REQUEST, pause_s=0.05)  # the kernel takes a moment to start timestamping
    before_ns = time.time_ns()
    reply = Header.decode(*server.ask(client, REQUEST, company=company, pause_s=0.05))
    slack_ns = 200_000  # this machine's clock may be steered
    assert before_ns - slack_ns < served_ns(reply.receive) < served_ns(reply.transmit) - 49_000_000
    assert served_ns(reply.transmit) < time.time_ns() + slack_ns
    assert (reply.receive & 1, reply.transmit & 1) == (1, 0)


@alone_and_in_a_batch
def test_a_timestamp_from_before_a_change_of_the_clocks_rate_is_not_used(rig, company):
    server = rig()
    server.publish(steady_since_ns=1 << 61)
    reply = Header.decode(*server.ask(server.client("127.0.0.2"), REQUEST, company=company, pause_s=0.02))
    assert reply.receive == server.timebase.moment.timestamp | 1


@alone_and_in_a_batch
def test_a_reply_leaves_from_the_address_that_was_asked(rig, company):
    server = rig("0.0.0.0", allow=("127.0.0.0/8",))
    assert len(server.ask(server.client("127.0.0.2", "127.0.0.77"), REQUEST, company=company)) == 1
    assert bytes([127, 0, 0, 77]) in server.asked


@alone_and_in_a_batch
def test_access_and_the_rate_limit_apply(rig, company):
    server = rig(deny=("127.0.0.3/32",), rate_limit_per_second=0.01, rate_limit_burst=2)
    assert server.ask(server.client("127.0.0.3"), REQUEST, company=company) == []
    replies = server.ask(server.client("127.0.0.2"), *[REQUEST] * 6, company=company)
    assert [Header.decode(reply).reference_id for reply in replies] == [TIME.reference_id] * 2 + [b"RATE"]
    assert server.responder.table.words[counters.DENIED] == 1


@alone_and_in_a_batch
def test_interleaved_mode_gives_the_kernels_transmit_timestamp(rig, company):
    server = rig()
    client, replies = server.client("127.0.0.2"), [Header(receive=1)]
    for n in range(2):
        request = Header(origin=replies[-1].receive, receive=10 + n, transmit=20 + n).encode()
        replies.append(Header.decode(*server.ask(client, request, company=company)))
    _, basic, interleaved = replies
    assert (basic.origin, interleaved.origin) == (20, 11)
    assert basic.transmit < interleaved.transmit < interleaved.receive


@pytest.mark.parametrize(
    "fault", [{"expires_ns": 1}, {"asleep_ns": 1 << 60}], ids=["silent daemon", "suspend"]
)
@alone_and_in_a_batch
def test_a_record_that_is_out_of_date_is_not_vouched_for(rig, fault, company):
    server = rig()
    server.publish(**fault)
    reply = Header.decode(*server.ask(server.client("127.0.0.2"), REQUEST, company=company))
    assert (reply.leap, reply.stratum) == (3, 0)


def test_a_reader_skips_a_half_written_record_and_cannot_write_one():
    with closing(SegmentWriter()) as writer:
        reader = SegmentReader(writer.fd)
        writer.write(Publication(TIME, 5))
        assert reader.read() == Publication(TIME, 5)
        writer._memory[8] ^= 1
        assert reader.read() == Publication(TIME, 5)
        with pytest.raises(PermissionError):
            os.pwrite(writer.fd, b"x", 0)


def test_a_client_always_reaches_the_same_worker_and_no_other_server_can_join():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = Address(*probe.getsockname())
    with ExitStack() as stack:
        sockets, seen = list(map(stack.enter_context, bind_ntp(address, 3))), set()
        with pytest.raises(OSError, match="in use"):
            bind_ntp(address, 3)
        for number in list(range(2, 30)) * 3:
            with socket.socket(type=socket.SOCK_DGRAM) as client:
                client.bind((f"127.0.0.{number}", 0))
                client.sendto(b"x", address)
            (ready,) = select.select(sockets, [], [], 5)[0]
            seen.add((ready.recvfrom(1)[1][0], sockets.index(ready)))
    assert len(seen) == 28
    assert {worker for _, worker in seen} == {0, 1, 2}
