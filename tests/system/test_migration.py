"""The import beside real daemons. The files that Debian ships name public servers, and are only parsed."""

import json
import random
import re
import shutil
import socket
from contextlib import ExitStack, suppress
from ipaddress import ip_address, ip_network

import pytest

from qsyncd.host.doctor.servers import check_servers
from qsyncd.host.migrate.convert import convert
from qsyncd.host.tree import Tree
from tests.migrate.results import is_allowed
from tests.system import debian
from tests.system.cache import cached
from tests.system.chrony import Chronyd
from tests.system.daemon import QSYNCD
from tests.system.processes import run
from tests.system.tools import tool

FILES = {
    "chrony": "/etc/chrony/chrony.conf",
    "ntpsec": "/etc/ntpsec/ntp.conf",
    "openntpd": "/etc/openntpd/ntpd.conf",
    "systemd-timesyncd": "/etc/systemd/timesyncd.conf",
}
EXPECTED = {
    "chrony": ((1, "never", "never"), 0),
    "ntpsec": ((0.128, 0.128, 0.128), 2),
    "openntpd": (("never", "never", "never"), 0),
    "systemd-timesyncd": ((0.4, 0.4, 0.4), 1),
}
"""The step limits, and how many warnings there are to read."""


def unpacked(package):
    def build(folder):
        debian.unpack([package], folder)
        if package == "chrony":  # its maintainer script does this
            shutil.copy(folder / "usr/share/chrony/chrony.conf", folder / "etc/chrony")

    return cached(f"files-{package}", package, build)


@pytest.mark.parametrize("package", FILES)
def test_debians_file_becomes_a_valid_configuration(package, tmp_path):
    root = unpacked(package)
    result = json.loads(run(QSYNCD, "import-config", "--root", root, FILES[package], "--json").stdout)
    (tmp_path / "qsyncd.toml").write_text(result["toml"])
    config = json.loads(run(QSYNCD, "check-config", tmp_path / "qsyncd.toml", "--json").stdout)

    text = (root / FILES[package].lstrip("/")).read_text()
    named = re.findall(r"\d\.debian\.pool\.ntp\.org", text)
    assert [source["address"] for source in config["source"]] == named != []
    assert not [entry for entry in result["not_carried_over"] if "unknown" in entry["reason"]]
    assert (config["ntp_server"] is not None) == (package == "ntpsec")
    steps, warnings = EXPECTED[package]
    assert tuple(config["step"][f"{when}_seconds"] for when in ("startup", "forward", "backward")) == steps
    assert len(result["warnings"]) == warnings


CLIENTS = [ip_address("127.1.0.0") + number for number in range(1, 128)]
"""On loopback, so that a test can send from each."""


def random_networks(dice):
    return [ip_network((int(dice.choice(CLIENTS)), dice.randint(25, 31)), strict=False) for _ in range(12)]


def answered(namespace):
    """The clients that get the time from the server in a namespace."""
    request, found = b"\x23".ljust(47, b"\0") + b"\1", set()
    with ExitStack() as stack, namespace.entered():
        sockets = {}
        for client in [*CLIENTS, "127.0.0.2"]:
            sockets[client] = sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.bind((str(client), 0))
            sock.sendto(request, ("127.0.0.1", 123))
        sock.settimeout(30)
        sock.recv(100)  # the last one is always served, and the replies come in order
        for client in CLIENTS:
            with suppress(BlockingIOError):
                sockets[client].recv(100, socket.MSG_DONTWAIT)
                found.add(client)
    return found


def imported_clients(path, dialect):
    server = convert(path, Tree(), dialect).config().ntp_server
    return {client for client in CLIENTS if is_allowed(client, server.allow, server.deny)}


@pytest.mark.parametrize("seed", range(8))
def test_the_import_serves_just_those_whom_chronyd_does(namespace, seed):
    dice = random.Random(seed)
    verbs = ["allow", "deny"] * 3 + ["allow all", "deny all"]
    rules = "".join(f"{dice.choice(verbs)} {network}\n" for network in random_networks(dice))
    chronyd = Chronyd(namespace, f"deny 127.1\n{rules}")
    assert imported_clients(chronyd.folder / "chrony.conf", "chrony") == answered(namespace), rules


@pytest.mark.parametrize("seed", range(4))
def test_the_import_serves_just_those_whom_ntpsec_does(namespace, seed):
    dice = random.Random(seed)
    flags = ["", "nomodify", "noquery kod limited", "ignore", "noserve", "notrust"]
    rules = "".join(
        f"restrict {network.network_address} mask {network.netmask} {dice.choice(flags)}\n"
        for network in random_networks(dice)
    )
    path = namespace.new_folder("ntpsec") / "ntp.conf"
    path.write_text(f"disable ntp\ndisable kernel\nrestrict 127.1.0.0/16 noserve\n{rules}")
    ntpd = namespace.start(tool("ntpd"), "--nofork", "-c", path)
    ntpd.wait_for(lambda: "127.0.0.1:123" in namespace.run("ss", "-uan").stdout, "NTPsec to listen")
    assert imported_clients(path, "ntpd") == answered(namespace), rules


def test_an_imported_key_is_the_one_that_chronyd_knows(namespace, tmp_path):
    """`doctor` asks with the key, so it also tells a wrong secret."""
    keys = tmp_path / "keys"
    keys.write_text("7 SHA1 0123456789abcdef0123456789abcdef\n")  # to chrony, this is text
    Chronyd(namespace, f"keyfile {keys}")
    (tmp_path / "chrony.conf").write_text(f"server 127.0.0.1 key 7\nkeyfile {keys}\n")
    config = convert(tmp_path / "chrony.conf", Tree()).config()
    for status in ("ok", "problem"):
        with namespace.entered():
            assert next(check_servers(config, 2)).status == status
        keys.write_text("7 SHA1 another\n")
