"""The installed daemon against ptp4l, over veth."""

import itertools
import socket
import time

import pytest

from qsyncd.sources.ptp.messages import Announcement, Kind, Message
from tests.system.daemon import Daemon
from tests.system.linuxptp import (
    DRIFTING,
    LOCKED_S,
    MASTER,
    Ptp4l,
    add_switched_hosts,
    join,
    median_errors_s,
    ptp_source,
    wait_following,
    wait_reason,
    wait_source,
)


@pytest.fixture
def server(namespace, new_namespace):
    join(namespace, server := new_namespace())
    return server


def median_error_s(daemon, seconds):
    (error_s,) = median_errors_s([daemon], seconds)
    print(f"median error {error_s * 1e6:.2f} µs")
    return error_s


def test_locks_in_monitor_mode_and_only_asks_for_delay(namespace, server):
    master = Ptp4l(server, MASTER)
    started_s = time.monotonic()
    daemon = Daemon(namespace, ptp_source())
    daemon.wait_synchronized()
    time.sleep(10)
    assert median_error_s(daemon, 15) < LOCKED_S
    assert wait_following(daemon, master).kernel_timestamps
    assert 50 < master.counted("rx_Delay_Req") < 4.5 * (time.monotonic() - started_s)
    assert master.counted("rx_Announce") == master.counted("rx_Sync") == 0


def multicast_received(host, transport):
    if transport == "UDPv6":
        counters = dict(line.split() for line in host.run("cat", "/proc/net/snmp6").stdout.splitlines())
        return int(counters["Ip6InMcastPkts"])
    names, values = (x.split() for x in host.run("grep", "^IpExt", "/proc/net/netstat").stdout.splitlines())
    return int(values[names.index("InMcastPkts")])


def test_pulls_in_a_drifting_clock(new_namespace):
    """The cases run side by side."""
    started = {}
    for transport, requests in [("UDPv4", "unicast"), ("UDPv6", "multicast"), ("UDPv6", "unicast")]:
        join(client := new_namespace(), server := new_namespace())
        Ptp4l(server, MASTER, f"network_transport {transport}", "hybrid_e2e 1")
        keys = f'transport = "{transport}"\ndelay_requests = "{requests}"\ndelay_interval = -2'
        started[transport, requests] = server, Daemon(client, DRIFTING + ptp_source(keys), arguments=())
    daemons = [daemon for _, daemon in started.values()]
    for daemon in daemons:
        daemon.wait_synchronized()
    daemons[0].wait_for(lambda: max(median_errors_s(daemons, 5)) < LOCKED_S, "the clocks to lock")
    for (transport, requests), (server, daemon) in started.items():
        few = multicast_received(server, transport) < daemon.ask("sources")[0]["sent"] / 2
        assert few == (requests == "unicast"), transport


def test_follows_the_better_master_fails_over_and_ignores_another_domain(namespace, new_namespace):
    hosts = add_switched_hosts(namespace, new_namespace, 3)
    worse = Ptp4l(hosts[0], "priority1 120", number=1)
    better = Ptp4l(hosts[1], "priority1 110", number=2)
    Ptp4l(hosts[2], MASTER, "priority1 1", "domainNumber 5", number=3)
    daemon = Daemon(namespace, ptp_source())
    assert wait_following(daemon, better).dropped["domain"] > 0
    daemon.wait_synchronized()
    better.stop()
    wait_following(daemon, worse)
    assert daemon.status()["synchronized"]
    better.start()
    wait_following(daemon, better)
    assert abs(daemon.status()["system_offset_seconds"]) < 100e-6


def test_chooses_between_masters_that_both_keep_sending(namespace, new_namespace):
    hosts = add_switched_hosts(namespace, new_namespace, 2)
    worse = Ptp4l(hosts[0], MASTER, "clockClass 7", number=1)
    daemon = Daemon(namespace, ptp_source())
    wait_following(daemon, worse)
    better = Ptp4l(hosts[1], MASTER, "clockClass 6", number=2)
    assert wait_following(daemon, better).dropped["other_master"] > 0
    better.stop()
    wait_following(daemon, worse)


def test_names_the_key_for_a_master_that_it_is_not_set_to_follow(new_namespace):
    """The cases run side by side, as each takes the 12 s that a master is given to appear."""
    cases = [
        ("delay_mechanism P2P", "", 'set delay_mechanism = "p2p"'),
        ("network_transport L2", "", 'set transport = "l2"'),
        ("network_transport L2\ndelay_mechanism P2P\ntransportSpecific 1", "", 'set profile = "802.1as"'),
        ("network_transport UDPv6", "", 'set transport = "udpv6"'),
        ("network_transport UDPv4", 'transport = "l2"', 'set transport = "udpv4"'),
        ("domainNumber 24", "", "set domain = 24"),
    ]
    daemons = {}
    for lines, keys, reason in cases:
        join(client := new_namespace(), server := new_namespace())
        Ptp4l(server, MASTER, lines)
        daemons[reason] = Daemon(client, ptp_source(keys))
    for reason, daemon in daemons.items():
        assert wait_reason(daemon, reason).state == "unreachable"
        assert not daemon.metrics()["qsyncd_synchronized"]


def test_picks_up_an_interface_that_appears_and_is_made_anew(namespace, new_namespace):
    daemon = Daemon(namespace, ptp_source())
    for number in (1, 2):
        wait_reason(daemon, "there is no interface eth0; check the name")
        join(namespace, server := new_namespace())
        master = Ptp4l(server, MASTER, number=number)
        wait_following(daemon, master)
        namespace.run("ip", "link", "set", "eth0", "down")
        wait_reason(daemon, "ip link set eth0 up")
        namespace.run("ip", "link", "delete", "eth0")


def test_shares_the_ports_with_ptp4l_and_with_another_source(namespace, new_namespace):
    hosts = add_switched_hosts(namespace, new_namespace, 2)
    masters = [
        Ptp4l(host, MASTER, "hybrid_e2e 1", f"domainNumber {n}", number=n + 1) for n, host in enumerate(hosts)
    ]
    local = Ptp4l(namespace, "slaveOnly 1", "hybrid_e2e 1", number=9)
    sources = (ptp_source(f'domain = {n}\ndelay_requests = "unicast"\ndelay_interval = -2') for n in (0, 1))
    daemon = Daemon(namespace, "".join(sources))
    for index, master in enumerate(masters):
        wait_following(daemon, master, index)
    # Of sockets that share a port, the last to bind would take all the unicast, ptp4l's answers too.
    daemon.stop()
    daemon.write_config(ptp_source("domain = 1"))
    daemon.start()
    wait_following(daemon, masters[1])
    masters[1].stop()
    before = local.counted("rx_Delay_Resp")
    local.process.wait_for(lambda: local.counted("rx_Delay_Resp") > before + 5, "unicast answers to ptp4l")


@pytest.mark.parametrize("scope", [14, 2])
def test_a_second_source_on_a_port_works_over_ipv6(namespace, server, scope):
    master = Ptp4l(server, MASTER, "network_transport UDPv6", f"udp6_scope {scope}", "domainNumber 1")
    sources = (ptp_source(f'transport = "udpv6"\nipv6_scope = {scope}\ndomain = {n}') for n in (0, 1))
    wait_following(Daemon(namespace, "".join(sources)), master, 1)


def test_ptp4l_can_start_after_the_daemon(namespace, server):
    master = Ptp4l(server, MASTER)
    daemon = Daemon(namespace, ptp_source())
    wait_following(daemon, master)
    local = Ptp4l(namespace, "slaveOnly 1", number=9)
    local.process.wait_for(lambda: "to UNCALIBRATED" in local.process.log(), "ptp4l to hear the master")
    accepted = wait_following(daemon, master).accepted
    wait_source(daemon, lambda source: source.accepted > accepted + 20, "more samples")


def test_needs_one_capability_and_names_it(namespace, server):
    master = Ptp4l(server, MASTER)
    daemon = Daemon(namespace, ptp_source())
    command = daemon.command

    def restart_with(capabilities):
        daemon.stop()
        daemon.command = ["setpriv", f"--bounding-set={capabilities}", *command]
        daemon.start()

    restart_with("-all")
    wait_reason(daemon, "grant CAP_NET_BIND_SERVICE")
    restart_with("-all,+net_bind_service")
    wait_following(daemon, master)


def open_sender(server, family):
    with server.entered():
        sender = socket.socket(family, socket.SOCK_DGRAM)
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
    return sender


@pytest.mark.parametrize(
    ("transport", "family", "host", "group"),
    [
        ("udpv4", socket.AF_INET, "192.0.2.1", "224.0.1.129"),
        ("udpv6", socket.AF_INET6, "2001:db8::1", "ff0e::181"),
    ],
)
def test_no_master_can_announce_itself_by_unicast(namespace, server, transport, family, host, group):
    daemon = Daemon(namespace, ptp_source(f'transport = "{transport}"'))
    sequences = itertools.count()

    def announce(identity, priority, to):
        body = Announcement(priority1=priority).encode()
        sender.sendto(
            Message(Kind.ANNOUNCE, identity, next(sequences), body, log_interval=4).encode(), (to, 320)
        )

    def both_heard(source):
        announce(b"\x11" * 10, 0, host)
        announce(b"\x22" * 10, 255, group)
        sender.sendto(b"short", (host, 320))
        return source.address and source.dropped.get("truncated", 0) >= 3

    with open_sender(server, family) as sender:
        assert wait_source(daemon, both_heard, "a master").address.startswith("222222")


def test_counts_and_drops_bad_datagrams(namespace, server):
    master = Ptp4l(server, MASTER)
    daemon = Daemon(namespace, ptp_source())
    wait_following(daemon, master)
    with open_sender(server, socket.AF_INET) as sender:
        strangers = (
            Message(Kind.ANNOUNCE, n.to_bytes(10), 0, Announcement(0, 0).encode()) for n in range(200)
        )
        for data in [b"\x0b\x02", bytes(9000), b"GET / HTTP/1.0" * 4, *(each.encode() for each in strangers)]:
            sender.sendto(data, ("224.0.1.129", 320))
            time.sleep(0.002)
    reasons = {"truncated", "oversized", "version", "table_full"}
    source = wait_source(daemon, lambda source: reasons <= source.dropped.keys(), "the counts")
    assert (source.state, source.address) == ("selected", f"{master.identity}-1")
