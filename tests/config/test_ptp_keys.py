from typing import get_args

import pytest

from qsyncd.config.explain import validate
from qsyncd.config.model import Config
from qsyncd.config.ptp import PtpSettings
from qsyncd.config.ptp_profiles import PROFILES
from qsyncd.errors import ConfigError


def sources(*tables):
    return validate(Config, {"source": list(tables)}, "test.toml").source


def test_clock_identities_are_read_in_any_usual_spelling():
    spellings = ["001122.fffe.3344aa", " 00:11:22:FF:FE:33:44:AA ", "0x001122fffe3344aa"]
    (source,) = sources({"kind": "ptp", "interface": "eth0", "masters": spellings})
    assert set(source.masters) == {"001122.fffe.3344aa"}


def test_two_domains_on_one_interface_need_no_names():
    tables = [{"kind": "PTP", "interface": "eth0", "domain": domain} for domain in (0, 24)]
    assert [source.label for source in sources(*tables)] == ["eth0", "eth0/24"]


@pytest.mark.parametrize(
    ("table", "cure"),
    [
        ({"kind": "ptp", "interface": "/dev/ptp0"}, "ip link"),
        ({"kind": "ptp", "interface": "x" * 16}, "ip link"),
        ({"kind": "ptp", "interface": "eth0", "masters": ["192.0.2.1"]}, "16 hex digits"),
        ({"kind": "ptp", "interface": "eth0", "timescale": "utc", "utc_offset_seconds": 37}, "remove"),
        ({"kind": "phc", "device": "dev/ptp0"}, "absolute path"),
        ({"kind": "sock", "path": "gps.sock"}, "absolute path"),
        ({"kind": "sock", "path": "/" + "x" * 107}, "107 bytes"),
    ],
)
def test_a_wrong_key_gets_the_cure(table, cure):
    with pytest.raises(ConfigError, match=cure):
        sources(table)


def ptp(**keys):
    return sources({"kind": "ptp", "interface": "eth0"} | keys)[0]


def test_a_profile_gives_defaults_that_keys_override():
    source = ptp(profile="g.8275.1", Domain=25)
    assert (source.transport, source.master_selection, source.domain) == ("l2", "g.8275", 25)
    assert ptp(profile="enterprise").delay_requests == "unicast"
    assert ptp(profile="enterprise", delay_requests="multicast").delay_requests == "multicast"
    assert ptp(profile="default") == ptp()


@pytest.mark.parametrize("name", get_args(PtpSettings.model_fields["profile"].annotation))
def test_each_profile_reads_back_from_its_dump(name):
    source = ptp(profile=name, unicast_masters=["192.0.2.1"] if PROFILES[name].negotiates else [])
    assert sources(source.model_dump(mode="json"))[0] == source


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("gPTP", "802.1as"),
        (" IEEE 802.1AS", "802.1as"),
        ("SMPTE ST 2059-2", "smpte-2059-2"),
        ("G8275.1", "g.8275.1"),
    ],
)
def test_a_profile_is_known_by_its_usual_names(spelling, name):
    assert ptp(profile=spelling) == ptp(profile=name)


def test_unicast_masters_are_spelled_as_sockets_spell_them():
    masters = ["2001:DB8:0::1", "2001:db8::1", "fe80::1%eth0"]
    assert ptp(transport="udpv6", unicast_masters=masters).unicast_masters == ("2001:db8::1", "fe80::1")
    assert ptp(transport="L2", unicast_masters=["02-00-00-00-00-AA"]).unicast_masters == (
        "02:00:00:00:00:aa",
    )


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"profile": "g.8275"}, "did you mean"),
        ({"profile": 8275}, 'use "default" or'),
        ({"profile": "802.1as", "transport": "udpv4"}, 'does not allow transport = "udpv4"; use "l2"'),
        ({"profile": "g.8275.1", "delay_mechanism": "p2p"}, 'use "e2e"'),
        ({"profile": "g.8275.2"}, "list the masters' addresses in unicast_masters"),
        ({"profile": "enterprise", "unicast_masters": ["192.0.2.1"]}, "no unicast negotiation"),
        ({"unicast_masters": ["2001:db8::1"]}, 'set it to "udpv6"'),
        ({"unicast_masters": ["gm.example"]}, "no name and no port"),
        ({"unicast_masters": ["224.0.1.129"]}, "one host's"),
        ({"unicast_masters": ["192.0.2.1"], "delay_requests": "multicast"}, "only unicast requests"),
        ({"delay_mechanism": "p2p", "delay_requests": "unicast"}, "always go to a group"),
        ({"destination_mac": "02:00:00:00:00:01"}, "multicast MAC"),
        ({"preferred_masters": ["001122.fffe.334455"]}, 'master_selection = "g.8275"'),
        ({"profile": "g.8275.1", "preferred_masters": ["192.0.2.1"]}, "not in unicast_masters"),
    ],
)
def test_a_contradiction_gets_the_cure(keys, cure):
    with pytest.raises(ConfigError, match=cure):
        ptp(**keys)
