"""Key exchange records and extension fields."""

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.sources.ntp.packet import SERVER, Header
from qsyncd.sources.ntp.rejection import RejectedError
from qsyncd.sources.nts.fields import (
    Kind,
    authenticate,
    decode_fields,
    encode_field,
    open_reply,
    seal_request,
)
from qsyncd.sources.nts.records import Grant, ResponseError, ResponseReader
from tests.nts.key_server import AGREED, COOKIES, END, GRANTED, record

KEY, IDENTIFIER, NONCE = bytes(range(32)), b"i" * 32, b"n" * 16
HEADER = Header(mode=SERVER, stratum=1).encode()
NAK = Header(mode=SERVER, reference_id=b"NTSN").encode()
ECHO, OTHER_ECHO = encode_field(Kind.IDENTIFIER, IDENTIFIER), encode_field(Kind.IDENTIFIER, b"j" * 32)
COOKIE = encode_field(Kind.COOKIE, COOKIES[0])
REPLY = authenticate(HEADER + ECHO, KEY, NONCE, COOKIE)


@settings(max_examples=50)
@given(
    st.permutations(
        [AGREED, record(5, b"cookie"), record(6, b"NTP.test"), record(0x8007, b"\1\0"), record(99)]
    ),
    st.integers(1, 60),
)
def test_a_response_reads_alike_in_any_order_and_pieces(records, size):
    data, reader = b"".join(records) + END, ResponseReader()
    *early, last = [reader.feed(data[start : start + size]) for start in range(0, len(data), size)]
    assert not any(early)
    assert last == Grant((b"cookie",), "ntp.test", 256)


def test_at_most_eight_distinct_cookies_are_kept():
    data = AGREED + record(5, COOKIES[0]) + GRANTED[len(AGREED) :] + record(5, b"ninth") + END
    assert ResponseReader().feed(data) == Grant(tuple(COOKIES), None, 123)


@pytest.mark.parametrize(
    ("data", "phrase"),
    [
        (AGREED, "no cookie"),
        (GRANTED[6:], "NTPv4"),
        (record(0x8001) + GRANTED[6:], "NTPv4"),
        (GRANTED.replace(b"\0\x0f", b"\0\x1e"), "cipher"),
        (GRANTED + AGREED, "twice"),
        (GRANTED + record(5), "cookie of 0 bytes"),
        (GRANTED + record(5, bytes(1025)), "cookie of 1025 bytes"),
        (GRANTED + record(0x8002, b"\0\1"), "a bad request"),
        (GRANTED + record(0x8003, b"\0\7"), "warning 7"),
        (GRANTED + record(0x8063), "critical record 99"),
        (GRANTED + record(7, b"\0\0"), "port"),
        (GRANTED + record(7, b"\1"), "port"),
        *[
            (GRANTED + record(6, host), "no host name")
            for host in (b"", b"a:1", b"fe80::1%lo", b"a\x1b[2J", b"a\0b", b"\xff", b"a" * 64, b"0x7f.1")
        ],
        (GRANTED + b"\x40\0\xff\xff", "over 64 KiB"),
    ],
)
def test_a_bad_response_is_refused(data, phrase):
    with pytest.raises(ResponseError, match=phrase):
        ResponseReader().feed(data + END)


@settings(max_examples=50)
@given(st.integers(1, 1024), st.integers(0, 7))
def test_a_request_is_well_formed_and_never_fragments(cookie_bytes, spares):
    cookie = b"c" * cookie_bytes
    packet = seal_request(HEADER, KEY, identifier=IDENTIFIER, nonce=NONCE, cookie=cookie, spares=spares)
    identifier, sent, *placeholders, authenticator = decode_fields(packet, 48)
    assert (identifier[:2], sent.kind, sent.body.rstrip(b"\0")) == ((0x104, IDENTIFIER), 0x204, cookie)
    assert {field[:2] for field in placeholders} <= {(0x304, bytes(len(sent.body)))}
    assert len(packet) <= 1232
    assert len(placeholders) == spares or len(packet) + 4 + len(sent.body) > 1232
    tag = AESSIV(KEY).encrypt(b"", [packet[: authenticator.offset], NONCE])
    assert authenticator[:2] == (0x404, b"\0\x10\0\x10" + NONCE + tag)


def test_only_encrypted_cookies_are_taken():
    loose, unknown = encode_field(Kind.COOKIE, b"x" * 16), encode_field(0x7777, b"y")
    packet = authenticate(HEADER + unknown + ECHO + loose, KEY, b"odd", unknown + COOKIE) + loose + b"junk"
    assert open_reply(packet, KEY, IDENTIFIER) == [COOKIES[0]]


def test_no_bit_of_a_reply_can_change_and_none_can_be_cut_off():
    assert open_reply(REPLY, KEY, IDENTIFIER) == [COOKIES[0]]
    flipped = [(int.from_bytes(REPLY) ^ 1 << bit).to_bytes(len(REPLY)) for bit in range(8 * len(REPLY))]
    for packet in flipped + [REPLY[:length] for length in range(48, len(REPLY))]:
        with pytest.raises(RejectedError):
            open_reply(packet, KEY, IDENTIFIER)


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (HEADER, "unauthenticated"),
        (HEADER + ECHO, "unauthenticated"),
        (NAK, "unauthenticated"),
        (NAK + OTHER_ECHO, "replayed"),
        (NAK + ECHO, "nak"),
        (authenticate(HEADER + OTHER_ECHO, KEY, NONCE), "replayed"),
        (authenticate(HEADER, KEY, NONCE) + ECHO, "replayed"),
        (authenticate(HEADER + ECHO, bytes(32), NONCE), "forged"),
        (HEADER + ECHO + b"\4\4\0\4", "forged"),
        (HEADER + ECHO + bytes(4), "malformed"),
    ],
)
def test_a_bad_reply_is_refused_for_its_reason(packet, reason):
    with pytest.raises(RejectedError) as caught:
        open_reply(packet, KEY, IDENTIFIER)
    assert caught.value.reason == reason
