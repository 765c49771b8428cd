"""ptp4l, running free so that it sets no clock, and the network on which tests meet it."""

import time
from statistics import median

from qsyncd.clients.control import fetch_snapshot
from tests.system import debian
from tests.system.cache import cached
from tests.system.tools import tool

SUITE = "trixie"
"""Its linuxptp is 4.2. The host's own release may have 3.1, which the tests use too."""
DRIFTING = '[clock]\nbackend = "simulated"\n'
LOCKED_S = 50e-6
"""A DRIFTING clock that is not steered gains this in 0.4 s. `benchmarks.ptp_error` has the finer limit."""

MASTER = "masterOnly 1"
FAST = "logAnnounceInterval -1\nlogSyncInterval -3\nlogMinDelayReqInterval -3\nannounceReceiptTimeout 4"


def version_4():
    """The folder into which linuxptp 4 is unpacked."""
    return cached("linuxptp-4", SUITE, lambda folder: debian.unpack(["linuxptp"], folder, suite=SUITE))


def shipped(name):
    """The path of one of the configurations that come with linuxptp 4, such as gPTP.cfg."""
    return version_4() / "usr/share/doc/linuxptp/configs" / name


def _program_4(name):
    return debian.command(version_4(), f"usr/sbin/{name}")


def ptp_source(extra=""):
    return f'[[source]]\nkind = "ptp"\ninterface = "eth0"\n{extra}\n'


def join(client, server):
    """A veth pair, eth0 at both ends, with addresses of both families."""
    client.connect("eth0", server, "eth0")
    client.configure("eth0", "192.0.2.1/24", "2001:db8::1/64")
    server.configure("eth0", "192.0.2.2/24", "2001:db8::2/64")


def add_switched_hosts(client, new_namespace, count):
    """Further namespaces, on a bridge with `client`."""
    switch, hosts = new_namespace(), [new_namespace() for _ in range(count)]
    switch.add_bridge("switch")
    # G.8275.1 uses the group 01:80:c2:00:00:0e, which a bridge passes on only when told to.
    switch.run("ip", "link", "set", "switch", "type", "bridge", "group_fwd_mask", "0x4000")
    for number, host in enumerate([client, *hosts], 1):
        host.connect("eth0", switch, f"port{number}")
        host.configure("eth0", f"192.0.2.{number}/24", f"2001:db8::{number}/64")
        switch.configure(f"port{number}", bridge="switch")
    return hosts


class Ptp4l:
    """As a master it serves this machine's time. `number` makes its clock identity.

    With `profile`, the text of a configuration, it is version 4 and has that in place of FAST.
    """

    def __init__(self, namespace, *lines, number=1, interface="eth0", profile=None):
        self.namespace = namespace
        self.identity = f"020000.fffe.{number:06x}"
        folder = namespace.new_folder("ptp4l")
        self.socket = folder / "uds"
        self._program = (lambda name: [tool(name)]) if profile is None else _program_4
        common = ["[global]", FAST if profile is None else profile, "[global]", "free_running 1"]
        common += ["time_stamping software", "tx_timestamp_timeout 1000"]
        common += [] if profile is None else [f"uds_ro_address {folder / 'ro'}"]
        own = [f"uds_address {self.socket}", f"clockIdentity {self.identity}", *lines, ""]
        (folder / "conf").write_text("\n".join(common + own))
        self._command = [*self._program("ptp4l"), "-m", "-q", "-i", interface, "-f", folder / "conf"]
        self.start()

    def start(self):
        self.process = self.namespace.start(*self._command, name="ptp4l")
        self.process.wait_for(lambda: "to LISTENING" in self.process.log(), "ptp4l to start")

    def stop(self):
        self.process.stop()

    def pmc(self, command, *options):
        """`options` give its domain and transportSpecific, unless those are 0."""
        sockets = ["-s", self.socket, "-i", self.socket.with_name("pmc")]
        return self.namespace.run(*self._program("pmc"), "-u", "-b0", *options, *sockets, command).stdout

    def value(self, data_set, name, *options):
        """pmc waits only 100 ms for the answer, which a busy machine may miss."""

        def answer():
            words = self.pmc(f"GET {data_set}", *options).split()
            return words if name in words else None

        words = self.process.wait_for(answer, f"{name} from pmc")
        return words[words.index(name) + 1]

    def counted(self, name, *options):
        """One of its own message counters."""
        return int(self.value("PORT_STATS_NP", name, *options))

    def allow_lock(self):
        """Running free, a port stays UNCALIBRATED unless it is told that its clock is good."""
        self.pmc("SET SYNCHRONIZATION_UNCERTAIN_NP 0")


def source_of(daemon, index=0):
    """As `qsyncd sources` has it, without the second that it takes to start the command."""
    return fetch_snapshot([daemon.socket], 30).sources[index]


def wait_source(daemon, condition, what, index=0):
    seen = []

    def met():
        seen[:] = [source_of(daemon, index)]
        return condition(seen[0])

    try:
        daemon.process.wait_for(met, what, 90)
    finally:
        print(seen)
    return seen[0]


def wait_following(daemon, master, index=0):
    def following(source):
        return source.state == "selected" and source.address == f"{master.identity}-1"

    return wait_source(daemon, following, f"{master.identity} to be followed", index)


def wait_reason(daemon, text):
    return wait_source(daemon, lambda source: text in source.reason, repr(text))


def median_errors_s(daemons, seconds):
    """The master serves the system clock, so the steered clock's distance from that is its true error."""
    errors = [[] for _ in daemons]
    for _ in range(2 * seconds):
        for daemon, found in zip(daemons, errors, strict=True):
            snapshot = fetch_snapshot([daemon.socket], 30)
            found.append(abs(snapshot.offset_seconds - snapshot.system_offset_seconds))
            assert found[-1] <= snapshot.error_bound_seconds
        time.sleep(0.5)
    return [median(found) for found in errors]
