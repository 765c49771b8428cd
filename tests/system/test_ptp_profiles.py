"""The installed daemon against ptp4l 4 in each profile. The networks run side by side, to save time."""

import time
from typing import NamedTuple

import pytest

from tests.system.daemon import QSYNCD, Daemon
from tests.system.linuxptp import (
    DRIFTING,
    MASTER,
    Ptp4l,
    add_switched_hosts,
    join,
    median_errors_s,
    ptp_source,
    shipped,
    source_of,
    wait_source,
)

pytestmark = pytest.mark.heavy

SETTLE_S, MEASURE_S = 20, 10
# Software timestamps make a link seem longer than the 800 ns that IEEE 802.1AS allows.
ANY_DELAY = "neighborPropDelayThresh 20000000"
BY_PRIORITY = ("priority1 100", "priority1 110")
# The default algorithm would choose the second of these.
BY_CLASS = ("clockClass 6\npriority1 200", "clockClass 7\npriority1 1")


class Case(NamedTuple):
    keys: str
    """Of the source."""
    profile: str
    """Of the masters: a file that comes with linuxptp, or else the lines themselves."""
    ranks: tuple[str, str] = BY_PRIORITY
    layout: str = "link"


CASES = {
    "default": Case('profile = "default"', "default.cfg"),
    "default on layer 2": Case(
        'transport = "l2"\ndelay_requests = "unicast"', "network_transport L2\nhybrid_e2e 1"
    ),
    "default with peer delay": Case('delay_mechanism = "p2p"', "delay_mechanism P2P"),
    "enterprise": Case('profile = "enterprise"', "hybrid_e2e 1\nlogAnnounceInterval 0"),
    "AES67": Case('profile = "aes67"', "logSyncInterval -3\ndscp_event 46"),
    "SMPTE": Case(
        'profile = "smpte-2059-2"',
        "domainNumber 127\nlogAnnounceInterval -2\nlogSyncInterval -3\nlogMinDelayReqInterval -3",
        layout="switch",
    ),
    "802.1AS": Case('profile = "802.1as"', "gPTP.cfg"),
    "802.1AS through a bridge": Case('profile = "802.1as"', "gPTP.cfg", layout="boundary"),
    "G.8275.1": Case('profile = "g.8275.1"', "G.8275.1.cfg", BY_CLASS, "switch"),
    "G.8275.2": Case(
        'profile = "g.8275.2"\nunicast_masters = ["192.0.2.3", "192.0.2.2"]',
        "G.8275.2.cfg",
        BY_CLASS,
        "switch",
    ),
}


class Site:
    """A daemon with a drifting clock, a master, and a second master that is to take over."""

    def __init__(self, case, new_namespace):
        self.case, self.namespace = case, new_namespace()
        self._profile = shipped(case.profile).read_text() if case.profile.endswith(".cfg") else case.profile
        self._hosts = getattr(self, f"_{case.layout}")(new_namespace)
        self.first = self._master(0)
        # A link has room for one master, so there the second starts when the first stops.
        self.second = None if case.layout == "link" else self._master(1)
        self.daemon = Daemon(self.namespace, DRIFTING + ptp_source(case.keys), arguments=())

    def fail_over(self):
        self.first.stop()
        if self.case.layout == "switch":
            # A bridge floods its ports in turn, so a dead host's live port would delay only the Syncs.
            self.first.namespace.run("ip", "link", "set", "eth0", "down")
        self.second = self.second or self._master(1)

    def wait_for(self, grandmaster):
        def following(source):
            return source.state == "selected" and source.reference_id == grandmaster.identity

        return wait_source(self.daemon, following, f"{grandmaster.identity} to be followed")

    def _master(self, index):
        lines = MASTER, ANY_DELAY, self.case.ranks[index]
        return Ptp4l(self._hosts[index], *lines, number=index + 1, profile=self._profile)

    def _switch(self, new_namespace):
        return add_switched_hosts(self.namespace, new_namespace, 2)

    def _link(self, new_namespace):
        join(self.namespace, server := new_namespace())
        return [server, server]

    def _boundary(self, new_namespace):
        join(self.namespace, bridge := new_namespace())
        hosts = [new_namespace(), new_namespace()]
        for number, host in enumerate(hosts, 1):
            host.connect("eth0", bridge, f"eth{number}")
        Ptp4l(bridge, ANY_DELAY, "[eth1]", "[eth2]", number=9, profile=self._profile)
        return hosts


@pytest.fixture(scope="module")
def sites(module_new_namespace):
    return {name: Site(case, module_new_namespace) for name, case in CASES.items()}


def measured(sites):
    errors_s = median_errors_s([site.daemon for site in sites.values()], MEASURE_S)
    return dict(zip(sites, errors_s, strict=True))


@pytest.fixture(scope="module")
def errors_s(sites):
    for site in sites.values():
        site.wait_for(site.first)
        site.daemon.wait_synchronized()
    time.sleep(SETTLE_S)
    return measured(sites)


@pytest.fixture(scope="module")
def errors_after_failover_s(sites, errors_s):
    for site in sites.values():
        site.fail_over()
    for site in sites.values():
        site.wait_for(site.second)
    return measured(sites)


@pytest.mark.parametrize("name", CASES)
def test_locks_to_the_better_master(name, sites, errors_s):
    print(f"{name}: median error {errors_s[name] * 1e6:.2f} µs")
    assert errors_s[name] < 5e-6
    source = source_of(sites[name].daemon)
    assert (source.state, source.reference_id) == ("selected", sites[name].first.identity)
    assert source.kernel_timestamps


@pytest.mark.parametrize(("name", "options"), [("802.1AS", ["-t", "1"]), ("default with peer delay", [])])
def test_the_neighbour_measures_the_link_by_its_answers(name, options, sites, errors_s):
    master = sites[name].first
    assert 0 < int(master.value("PORT_DATA_SET", "peerMeanPathDelay", *options)) < 50_000
    assert (
        master.counted("rx_Pdelay_Resp_Follow_Up", *options) >= master.counted("tx_Pdelay_Req", *options) // 2
    )
    assert master.counted("rx_Announce", *options) == master.counted("rx_Sync", *options) == 0


def test_only_the_chosen_unicast_master_sends_time(sites, errors_s):
    site = sites["G.8275.2"]
    before = [master.counted("tx_Sync", "-d", "44") for master in (site.first, site.second)]
    site.daemon.wait_for(lambda: site.first.counted("tx_Sync", "-d", "44") > before[0] + 16, "more Syncs")
    assert site.second.counted("tx_Sync", "-d", "44") == before[1]


def test_doctor_names_each_profile_that_it_hears(sites, errors_s):
    expected = {
        "default": "domain 0 over UDP/IPv4, which looks like the default profile: master",
        "AES67": "looks like AES67",
        "SMPTE": "domain 127 over UDP/IPv4, which looks like SMPTE ST 2059-2",
        "802.1AS": "looks like IEEE 802.1AS: master 020000.fffe.000001 of class 248, 8 Sync/s, peer delay",
        "G.8275.1": 'set profile = "g.8275.1", domain = 24',
    }
    doctors = {}
    for name in expected:
        site = sites[name]
        config = site.daemon.folder / "doctor.toml"
        config.write_text(f'[daemon]\ncontrol_socket = "{site.daemon.socket}"\n{ptp_source()}')
        doctors[name] = site.namespace.start(QSYNCD, "doctor", "--config", config)
    for name, doctor in doctors.items():
        doctor.wait()
        assert expected[name] in " ".join(doctor.log().split())


@pytest.mark.parametrize("name", CASES)
def test_fails_over(name, sites, errors_after_failover_s):
    print(f"{name}: median error {errors_after_failover_s[name] * 1e6:.2f} µs")
    assert errors_after_failover_s[name] < 5e-6
    assert sites[name].daemon.metrics()["qsyncd_synchronized"]
    assert "jumped" not in sites[name].daemon.log()
