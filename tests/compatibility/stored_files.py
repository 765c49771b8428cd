"""Have the checkout write every file that it stores, and keep them under its version in released/.

It is installed over chrony in the system tests' guest, and steers that clock. Run it as root, after
`make test-system`:

    python -m tests.compatibility.stored_files
"""

import base64
import json
import tempfile
import time

from qsyncd import __version__
from qsyncd.config.nts import NtsSettings
from qsyncd.sources.nts.queries import Handshake, Session
from qsyncd.transport.nts.handshake import exchange_keys
from tests.compatibility.surface import RELEASED
from tests.nts.authority import issue
from tests.system.chrony import Chronyd
from tests.system.daemon import ntp_source
from tests.system.guest import HOST, Guest
from tests.system.installed import Host
from tests.system.network import Namespace
from tests.system.steering import CONFIG
from tests.system.test_nts import CA

GUEST = "10.0.2.15"
STATE_DIR = "/var/lib/qsyncd"
SETTINGS = f"""\
[history]
measurements = true
[clockbound]
path = "/var/run/clockbound/shm0"
[ntp_server]
allow = "{HOST}"
[nts_server]
certificate_file = "/etc/ssl/certificate.pem"
private_key_file = "/etc/ssl/key.pem"
{ntp_source(HOST, 1)}{ntp_source(f"{HOST}:1123", 1)}{ntp_source(f"{HOST}:2123", 1, "offset_seconds = 5")}"""


def install(host):
    """Over a running chrony whose boot waits for the time, on a clock that needs a step."""
    for path in issue(CA, GUEST).write(host.guest.namespace.new_folder("identity")):
        host.guest.write(f"/etc/ssl/{path.name}", path.read_bytes())
    host.guest.write(CONFIG, SETTINGS)
    host.run("systemctl unmask chrony; systemctl enable --now chrony chrony-wait")
    host.probe.shift(-3)
    host.run("qsyncd install")
    host.wait_synchronized()
    host.wait_for(lambda: "\nqsyncd_server_workers 2" in host.metrics(), "the server's workers")


def key_exchange(namespace):
    """What a client of the guest's server holds. Only the server's key file can open the cookie."""
    (ca_file := namespace.folder / "ca.pem").write_bytes(CA.pem)
    settings = NtsSettings(address=GUEST, ca_file=str(ca_file))
    with namespace.entered():
        session = exchange_keys(Handshake(settings, time.time_ns()))
    assert isinstance(session, Session), session
    held = {"send_key": session.send_key, "receive_key": session.receive_key, "cookie": session.cookies[0]}
    return json.dumps({name: value.hex() for name, value in held.items()}, indent=2) + "\n"


def record(host, release):
    def keep(folder, pattern):
        for name in host.run(f"cd {folder}; ls -d {pattern}").stdout.split():
            (release / name).parent.mkdir(exist_ok=True)
            (release / name).write_bytes(base64.b64decode(host.run(f"base64 {folder}/{name}").stdout))

    install(host)
    (release / "nts-client.json").write_text(key_exchange(host.guest.namespace))
    host.run("systemctl reload qsyncd; qsyncd step")
    host.wait_synchronized()
    keep("/var/run/clockbound", "shm0")
    host.run("systemctl stop qsyncd")
    keep(STATE_DIR, "state.json nts-server-key.json history/* measurements/*")
    keep("/etc/qsyncd", "install.json")
    keep("/etc/systemd/system", "qsyncd-wait.service chronyd.service")


def main():
    (release := RELEASED / __version__).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="qsyncd-") as folder, Namespace(folder) as namespace:
        for port in (123, 1123, 2123):
            Chronyd(namespace, port=port)
        # The server needs numpy, whose wheels use instructions that QEMU's default processor lacks.
        with Guest(namespace, "-cpu", "Nehalem", timed=False) as guest:
            record(Host(guest), release)


if __name__ == "__main__":
    main()
