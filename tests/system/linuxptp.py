"""ptp4l, running free so that it sets no clock, and the network on which tests meet it."""

from tests.system.tools import tool

MASTER = "masterOnly 1"
FAST = "logAnnounceInterval -1\nlogSyncInterval -3\nlogMinDelayReqInterval -3\nannounceReceiptTimeout 4"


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
    for number, host in enumerate([client, *hosts], 1):
        host.connect("eth0", switch, f"port{number}")
        host.configure("eth0", f"192.0.2.{number}/24")
        switch.configure(f"port{number}", bridge="switch")
    return hosts


class Ptp4l:
    """As a master it serves this machine's time. `number` makes its clock identity."""

    def __init__(self, namespace, *lines, number=1, interface="eth0"):
        self.namespace = namespace
        self.identity = f"020000.fffe.{number:06x}"
        folder = namespace.new_folder("ptp4l")
        self.socket = folder / "uds"
        common = ["[global]", "free_running 1", "time_stamping software", "tx_timestamp_timeout 1000", FAST]
        own = [f"uds_address {self.socket}", f"clockIdentity {self.identity}", *lines, ""]
        (folder / "conf").write_text("\n".join(common + own))
        self._command = [tool("ptp4l"), "-m", "-q", "-i", interface, "-f", folder / "conf"]
        self.start()

    def start(self):
        self.process = self.namespace.start(*self._command)
        self.process.wait_for(lambda: "to LISTENING" in self.process.log(), "ptp4l to start")

    def stop(self):
        self.process.stop()

    def pmc(self, command):
        own = self.socket.with_name("pmc")
        return self.namespace.run(tool("pmc"), "-u", "-b0", "-s", self.socket, "-i", own, command).stdout

    def allow_lock(self):
        """Running free, a port stays UNCALIBRATED unless it is told that its clock is good."""
        self.pmc("SET SYNCHRONIZATION_UNCERTAIN_NP 0")
