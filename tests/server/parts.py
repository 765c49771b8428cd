"""A responder with no sockets, and requests for it."""

from qsyncd.server.access import address_number
from qsyncd.server.clients import ClientTable, table_bytes
from qsyncd.server.policy import Policy
from qsyncd.server.responder import Responder
from qsyncd.server.served_time import ServedTime
from qsyncd.sources.ntp.packet import Header, to_timestamp

NOW_NS = 1_900_000_000 * 10**9
TIME = ServedTime(10**9, NOW_NS, 0.0, 2, b"\xc0\0\2\1", to_timestamp(NOW_NS - 10**10), 66, 0.001, 15e-6)
EVERYONE = ("0.0.0.0/0", "::/0")
REQUEST = Header(poll=6, transmit=0x1122_3344_5566_7788).encode()
COOKIE_KEYS = ((7, "11" * 32), (6, "22" * 32))


def new_table(clients=64):
    return ClientTable(memoryview(bytearray(table_bytes(clients))))


def new_responder(clients=64, **policy):
    responder = Responder(new_table(clients), -22)
    responder.configure(Policy(**{"allow": EVERYONE} | policy))
    return responder


def exchange(responder, request, host="192.0.2.9", *, time=TIME, raw_ns=10**9, held=1000):
    """The reply's datagram, or None. It leaves `held` units after the request came."""
    moment = time.at(raw_ns)
    reply = responder.respond(request, address_number(host), moment.timestamp, moment, raw_ns)
    if reply is None:
        return None
    if reply.key:
        responder.sent(reply, moment.timestamp + held, moment)
    return reply.datagram(moment.timestamp + held)
