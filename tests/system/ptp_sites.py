"""A network for each PTP profile, with the installed daemon and two ptp4l 4 masters."""

from typing import NamedTuple

from tests.system.daemon import Daemon
from tests.system.linuxptp import (
    DRIFTING,
    MASTER,
    Ptp4l,
    add_switched_hosts,
    join,
    median_errors_s,
    ptp_source,
    shipped,
    wait_source,
)

MEASURE_S = 10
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
    monitor: bool = False
    """Whether the daemon runs with --monitor, and so has no drifting clock."""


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
        clock, arguments = ("", ["--monitor"]) if case.monitor else (DRIFTING, [])
        self.daemon = Daemon(self.namespace, clock + ptp_source(case.keys), arguments=arguments)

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


def wait_synchronized(sites):
    for site in sites.values():
        site.wait_for(site.first)
        site.daemon.wait_synchronized()


def fail_over(sites):
    for site in sites.values():
        site.fail_over()
    for site in sites.values():
        site.wait_for(site.second)


def measure(sites):
    """Each site's median error in seconds, by name. Every sample must be within the daemon's bound."""
    errors_s = median_errors_s([site.daemon for site in sites.values()], MEASURE_S)
    return dict(zip(sites, errors_s, strict=True))
