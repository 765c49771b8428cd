"""What `doctor` makes of the PTP that it hears. tests/system/test_ptp_profiles.py has it listen to ptp4l."""

import pytest

from qsyncd.config.ptp import PtpSettings
from qsyncd.host.doctor.ptp import Survey
from qsyncd.sources.ptp.messages import Announcement, Kind, Message
from tests.sources.ptp.rig import port

ANNOUNCE = Message(Kind.ANNOUNCE, port(1), 0, Announcement(clock_class=6).encode())
PDELAY_REQ = Message(Kind.PDELAY_REQ, port(1), 0, bytes(20))
SMPTE = Message(Kind.MANAGEMENT, port(1), 0, bytes(14) + bytes.fromhex("0003 0030 6897e8 000001"), domain=5)


def findings(transport, *messages, **keys):
    survey = Survey("eth0")
    for message in messages:
        survey.hear(transport, message.encode())
    return list(survey.findings([PtpSettings(interface="eth0", **keys)], 3))


def test_a_source_that_hears_its_master_needs_no_cure():
    (finding,) = findings("udpv4", ANNOUNCE, Message(Kind.SYNC, port(1), 0, bytes(10), log_interval=-3))
    assert finding.status == "ok"
    assert finding.text.endswith("looks like AES67: master 000000.0000.000001 of class 6, 8 Sync/s")


@pytest.mark.parametrize(
    ("transport", "messages", "cure"),
    [
        ("udpv4", [ANNOUNCE._replace(domain=5), SMPTE], 'set profile = "smpte-2059-2", domain = 5'),
        ("udpv6", [ANNOUNCE], 'set profile = "default", transport = "udpv6", domain = 0'),
        ("l2", [ANNOUNCE._replace(domain=25)], 'set profile = "g.8275.1", domain = 25'),
        ("l2", [PDELAY_REQ._replace(profile=1)], 'set profile = "802.1as", domain = 0'),
        ("udpv4", [ANNOUNCE, PDELAY_REQ], 'set delay_mechanism = "p2p"'),
        ("udpv4", [], "check that one runs, or give a longer --timeout"),
    ],
)
def test_a_source_that_is_set_wrongly_gets_the_keys(transport, messages, cure):
    assert findings(transport, *messages)[-1].cure == cure


def test_a_flood_of_domains_and_masters_makes_a_short_report():
    flood = [ANNOUNCE._replace(domain=n // 10, sender=port(n)) for n in range(1000)]
    found = findings("udpv4", *flood)
    assert (len(found), found[0].text.count("master")) == (16, 4)
