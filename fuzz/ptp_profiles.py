"""Peer delay and unicast negotiation, through the whole engine. The input is as in fuzz/ptp.py."""

from contextlib import suppress

from fuzz.ptp import EPOCH_NS, MASTER, Host, play, record
from qsyncd.config.model import Config
from qsyncd.host.doctor.ptp import Survey
from qsyncd.sources.ptp.messages import (
    GPTP,
    PEER_DELAY,
    TWO_STEP,
    UNICAST,
    Announcement,
    DroppedError,
    Kind,
    Message,
    encode_timestamp,
)
from qsyncd.sources.ptp.signaling import EVERY_PORT, Action, Tlv, decode_signaling, encode_signaling

_CONFIG = Config(
    source=[
        {"kind": "ptp", "interface": "eth0", "profile": "802.1as", "delay_interval": -2},
        {"kind": "ptp", "interface": "eth1", "profile": "g.8275.2", "unicast_masters": ["192.0.2.1"]},
    ]
)
_MAY_SEND = [PEER_DELAY, {Kind.SIGNALING, Kind.DELAY_REQ}]
_PEER, _UNICAST = 0, 1
_GRANTED = (Kind.ANNOUNCE, Kind.SYNC, Kind.DELAY_RESP)
_RECORDS = [
    (_PEER, Kind.ANNOUNCE, 0),
    (_PEER, Kind.SYNC, 0),
    (_PEER, Kind.PDELAY_REQ, 0),
    (_PEER, Kind.PDELAY_RESP, 0),
    (_PEER, Kind.PDELAY_RESP, TWO_STEP),
    (_PEER, Kind.PDELAY_RESP_FOLLOW_UP, 0),
    (_UNICAST, Kind.ANNOUNCE, 0),
    (_UNICAST, Kind.SYNC, 0),
    (_UNICAST, Kind.DELAY_RESP, 0),
    (_UNICAST, Kind.SIGNALING, Action.GRANT),
    (_UNICAST, Kind.SIGNALING, Action.CANCEL),
]
"""A source, a kind of message, and its flags or its action."""

_LINK = record(0, 72) + record(1) + record(4) + record(5)
_NEGOTIATED = record(9) + record(6) * 2 + record(9, 10)
_EXCHANGE = record(7, 80) + record(8) + record(6)
SEEDS = [
    _LINK * 9 + record(2) * 3,
    (record(0, 72) + record(1) + record(3)) * 9,
    _NEGOTIATED + _EXCHANGE * 6 + record(10) + record(9, 130) + _EXCHANGE,
    record(9, 0, bytes(53) + b"\x3c") + record(9, 130),
]


def _honest(host, choice, number):
    source, kind, detail = _RECORDS[choice % len(_RECORDS)]
    body = encode_timestamp(EPOCH_NS + host.now.raw_ns)
    if kind is Kind.ANNOUNCE:
        body = Announcement().encode()
    elif kind is Kind.SIGNALING:
        body, detail = encode_signaling(EVERY_PORT, [Tlv(detail, each, -2, 60) for each in _GRANTED]), 0
    elif kind is not Kind.SYNC:
        asked = Kind.DELAY_REQ if source == _UNICAST else Kind.PDELAY_REQ
        request = host.sent.get((source, asked), Message(asked, bytes(10), 0, b""))
        body, number = body + request.sender, request.sequence
    header = {"domain": 44, "flags": UNICAST} if source == _UNICAST else {"profile": GPTP, "flags": detail}
    message = Message(kind, MASTER, number, body, **header)
    return source, "event" if kind.is_event else "general", message.encode()


def check(data):
    with suppress(DroppedError):
        target, tlvs = decode_signaling(data)
        assert decode_signaling(encode_signaling(target, tlvs)) == (target, tlvs)
    survey = Survey("eth0")
    survey.hear("l2", data)
    assert all(finding.text.isprintable() for finding in survey.findings(_CONFIG.source, 1))
    host = Host(_CONFIG, _MAY_SEND)
    for source in (_PEER, _UNICAST):
        for channel in ("event", "general", "udpv6"):
            host.receive(source, channel, data)
    play(host, data, _honest)
