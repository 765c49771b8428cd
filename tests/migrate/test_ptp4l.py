from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.errors import ConfigError
from qsyncd.host.migrate import ptp4l
from qsyncd.host.migrate.command_line import CommandLine
from qsyncd.host.migrate.draft import Draft
from qsyncd.host.migrate.ptp4l_options import KEYS
from qsyncd.host.migrate.reader import Reader
from qsyncd.host.tree import Tree
from tests.host.commands import put, qsyncd, report
from tests.migrate.results import lost, warned

FOLLOWER = "[global]\nclientOnly 1\ntime_stamping software\n"
TELECOM = """\
# Zürich
[global]
slaveOnly		1
dataset_comparison	G.8275.x
domainNumber		45
logAnnounceInterval	0
logSyncInterval		-6
logMinDelayReqInterval	-4
unicast_req_duration	300
dscp_event		0x2e
step_threshold		1.0

[unicast_master_table]
table_id		1
logQueryInterval	2
UDPv4			192.0.2.1
UDPv4			192.0.2.2

[enP1s0]
unicast_master_table	1
delayAsymmetry		-1500
ingressLatency		200
"""


def keys(result):
    return [
        {k: v for k, v in each.items() if k not in ("kind", "interface")}
        for each in result["config"]["source"]
    ]


def test_a_telecom_follower(imported):
    result = imported(TELECOM)
    assert result["config"] == {
        "step": {"forward_seconds": 1.0, "backward_seconds": 1.0},
        "source": [
            {
                "kind": "ptp",
                "interface": "enP1s0",
                "profile": "g.8275.2",
                "domain": 45,
                "sync_interval": -6,
                "unicast_masters": ["192.0.2.1", "192.0.2.2"],
                "asymmetry_seconds": -1.5e-6,
                "dscp": 46,
                "timestamping": "hardware",
                "ingress_latency_seconds": 2e-7,
            }
        ],
    }
    assert lost(result) == ["logqueryinterval 2"]
    (warning,) = result["warnings"]
    assert "stop ptp4l and phc2sys" in warning


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("", {}),
        ("hybrid_e2e 1\nnetwork_transport udpv6", {"transport": "udpv6", "delay_requests": "unicast"}),
        ("domainNumber = 010 # octal, as in C", {"domain": 8}),
        ("clock_class_threshold 7\nmaxStepsRemoved 255", {"max_clock_class": 7}),
        (
            "transportSpecific 0x1\nnetwork_transport L2\ndelay_mechanism P2P\n"
            "ptp_dst_mac 01:80:C2:00:00:0E\nlogMinPdelayReqInterval 1\nlogMinDelayReqInterval 3",
            {"profile": "802.1as", "delay_interval": 1},
        ),
        (
            "dataset_comparison G.8275.x\nnetwork_transport L2",
            {"profile": "g.8275.1", "domain": 0, "destination_mac": "01:1b:19:00:00:00", "delay_interval": 0},
        ),
    ],
)
def test_keys_keep_ptp4ls_values_and_not_the_profiles(imported, lines, expected):
    result = imported(f"{FOLLOWER}{lines}\n[eth0]\n")
    assert (keys(result), result["warnings"]) == ([expected], [])


def test_each_following_port_is_a_source_with_its_own_options(imported):
    result = imported("[global]\nudp_ttl 4\n[eth0]\n[eth1]\nudp_ttl 9\n[eth2]\nmasterOnly 1\n")
    assert [source["ttl"] for source in keys(result)] == [4, 9]
    assert warned(result, "eth2 served PTP")
    assert warned(result, "could also be a master")


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("domainNumber 300", "at most 255"),
        ("domainNumber", "one value"),
        ("delay_mechanism Auto", "only E2E and P2P"),
        ("spp 1", "does not authenticate"),
        ("BMCA noop", "automotive"),
        ("domainNumbr 3", "unknown directive"),
        ("inhibit_multicast_service 1", "no table of unicast masters"),
        ("free_running 1", "only monitors"),
        ("clock_servo ntpshm", "NTP daemon"),
    ],
)
def test_what_is_lost_gets_a_warning(imported, line, warning):
    assert warned(imported(f"{FOLLOWER}{line}\n[eth0]\n"), warning)


def test_the_interface_and_flags_come_from_the_host(imported):
    options = {"etc/sysconfig/ptp4l": 'OPTIONS="-f /etc/old.conf -2Ss -i eth3 --domainNumber=4"\n'}
    unit = {"etc/systemd/system/multi-user.target.wants/ptp4l@eth5.service": ""}
    result = imported("[global]\ndomainNumber 1\n", **options, **unit)
    assert [source["interface"] for source in result["config"]["source"]] == ["eth5", "eth3"]
    assert keys(result) == 2 * [{"domain": 4, "transport": "l2"}]


def test_the_interface_can_be_given(tmp_path):
    result = report("import-config", "--interface", "eth7", put(tmp_path, "ptp4l.conf", FOLLOWER))
    assert result["config"]["source"] == [{"kind": "ptp", "interface": "eth7"}]


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        (FOLLOWER, "--interface"),
        ("[global]\nserverOnly 1\n[eth0]", "never one"),
        ("[global]\nclockClass 6\n[eth0]", "for a grandmaster"),
        ("[global]\nclock_type P2P_TC\n[eth0]", "transparent clock"),
        (FOLLOWER + "[eth0]\nunicast_master_table 2", "table_id 2; add it"),
        (TELECOM + "network_transport UDPv6", "has 0 masters"),
        (FOLLOWER + "[/dev/ptp0]", "ip link"),
    ],
)
def test_a_file_that_cannot_be_followed_is_refused(tmp_path, text, cure):
    assert cure in qsyncd("import-config", put(tmp_path, "ptp4l.conf", text), status=2).output


names = st.sampled_from(
    [*KEYS, "[eth1]", "[", "[unicast_master_table]", "table_id", "UDPv4", "step_threshold"]
)
values = st.sampled_from(["1", "-1", "0x", "1e999", "9" * 400, "L2", "P2P", "192.0.2.1", "G.8275.x", "\x1b"])


@settings(max_examples=60)
@given(st.lists(st.tuples(names, values | st.text(max_size=4)), max_size=6))
def test_any_lines_give_a_valid_result_or_a_clear_error(lines):
    draft, text = Draft("ptp4l.conf", "ptp4l"), "\n".join(map(" ".join, lines))
    with suppress(ConfigError):
        ptp4l.translate(Reader(Tree()), draft, Path("/ptp4l.conf"), text, CommandLine(), ["eth0"])
        assert draft.config().source[0].interface == "eth0"
        assert draft.toml().replace("\n", "").isprintable()
