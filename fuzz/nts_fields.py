"""The extension fields of an NTS reply, from a stranger and from a server that holds the key."""

from qsyncd.sources.ntp.packet import SERVER, Header
from qsyncd.sources.ntp.rejection import RejectedError
from qsyncd.sources.nts.fields import MAX_COOKIE_BYTES, Kind, authenticate, encode_field, open_reply

_KEY, _IDENTIFIER = bytes(range(32)), b"i" * 32
_HEADER = Header(mode=SERVER, reference_id=b"NTSN").encode()
_ECHO = encode_field(Kind.IDENTIFIER, _IDENTIFIER)
_COOKIE = encode_field(Kind.COOKIE, b"c" * 16)
_GENUINE = authenticate(_HEADER + _ECHO, _KEY, b"n" * 16, _COOKIE)

SEEDS = [_GENUINE[len(_HEADER) :], _ECHO, _COOKIE * 3, _COOKIE + encode_field(0x7777, b"unknown")]


def _cookies(packet):
    try:
        cookies = open_reply(packet, _KEY, _IDENTIFIER)
    except RejectedError:
        return None
    assert all(0 < len(cookie) <= MAX_COOKIE_BYTES for cookie in cookies)
    return cookies


def check(data):
    # With no key, only the one reply that the server made can pass.
    if (cookies := _cookies(_HEADER + data)) is not None:
        assert cookies == [b"c" * 16]
        assert data.startswith(_ECHO)
    # With the key, the input reaches the parser of the encrypted fields, and that of the covered ones.
    assert all(c in data for c in _cookies(authenticate(_HEADER + _ECHO, _KEY, b"n" * 16, data)) or [])
    assert _cookies(authenticate(_HEADER + _ECHO + data, _KEY, b"n" * 16)) in (None, [], [b"c" * 16])
