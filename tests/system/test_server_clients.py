"""The server, with real clients. They all read this machine's clock, and none sets it."""

import re
from pathlib import Path
from types import SimpleNamespace

import ntplib
import pytest

from tests.system.chrony import Chronyd
from tests.system.daemon import QSYNCD, Daemon, ntp_source
from tests.system.ntpd_rs import NtpdRs
from tests.system.processes import wait_for
from tests.system.serving import NTPD_KEYS, ask, serving, tables, workers
from tests.system.tools import tool

NEAR_S = 0.001
"""Far more than the error on loopback, so that a busy machine passes."""


CHRONY_CLIENTS = {
    "plain": "192.0.2.1",
    "a second address": "192.0.2.3",
    "IPv6": "2001:db8::3",
    "link-local": "fe80::1",
    "version 3": "192.0.2.1 version 3",
    "interleaved": "192.0.2.1 xleave",
    "AES-CMAC": "192.0.2.1 key 1",
    "SHA-1": "192.0.2.1 key 2",
    "MD5": "192.0.2.1 key 3",
    "SHA-256": "192.0.2.1 key 4",
    "NTS": "192.0.2.1 nts",
    "NTS, interleaved": "192.0.2.1 nts xleave",
}
NTPD_RS_CLIENTS = {
    "plain": 'mode = "server"\naddress = "192.0.2.1"',
    "NTS": 'mode = "nts"\naddress = "192.0.2.1"\ncertificate-authority = "{folder}/ca.pem"',
}
NTPSEC_CLIENTS = {"192.0.2.1": "nts ca {folder}/ca.pem", "192.0.2.3": "key 1", "2001:db8::3": ""}


@pytest.fixture(scope="module")
def site(module_new_namespace):
    """A server at stratum 2, whose own clock is simulated and starts 5 s off, and all of its clients."""
    here, there = module_new_namespace(), module_new_namespace()
    here.connect("eth0", there, "eth0")
    here.configure("eth0", "192.0.2.1/24", "192.0.2.3/24", "2001:db8::1/64", "2001:db8::3/64", "fe80::1/64")
    there.configure("eth0", "192.0.2.2/24", "2001:db8::2/64", "fe80::2/64")
    Chronyd(here, port=1230)
    folder = here.new_folder("files")
    config = tables(folder, 'allow = ["192.0.2.0/24", "2001:db8::/32", "fe80::/10"]\nworkers = 2')
    clock = (
        '[clock]\nbackend = "simulated"\nsimulated_offset_seconds = 5\n[step]\nstartup_seconds = "never"\n'
    )
    daemon = serving(Daemon(here, config + clock + ntp_source("127.0.0.1:1230", poll=-2), arguments=()))
    common = (
        f"keyfile {folder}/chrony.keys\nntstrustedcerts {folder}/ca.pem\nbindacqdevice eth0\nlog measurements"
    )
    chronyds = {
        name: Chronyd(there, f"server {source} minpoll -2 maxpoll -2\n{common}", serve=False)
        for name, source in CHRONY_CLIENTS.items()
    }
    fast = "[source-defaults]\npoll-interval-limits = { min = 0, max = 0 }\ninitial-poll-interval = 0\n"
    fast += "[synchronization]\nminimum-agreeing-sources = 1\n"
    ntpd_rs = {
        name: NtpdRs(there, f"{fast}[[source]]\n{source.format(folder=folder)}\n")
        for name, source in NTPD_RS_CLIENTS.items()
    }
    (folder / "ntp.keys").write_text(NTPD_KEYS)
    (folder / "ntp.conf").write_text(
        f"disable ntp\ndisable kernel\nkeys {folder}/ntp.keys\ntrustedkey 1\nstatsdir {folder}/\n"
        "statistics peerstats\nfilegen peerstats file peerstats type none enable\n"
        + "".join(
            f"server {a} iburst minpoll 1 {o.format(folder=folder)}\n" for a, o in NTPSEC_CLIENTS.items()
        )
    )
    there.start(tool("ntpd"), "--nofork", "-c", folder / "ntp.conf")
    return SimpleNamespace(daemon=daemon, there=there, folder=folder, chronyds=chronyds, ntpd_rs=ntpd_rs)


@pytest.mark.parametrize("name", CHRONY_CLIENTS)
def test_chronyd_follows_it(site, name):
    client = site.chronyds[name]

    def tracking():
        fields = client.chronyc("-c", "tracking").strip().split(",")
        return fields[-1] == "Normal" and fields

    fields = client.process.wait_for(tracking, "chronyd to synchronize")
    offset_s, distance_s = float(fields[4]), float(fields[10]) / 2 + float(fields[11])
    assert fields[2] == "3"
    assert abs(offset_s) < min(distance_s, NEAR_S)
    wanted = (
        "Yes" if "interleaved" in name else "No",
        "Yes" if " key" in CHRONY_CLIENTS[name] or "NTS" in name else "No",
    )

    def modes():
        data = dict(re.findall(r"^(\w+) *: (.*)", client.chronyc("ntpdata"), re.MULTILINE))
        return data["Interleaved"], data["Authenticated"]

    client.process.wait_for(lambda: modes() == wanted, "the mode")


@pytest.mark.parametrize("name", NTPD_RS_CLIENTS)
def test_ntpd_rs_follows_it(site, name):
    client = site.ntpd_rs[name]
    client.process.wait_for(lambda: client.metrics()["ntp_system_stratum"] == 3, "ntpd-rs to synchronize")
    (offset_s,) = (value for key, value in client.metrics().items() if key.startswith("ntp_source_offset"))
    assert abs(offset_s) < NEAR_S


def test_ntpsec_follows_it_with_nts_with_a_key_and_over_ipv6(site):
    def latest():
        path = site.folder / "peerstats"
        rows = [line.split() for line in path.read_text().splitlines()] if path.exists() else []
        found = {row[2]: (int(row[3], 16), float(row[4])) for row in rows}
        selections = [status >> 8 & 7 for status, _ in found.values()]
        return len(found) == 3 and 6 in selections and min(selections) >= 3 and found

    found = wait_for(latest, "NTPsec to choose a system peer")
    assert max(abs(offset_s) for _, offset_s in found.values()) < NEAR_S
    assert found["192.0.2.3"][0] & 0x2000  # authentic


def test_ntplib_and_check_ntp_time_read_it(site):
    with site.there.entered():
        replies = [ntplib.NTPClient().request("192.0.2.1", version) for version in (2, 3, 4) * 5]
    assert {(reply.stratum, reply.leap, reply.ref_id) for reply in replies} == {(2, 0, 0x7F00_0001)}
    assert min(abs(reply.offset) for reply in replies) < NEAR_S
    assert "NTP OK" in site.there.run(tool("check_ntp_time"), "-H", "192.0.2.1", "-w", "0.1").stdout


def test_a_broadcast_and_a_stranger_get_no_reply(site):
    assert ask(site.there, host="192.0.2.255", timeout_s=0.5) is None
    assert ask(site.daemon.namespace, timeout_s=0.5) is None
    assert (
        site.daemon.metrics()['qsyncd_server_requests_total{result="denied"}'] == 3
    )  # both workers hear one


def test_the_operator_sees_the_clients(site):
    clients = site.daemon.ask("clients")
    assert {client["address"] for client in clients} >= {"192.0.2.2", "2001:db8::2"}
    assert clients[0]["requests"] > 20
    assert clients[0]["last_request_age_seconds"] < 5
    listing = site.daemon.namespace.run(
        QSYNCD, "clients", "--limit", 1, "--socket", site.daemon.socket
    ).stdout
    assert "192.0.2.2" in listing
    assert "more, which --limit 0 shows" in listing
    metrics = site.daemon.metrics()
    assert metrics['qsyncd_server_requests_total{result="unauthenticated"}'] == 0
    assert metrics['qsyncd_server_key_exchanges_total{result="completed"}'] == 4


def test_no_worker_has_a_privilege(site):
    found = [*workers(site.daemon), *workers(site.daemon, "key_worker")]
    assert len(found) == 3
    for worker in found:
        status = dict(
            line.split(":\t") for line in Path(f"/proc/{worker.pid}/status").read_text().splitlines()
        )
        assert (int(status["CapPrm"], 16), status["NoNewPrivs"], worker.uids().real) == (0, "1", 65_534)
