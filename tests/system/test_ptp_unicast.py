"""Unicast negotiation with ptp4l 4: grants that are renewed, expire, are forgotten, denied and cancelled."""

import select
import signal
import socket
import threading
import time
from contextlib import contextmanager

import pytest

from qsyncd.sources.ptp.messages import UNICAST, Kind, Message
from qsyncd.sources.ptp.signaling import EVERY_PORT, Action, Tlv, decode_signaling, encode_signaling
from tests.system.daemon import Daemon
from tests.system.linuxptp import (
    FAST,
    MASTER,
    Ptp4l,
    add_switched_hosts,
    join,
    ptp_source,
    source_of,
    wait_following,
    wait_reason,
    wait_source,
)

CLIENT, FIRST, SECOND = "192.0.2.1", "192.0.2.2", "192.0.2.3"
GRANT_S = 10
UNICAST_ONLY = f"{FAST}\n{MASTER}\nunicast_listen 1\ninhibit_multicast_service 1"


@pytest.fixture
def hosts(namespace, new_namespace):
    return add_switched_hosts(namespace, new_namespace, 2)


def unicast_source(*masters, extra=""):
    terms = f"announce_interval = -2\nsync_interval = -3\ndelay_interval = -2\ngrant_seconds = {GRANT_S}"
    return ptp_source(f"unicast_masters = {list(masters)}\n{terms}\n{extra}")


def sends_sync(master):
    before = master.counted("tx_Sync")
    time.sleep(0.5)
    return master.counted("tx_Sync") > before


def wait_more_samples(daemon):
    accepted = source_of(daemon).accepted
    wait_source(daemon, lambda s: s.accepted > accepted + 16 and s.state == "selected", "more samples")


def test_a_grant_is_renewed_regained_after_it_expires_or_is_forgotten_and_cancelled_on_stop(namespace, hosts):
    master = Ptp4l(hosts[0], profile=UNICAST_ONLY)
    daemon = Daemon(namespace, unicast_source(FIRST))
    wait_following(daemon, master)
    logged, end_s = daemon.log(), time.monotonic() + GRANT_S + 2
    while time.monotonic() < end_s:
        assert sends_sync(master)
    assert "unreachable" not in daemon.log().removeprefix(logged)
    assert master.counted("rx_Signaling") < 15

    daemon.process.send_signal(signal.SIGSTOP)
    master.process.wait_for(lambda: not sends_sync(master), "the grant to expire", 2 * GRANT_S)
    daemon.process.send_signal(signal.SIGCONT)
    master.process.wait_for(lambda: sends_sync(master), "a new grant", GRANT_S)
    wait_more_samples(daemon)

    master.stop()
    master.start()
    wait_more_samples(daemon)

    assert daemon.stop() == 0
    assert not sends_sync(master)


@contextmanager
def relay(host, to):
    """Passes Signaling on. ptp4l denies only an absurd interval, so this asks for one."""
    with host.entered():
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind(("", 320))
    done = threading.Event()

    def serve():
        while not done.is_set():
            if select.select([sock], [], [], 0.1)[0]:
                data, (sender, _) = sock.recvfrom(1500)
                if sender == CLIENT:
                    message = Message.decode(data)
                    target, tlvs = decode_signaling(message.body)
                    body = encode_signaling(target, [tlv._replace(log_interval=-100) for tlv in tlvs])
                    data = message._replace(body=body).encode()
                sock.sendto(data, (to if sender == CLIENT else CLIENT, 320))

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        sock.close()


def test_a_denial_is_explained_and_not_asked_for_again_at_once(namespace, hosts):
    master = Ptp4l(hosts[1], profile=UNICAST_ONLY)
    with relay(hosts[0], SECOND):
        wait_reason(Daemon(namespace, unicast_source(FIRST)), f"{FIRST} denies Announce messages")
    assert master.counted("rx_Signaling") == 3


def test_a_cancellation_is_acknowledged_and_the_next_master_takes_over(namespace, hosts):
    """ptp4l never cancels as a master, so the test sends that message from its host."""
    first, second = (
        Ptp4l(host, f"priority1 {n}", "network_transport UDPv6", number=n, profile=UNICAST_ONLY)
        for n, host in enumerate(hosts, 1)
    )
    daemon = Daemon(namespace, unicast_source("2001:db8::2", "2001:DB8::3", extra='transport = "udpv6"'))
    wait_following(daemon, first)
    port = bytes.fromhex(first.identity.replace(".", "")) + b"\x00\x01"
    body = encode_signaling(EVERY_PORT, [Tlv(Action.CANCEL, Kind.SYNC)])
    with hosts[0].entered():
        sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    with sock:
        # The more exact address takes the unicast from ptp4l's socket for a moment.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("2001:db8::2", 320))
        sock.settimeout(30)
        sock.sendto(Message(Kind.SIGNALING, port, 0, body, flags=UNICAST).encode(), ("2001:db8::1", 320))
        replies = (decode_signaling(Message.decode(sock.recv(1500)).body) for _ in range(5))
        assert (port, [Tlv(Action.ACKNOWLEDGE_CANCEL, Kind.SYNC)]) in replies
    wait_following(daemon, second)


def test_negotiates_on_layer_2_at_128_syncs_a_second_with_one_capability(namespace, new_namespace):
    # Through a Linux bridge a unicast frame gets a second transmit timestamp, which ptp4l takes for a fault.
    join(namespace, server := new_namespace())
    server.run("ip", "link", "set", "eth0", "address", "02:00:00:00:00:aa")
    master = Ptp4l(server, "network_transport L2", profile=UNICAST_ONLY)
    keys = 'transport = "l2"\nunicast_masters = ["02:00:00:00:00:AA"]'
    daemon = Daemon(namespace, ptp_source(f"{keys}\nannounce_interval = -2\nsync_interval = -7"))
    command = daemon.command

    def restart_with(capabilities):
        daemon.stop()
        daemon.command = ["setpriv", f"--bounding-set={capabilities}", *command]
        daemon.start()

    restart_with("-all")
    wait_reason(daemon, "grant CAP_NET_RAW")
    restart_with("-all,+net_raw")
    wait_following(daemon, master)


def test_needs_its_ports_to_itself_and_says_so(namespace, hosts):
    master = Ptp4l(hosts[0], profile=UNICAST_ONLY)
    local = Ptp4l(namespace, "clientOnly 1", number=9, profile="")
    daemon = Daemon(namespace, unicast_source(FIRST))
    wait_reason(daemon, "cannot share it")
    local.stop()
    wait_following(daemon, master)
