"""The key exchange's messages."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz import server_records
from qsyncd.server.negotiation import Negotiation
from qsyncd.sources.nts.records import REQUEST, Grant, ResponseReader
from tests.nts.key_server import END, record

NTP, SIV = record(0x8001, b"\0\0"), record(4, b"\0\x0f")


def respond(request, host="", port=123):
    cookies = iter(range(8))
    return Negotiation(lambda: bytes([next(cookies)]), host, port).feed(request)


@pytest.mark.parametrize(("host", "port"), [("", 123), ("ntp.example", 123), ("", 1230)])
def test_a_client_gets_eight_cookies_and_the_servers_address(host, port):
    grant = ResponseReader().feed(respond(REQUEST, host, port).data)
    assert grant == Grant(tuple(bytes([n]) for n in range(8)), host or None, port)


def test_other_offers_and_unknown_records_are_passed_over():
    offers = record(0x8001, b"\x80\x01\0\0") + record(0x8004, b"\0\x1e\0\x0f")
    assert respond(
        offers + record(1024) + record(0x8006, b"a.example") + record(0x4000, bytes(1024)) + END
    ).granted


@pytest.mark.parametrize(
    ("data", "start"),
    [
        (NTP + SIV + record(0xC000), record(0x8002, b"\0\0")),
        (SIV + END, record(0x8002, b"\0\1")),
        (NTP + END, record(0x8002, b"\0\1")),
        (NTP + NTP, record(0x8002, b"\0\1")),
        (NTP + record(4, b"\0"), record(0x8002, b"\0\1")),
        (NTP + record(5, b"cookie"), record(0x8002, b"\0\1")),
        (NTP + SIV + record(0), record(0x8002, b"\0\1")),
        (b"\x40\0\xff\xff", record(0x8002, b"\0\1")),
        (record(0x4000) * 1025, record(0x8002, b"\0\1")),
        (record(0x8001, b"\0\1") + END, record(0x8001)),
        (NTP + record(4, b"\0\x1e") + END, NTP + record(0x8004)),
    ],
    ids=range(11),
)
def test_a_request_that_cannot_be_granted_is_told_why_at_once(data, start):
    assert respond(data) == (start + END, False)


@settings(max_examples=100)
@given(
    st.integers(0, 255), st.lists(st.sampled_from([NTP, SIV, END, record(9, b"x")]) | st.binary(max_size=8))
)
def test_the_response_does_not_depend_on_how_the_request_is_cut(size, parts):
    server_records.check(bytes([size]) + b"".join(parts))
