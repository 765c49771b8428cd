"""A datagram to the NTP server, which has symmetric keys and NTS."""

from itertools import count

from qsyncd.server.clients import ClientTable, table_bytes
from qsyncd.server.cookies import CookieCipher
from qsyncd.server.policy import Policy
from qsyncd.server.responder import Responder
from qsyncd.server.served_time import ServedTime
from qsyncd.sources.ntp.packet import Header
from qsyncd.sources.ntp.symmetric import SymmetricKey
from qsyncd.sources.nts.fields import Kind, authenticate, encode_field, seal_request

_POLICY = Policy(
    ("::/0",), keys=((1, "sha256", "61"), (2, "aes128", "62" * 16)), cookie_keys=((7, "11" * 32),)
)
_RESPONDER = Responder(ClientTable(memoryview(bytearray(table_bytes(64)))), -20)
_RESPONDER.configure(_POLICY)
_MOMENT = ServedTime(0, 1_900_000_000 * 10**9, 0.0, stratum=2).at(0)
_RAW_NS = count(0, 1000)
_KEY, _HEADER = bytes(32), Header(origin=_MOMENT.timestamp | 1, receive=1, transmit=2).encode()
_COOKIE = CookieCipher(_POLICY.cookie_keys).make(_KEY * 2)
_START = encode_field(Kind.IDENTIFIER, bytes(32)) + encode_field(Kind.COOKIE, _COOKIE)

SEEDS = [
    _HEADER,
    _HEADER + encode_field(9, bytes(24)),
    SymmetricKey(1, "sha256", b"a").sign(_HEADER),
    SymmetricKey(1, "sha256", b"a").sign(Header(version=3).encode(), 32),
    SymmetricKey(2, "aes128", b"b" * 16).sign(_HEADER + encode_field(9, bytes(24))),
    seal_request(_HEADER, _KEY, identifier=bytes(32), nonce=bytes(16), cookie=_COOKIE, spares=2),
]


def _answer(request):
    reply = _RESPONDER.respond(request, 1, _MOMENT.timestamp, _MOMENT, next(_RAW_NS))
    if reply and reply.key:
        _RESPONDER.sent(reply, _MOMENT.timestamp, _MOMENT)
    return reply and reply.datagram(_MOMENT.timestamp)


def check(data):
    # No fuzzer can forge an authenticator, so it is also given one, around and over its own bytes.
    half = len(data) // 8 * 4
    for request in (
        data,
        authenticate(_HEADER + _START + data[:half], _KEY, bytes(1 + len(data) % 20), data[half:]),
    ):
        if reply := _answer(request):
            asked, header = Header.decode(request), Header.decode(reply)
            assert len(reply) <= len(request)
            assert (asked.mode, header.mode, header.version) == (3, 4, asked.version)
            assert header.origin in (asked.transmit, asked.receive)
            assert _answer(reply) is None  # or two servers could be set to answer each other
