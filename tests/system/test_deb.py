"""The Debian package: its build, and its life on a host. A class's tests share a guest, and run in order.

Each class takes minutes, so the two get one release each. QSYNCD_TEST_SWAP_RELEASES=1 gives each the other.
"""

import json
import math
import os
import re
import socket
import ssl
import tarfile
import tempfile
from pathlib import Path

import pytest

from tests.nts.authority import issue
from tests.system.chrony import Chronyd
from tests.system.daemon import parse_metrics
from tests.system.guest import HOST
from tests.system.image import SUITES, chrony_package, released_wheel
from tests.system.installed import AS_NOBODY, CHRONY_CONF, DATABASE, Host
from tests.system.processes import run
from tests.system.steering import CONFIG
from tests.system.test_nts import CA, NtsChronyd
from tests.system.test_packaging import make_as_nobody

pytestmark = pytest.mark.side_by_side

UPGRADED_SUITE, FRESH_SUITE = reversed(SUITES) if os.environ.get("QSYNCD_TEST_SWAP_RELEASES") else SUITES
APT = "DEBIAN_FRONTEND=noninteractive apt-get --yes -o Dpkg::Use-Pty=0"
STATE = "/var/lib/qsyncd/state.json"
MARKED_PPM = 40
# The old daemon's last state gets a rate that no measurement gives, and the new one's first metrics are kept.
WITNESS = f"""\
[Service]
ExecStopPost=+/bin/sed -i 's/"rate_ppm":[^,]*/"rate_ppm": {MARKED_PPM}/' {STATE}
ExecStartPost=+/usr/bin/curl -so /run/first-metrics http://127.0.0.1:10123/metrics
"""
INSTALL_MD = Path(__file__).parents[2] / "docs/install.md"
GUEST = "10.0.2.15"
KEY_FILE, SECRET = "/etc/chrony/chrony.keys", "5ec2e75ec2e75ec2e75ec2e75ec2e7aa"
KEY = f"7 AES128 HEX:{SECRET}\n"
LIVE = "/etc/letsencrypt/live/guest"
SERVING = f"allow {HOST}\nntsservercert {LIVE}/certificate.pem\nntsserverkey {LIVE}/key.pem\n"
IMPORT_ALL = """
import importlib, pkgutil, sys
sys.path.insert(0, sys.argv[1])
import qsyncd
for module in pkgutil.walk_packages(qsyncd.__path__, "qsyncd.", onerror=str):
    try:
        module.name.endswith("__main__") or importlib.import_module(module.name)
    except ModuleNotFoundError as error:
        print(error.name)
"""


@pytest.fixture(scope="module")
def package():
    """As a user builds it: with `make deb`, in a new clone and without root."""
    with tempfile.TemporaryDirectory(prefix="qsyncd-") as folder:
        make, checkout = make_as_nobody(Path(folder))
        make("deb", umask=0o077)
        assert run("git", "-c", "safe.directory=*", "status", "--porcelain", cwd=checkout).stdout == ""
        (path,) = checkout.glob("qsyncd*.deb")
        yield path


@pytest.fixture(scope="module")
def unpacked(package, tmp_path_factory):
    root = tmp_path_factory.mktemp("unpacked")
    run("dpkg-deb", "--extract", package, root)
    return root


def test_lintian_finds_no_error_and_none_is_overridden(package, unpacked):
    print(run("lintian", "--fail-on=error", package).stdout)
    assert not (unpacked / "usr/share/lintian").exists()


def test_it_lacks_no_library_but_those_from_debian(package, unpacked):
    missing = run("/usr/bin/python3", "-BIS", "-c", IMPORT_ALL, unpacked / "usr/lib/qsyncd").stdout
    assert set(missing.split()) == {"matplotlib", "numpy"}
    assert "python3-numpy" in run("dpkg-deb", "--field", package, "Depends").stdout


def test_each_bundled_library_has_its_licence(unpacked):
    text = (unpacked / "usr/share/doc/qsyncd/copyright").read_text()
    libraries = list(unpacked.glob("usr/lib/qsyncd/*.dist-info"))
    assert len(re.findall(r"(?m)^\S+ \d\S*\n=+\n\n\S", text)) == len(libraries) - 1 > 10


def test_man_shows_a_command_as_its_help_does(unpacked):
    page = run("man", "-M", unpacked / "usr/share/man", "qsyncd", "install").stdout
    assert "sudo qsyncd install ntp1.example ntp2.example" in page
    assert "--root DIR" in page
    assert "--dpkg" not in page


@pytest.fixture(scope="module")
def server(module_namespace):
    return NtsChronyd(module_namespace, issue(CA, HOST))


@pytest.fixture(scope="class")
def host(request, package, server, class_boot, tmp_path_factory):
    """A host of the class's release, on chrony and NTS, with the packages in /srv."""
    suite = request.cls.suite
    disk = tmp_path_factory.mktemp("disk") / "packages.tar"  # far quicker than the agent's serial port
    with tarfile.open(disk, "w") as archive:
        for path in (package, chrony_package(suite)):
            archive.add(path, path.name)
    drive = ("-drive", f"file={disk},format=raw,if=virtio,readonly=on")
    guest = class_boot(*drive, suite=suite, make_wheel=request.cls.make_wheel, timed=False)
    guest.write("/etc/ssl/site.pem", CA.pem)
    guest.write("/etc/systemd/system/database.service", DATABASE)
    source = f"server {HOST} nts iburst minpoll 2 maxpoll 2"
    host = Host(guest, server.port)
    if request.cls.serves:
        renew_certificate(host)
        guest.write(KEY_FILE, KEY)
        host.run(f"chmod 640 {KEY_FILE}; chgrp _chrony {KEY_FILE}; printf '{SERVING}' >> {CHRONY_CONF}")
    host.run(
        f"grep -qx VERSION_CODENAME={suite} /etc/os-release; tar -C /srv -xf /dev/vdb\n"
        f"sed -i 's|^server .*|{source}\\nntstrustedcerts /etc/ssl/site.pem|' {CHRONY_CONF}\n"
        "systemctl --no-reload unmask chrony; systemctl enable chrony chrony-wait database\n"
        "systemctl start chrony"
    )
    host.files_at_first = host.files()
    return host


def renew_certificate(host):
    """As certbot does: new files in an archive, and new links to them. Returns the certificate's serial."""
    identity = issue(CA, GUEST)
    serial = identity.chain[0].serial_number
    archive = f"/etc/letsencrypt/archive/{serial}"
    for path in identity.write(host.guest.namespace.new_folder("identity")):
        host.guest.write(f"{archive}/{path.name}", path.read_bytes())
    host.run(f"chgrp -R _chrony {archive}; chmod -R o= {archive}; mkdir -p {LIVE}; ln -sf {archive}/* {LIVE}")
    return serial


def served_serial(host):
    context = ssl.create_default_context(cadata=CA.pem.decode())
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.set_alpn_protocols(["ntske/1"])
    with host.guest.namespace.entered():
        plain = socket.create_connection((GUEST, 4460), timeout=60)
    with context.wrap_socket(plain, server_hostname=GUEST) as connection:
        return int(connection.getpeercert()["serialNumber"], 16)


def assert_clients_are_served(host):
    """A new chronyd for each way, as one cannot have the same address twice."""
    namespace = host.guest.namespace
    folder = namespace.new_folder("client")
    (folder / "keys").write_text(KEY)
    (folder / "ca.pem").write_bytes(CA.pem)
    files = f"keyfile {folder}/keys\nntstrustedcerts {folder}/ca.pem"
    clients = [
        Chronyd(namespace, f"server {GUEST} minpoll 0 maxpoll 0 {option}\n{files}", serve=False)
        for option in ("", "key 7", "nts")
    ]
    for client, authenticated in zip(clients, ("No", "Yes", "Yes"), strict=True):
        host.wait_for(lambda c=client: f"^* {GUEST}" in c.chronyc("sources"), "chronyd to follow the guest")
        assert re.search(rf"Authenticated +: {authenticated}", client.chronyc("ntpdata"))
        assert re.search(r"Stratum +: 3", client.chronyc("tracking"))
        client.stop()


def apt(host, arguments):
    output = host.run(f"cd /srv; {APT} {arguments} 2>&1").stdout
    print(output)
    return output


def assert_the_package_has_the_clock(host):
    host.wait_synchronized()
    assert re.search(r"(?m)^qsyncd_source_authenticated\S+ 1", host.metrics())
    assert "\0/usr/bin/qsyncd\0run\0" in host.run(f"cat /proc/{host.show('MainPID')}/cmdline").stdout
    assert host.show("FragmentPath").endswith("/lib/systemd/system/qsyncd.service")
    assert not host.run("pgrep -x chronyd", check=False).stdout


class TestOverChrony:
    suite, make_wheel = FRESH_SUITE, None
    serves = True

    def test_apt_replaces_a_running_chrony(self, host):
        assert host.runs("chrony")
        serial = served_serial(host)
        output = apt(host, "install ./qsyncd*.deb")
        assert "Removing chrony" in output
        assert SECRET not in output
        assert_the_package_has_the_clock(host)
        assert f"Imported from {CHRONY_CONF}" in host.run(f"cat {CONFIG}").stdout
        assert_clients_are_served(host)
        assert served_serial(host) == serial

    def test_the_workers_have_no_capability_and_the_daemon_one_more(self, host):
        def capabilities(pids):
            status = host.run(f"for pid in {pids}; do grep -E 'Cap(Eff|Prm)' /proc/$pid/status; done").stdout
            return [int(bits, 16) for bits in status.split()[1::2]]

        pid = host.show("MainPID")
        assert capabilities(pid) == [1 << 25 | 1 << 10] * 2  # CAP_SYS_TIME and CAP_NET_BIND_SERVICE
        assert capabilities(f"$(pgrep -P {pid})") == [0] * 4

    def test_no_other_user_can_read_a_secret(self, host):
        search = f"grep -rlsE '{SECRET}|PRIVATE KEY' /etc/qsyncd /etc/chrony /etc/letsencrypt /etc/systemd"
        assert len(host.run(search).stdout.split()) == 4
        assert host.run(f"{AS_NOBODY} {search}", check=False).stdout == ""
        assert SECRET not in host.run("journalctl -b -u 'qsyncd*'").stdout

    def test_a_renewed_certificate_is_served_without_a_restart(self, host):
        pid, serial = host.show("MainPID"), renew_certificate(host)
        host.wait_for(lambda: served_serial(host) == serial, "the new certificate")
        assert host.show("MainPID") == pid

    def test_a_reboot_waits_for_the_time_and_starts_what_needed_chrony(self, host):
        host.run(f"mv {KEY_FILE} /root")  # as `apt purge chrony` would remove it
        host.guest.reboot()
        host.run("systemctl is-system-running --wait", check=False)
        assert host.runs("qsyncd-wait"), host.run("journalctl -b -u 'qsyncd*'").stdout
        started = "ActiveEnterTimestampMonotonic"
        assert int(host.show(started, "database")) >= int(host.show(started, "qsyncd-wait"))
        assert_the_package_has_the_clock(host)
        assert abs(host.probe.error_s()) < 0.05
        assert_clients_are_served(host)
        host.run(f"mv /root/chrony.keys {KEY_FILE}")

    def test_chronyc_comes_back_as_the_manual_says(self, host):
        (recipe,) = re.findall(r"(?m)^dpkg-deb --fsys-tarfile .*", INSTALL_MD.read_text())
        host.run(f"cd /srv; {recipe.replace('sudo ', '')}")
        assert host.tracking()[1] == HOST
        host.run("rm /usr/local/bin/chronyc")

    def test_any_user_has_completions_and_the_python_module(self, host):
        complete = "COMP_WORDS=(qsyncd hi); COMP_CWORD=1; _qsyncd_completion qsyncd; echo $COMPREPLY"
        script = f". /usr/share/bash-completion/completions/qsyncd; {complete}"
        assert host.run(f"{AS_NOBODY} bash -c '{script}'").stdout == "history\n"
        host.run(f"{AS_NOBODY} python3 -c 'from qsyncd import now'")

    def test_installing_chrony_hands_the_clock_back(self, host):
        assert "Removing qsyncd" in apt(host, "install ./chrony*.deb")
        host.assert_chrony_has_the_clock()
        host.run(f"test -s {CONFIG}; test -s {STATE}; test ! -e /usr/lib/qsyncd")
        assert host.run("find /etc/qsyncd/secrets -type f", check=False).stdout == ""
        host.run("dpkg --purge qsyncd; test ! -e /etc/qsyncd; test ! -e /var/lib/qsyncd")


class TestOverTheLastRelease:
    suite, make_wheel = UPGRADED_SUITE, released_wheel
    serves = False

    def test_it_keeps_the_state_and_the_cookies(self, host, server):
        host.run("qsyncd install")
        host.wait_synchronized()
        assert json.loads(host.run("cat /etc/qsyncd/install.json").stdout)["version"] == "0.1.0"
        host.guest.write("/run/systemd/system/qsyncd.service.d/witness.conf", WITNESS)
        handshakes, config = server.handshakes, host.run(f"cat {CONFIG}").stdout

        output = apt(host, "install ./qsyncd*.deb")
        assert "remove /usr/local/bin/qsyncd" in output
        assert "chronyc and its collectors get no answer" in output
        assert_the_package_has_the_clock(host)
        first = parse_metrics(host.run("cat /run/first-metrics").stdout)
        # There is no drift until the first sample, and from then on the rate also corrects the offset.
        drift_ppm = first["qsyncd_drift_ppm"]
        rate_ppm = first["qsyncd_rate_ppm"] if math.isnan(drift_ppm) else -drift_ppm
        assert rate_ppm == pytest.approx(MARKED_PPM, abs=10)
        assert server.handshakes == handshakes
        assert host.run(f"cat {CONFIG}").stdout == config
        assert host.run("stat -c %a /var/lib/qsyncd /var/lib/qsyncd/nts-*").stdout.split() == ["751", "600"]

    def test_an_upgrade_of_the_package_restarts_the_daemon(self, host):
        pid = host.show("MainPID")
        apt(host, "install --reinstall ./qsyncd*.deb")
        assert host.show("MainPID") != pid
        assert_the_package_has_the_clock(host)

    def test_purging_it_says_that_no_daemon_is_left_and_leaves_nothing(self, host):
        assert "NO TIME DAEMON" in apt(host, "purge qsyncd")
        assert not host.runs("qsyncd")
        # 0.1.0 renamed chrony's SysV links, and only chrony's package could rename them back.
        assert all(path.startswith("/etc/rc") for path in set(host.files()) ^ set(host.files_at_first))
        host.run("for place in /etc /usr/lib /var/lib; do test ! -e $place/qsyncd; done")
