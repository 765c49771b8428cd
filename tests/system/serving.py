"""A qsyncd that serves NTP and NTS, and ways to look at it."""

import socket

import psutil

from qsyncd.sources.ntp.packet import Header
from tests.nts.authority import issue, new_authority

CA = new_authority()
AES, SHA1 = "00112233445566778899aabbccddeeff", "0123456789abcdef0123456789abcdef01234567"
CHRONY_KEYS = f"1 AES128 HEX:{AES}\n2 SHA1 HEX:{SHA1}\n3 MD5 ASCII:tulip\n4 SHA256 HEX:{SHA1}\n"
NTPD_KEYS = f"1 AES {AES}\n2 SHA1 {SHA1}\n3 MD5 tulip\n"


def tables(folder, ntp_server, names=("192.0.2.1", "127.0.0.1")):
    """The TOML of a server with NTS and keys, whose files are written to `folder`."""
    certificate, key = issue(CA, *names).write(folder)
    (folder / "ca.pem").write_bytes(CA.pem)
    (folder / "chrony.keys").write_text(CHRONY_KEYS)
    return (
        f'[keys]\nfile = "{folder}/chrony.keys"\n[ntp_server]\n{ntp_server}\n'
        f'[nts_server]\ncertificate_file = "{certificate}"\nprivate_key_file = "{key}"\n'
    )


def serving(daemon):
    def ready():
        metrics = daemon.metrics()
        running = metrics["qsyncd_server_workers"] == metrics["qsyncd_server_workers_configured"]
        return running and metrics["qsyncd_server_stratum"] < 16

    daemon.wait_for(ready, "the server to serve")
    return daemon


def ask(namespace, request=None, host="127.0.0.1", timeout_s=1.0):
    """The reply's datagram, or None."""
    with namespace.entered():
        sock = socket.socket(type=socket.SOCK_DGRAM)
    with sock:
        sock.settimeout(timeout_s)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.sendto(request or Header(transmit=1).encode(), (host, 123))
        try:
            return sock.recv(2000)
        except TimeoutError:
            return None


def workers(daemon, kind="ntp_worker"):
    children = psutil.Process(daemon.process.pid).children()
    return [c for c in children if f"qsyncd.server.{kind}" in (c.as_dict(["cmdline"])["cmdline"] or ())]
