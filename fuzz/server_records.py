"""The request of an NTS key exchange. The first byte is the size of the pieces in which it arrives."""

from qsyncd.server.negotiation import MAX_REQUEST_BYTES, Negotiation
from qsyncd.sources.nts.records import CRITICAL, REQUEST, Record, ResponseError, ResponseReader, encode_record

SEEDS = [
    b"\x03" + records + REQUEST
    for records in (b"", encode_record(Record.SERVER, b"ntp.example"), encode_record(CRITICAL | 0x4000, b"?"))
]


def _respond(data, piece_bytes):
    negotiation = Negotiation(lambda: b"cookie", "ntp.example", 1230)
    for start in range(0, len(data), piece_bytes):
        if response := negotiation.feed(data[start : start + piece_bytes]):
            return response
    return None


def check(data):
    if not data:
        return
    response = _respond(data[1:], len(data))
    assert _respond(data[1:], data[0] + 1) == response
    if response is None:
        assert len(data) <= MAX_REQUEST_BYTES + 4
        return
    try:
        assert ResponseReader().feed(response.data).port == 1230
        assert response.granted
    except ResponseError:
        assert not response.granted
