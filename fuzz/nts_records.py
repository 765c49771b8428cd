"""The response of an NTS key exchange. The first byte is the size of the pieces in which it arrives."""

from qsyncd.address import parse_address
from qsyncd.sources.nts.fields import MAX_COOKIE_BYTES, MAX_COOKIES
from qsyncd.sources.nts.records import CRITICAL, REQUEST, Record, ResponseError, ResponseReader, encode_record

_START, _END = REQUEST[:-4] + encode_record(Record.COOKIE, b"cookie"), REQUEST[-4:]

SEEDS = [
    b"\x07" + _START + records + _END
    for records in (
        b"",
        encode_record(Record.SERVER, b"ntp.example") + encode_record(Record.PORT, b"\x04\x63"),
        encode_record(Record.SERVER, b"2001:db8::1"),
        encode_record(Record.SERVER, b"192.0.2.1"),
        encode_record(0x4000, b"unknown"),
        encode_record(CRITICAL | Record.ERROR, b"\x00\x01"),
    )
]


def _read(data, piece_bytes):
    reader = ResponseReader()
    try:
        for start in range(0, len(data), piece_bytes):
            if grant := reader.feed(data[start : start + piece_bytes]):
                return grant
    except ResponseError as error:
        return str(error)
    return None


def check(data):
    if not data:
        return
    result = _read(data[1:], len(data))
    assert _read(data[1:], data[0] + 1) == result
    if isinstance(result, str):
        assert result.isprintable()
        assert len(result) < 100
    elif result:
        assert 0 < len(result.cookies) <= MAX_COOKIES
        assert all(0 < len(cookie) <= MAX_COOKIE_BYTES for cookie in result.cookies)
        assert 0 < result.port < 65_536
        if result.host is not None:
            assert result.host.isprintable()
            assert parse_address(result.host, 1) == (result.host, 1)
            result.host.encode("idna")  # as the resolver will
