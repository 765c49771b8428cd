"""Checks of this host's own NTP and NTS servers, and of their secret files."""

import os
import socket
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from ipaddress import ip_address

import psutil

from qsyncd.address import Address
from qsyncd.config.copies import copy_path, secret_files
from qsyncd.config.model import Config
from qsyncd.config.ntp_server import NtpServerSettings
from qsyncd.errors import ConfigError
from qsyncd.host import secrets
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.host.migrate.draft import some
from qsyncd.host.tree import TOP, Tree
from qsyncd.snapshot import ServerSnapshot, Snapshot
from qsyncd.text import duration

_NOTICE_S = 14 * 86_400
_NOTICE_SHARE = 0.25
"""Of a short-lived certificate's life. ACME clients renew with a third left."""
_UNSYNCHRONIZED = 16
_RESTART = "sudo qsyncd install && sudo systemctl restart qsyncd"


def check_server(config: Config, snapshot: Snapshot | None) -> Iterator[Finding]:
    if not (settings := config.ntp_server):
        return
    if _serves_nobody(settings):
        cure = "list the clients' networks in ntp_server.allow, and not also in ntp_server.deny"
        yield Finding("server", Status.PROBLEM, "nobody is allowed, so no request is answered", cure)
    ports = [("udp", address) for address in settings.addresses]
    ports += [("tcp", address) for address in (config.nts_server.addresses if config.nts_server else [])]
    yield from _check_addresses([address for _, address in ports])
    if snapshot and snapshot.server:
        yield from _check_running(snapshot.server, settings)
        return
    if snapshot:
        yield Finding("server", Status.PROBLEM, "the daemon started without [ntp_server]", _RESTART)
    taken = [finding for protocol, address in ports for finding in _check_port(protocol, address)]
    yield from taken or [Finding("server", Status.OK, "its ports are free")]


def _serves_nobody(settings: NtpServerSettings) -> bool:
    """`deny` wins a tie, but an allowed network is still served within a wider denied one."""
    return set(settings.allow) <= set(settings.deny)


def _check_addresses(addresses: list[Address]) -> Iterator[Finding]:
    families = (socket.AF_INET, socket.AF_INET6)
    own = {a.address for each in psutil.net_if_addrs().values() for a in each if a.family in families}
    for host in dict.fromkeys(address.host for address in addresses):
        if host not in own and not (ip_address(host).is_unspecified or ip_address(host).is_loopback):
            cure = "correct listen, unless the address comes and goes"
            yield Finding("server", Status.WARNING, f"it listens on {host}, which this host lacks", cure)


def _check_running(server: ServerSnapshot, settings: NtpServerSettings) -> Iterator[Finding]:
    if server.problem:
        yield Finding.of("server", server.problem)
    if server.workers < server.workers_configured:
        text = f"only {server.workers} of its {server.workers_configured} workers run"
        yield Finding("server", Status.PROBLEM, text, "see why in `journalctl -u qsyncd`")
    if not set(server.listen) <= set(settings.listen):
        yield Finding("server", Status.WARNING, f"it still listens on {some(server.listen)}", _RESTART)
    if server.stratum >= _UNSYNCHRONIZED:
        text = "it tells its clients that it is not synchronized"
        yield Finding("server", Status.PROBLEM, text, "fix its sources, or set ntp_server.local_stratum")
    elif server.requests["denied"] and not server.requests["served"]:
        text = f"all {server.requests['denied']} requests so far came from hosts that are not allowed"
        yield Finding("server", Status.WARNING, text, "check ntp_server.allow")
    else:
        text = f"at stratum {server.stratum} on {some(server.listen)}; clients: {server.clients}"
        yield Finding("server", Status.OK, text)


def _check_port(protocol: str, address: Address) -> Iterator[Finding]:
    """By the kernel's list: binding the port to try it could keep a daemon from starting."""
    wanted = ip_address(address.host.partition("%")[0])
    for other in psutil.net_connections(f"{protocol}{wanted.version}"):
        if not other.laddr or other.laddr.port != address.port or other.raddr:
            continue
        bound = ip_address(other.laddr.ip)
        if bound == wanted or bound.is_unspecified or wanted.is_unspecified:
            owner = "another program"
            with suppress(psutil.Error):
                owner = f"{psutil.Process(other.pid).name()} (process {other.pid})" if other.pid else owner
            cure = "stop it, or change listen; `sudo qsyncd install` takes over from a time daemon"
            yield Finding("server", Status.PROBLEM, f"{owner} has {protocol.upper()} port {address}", cure)
            return


def check_secrets(tree: Tree, config: Config, *, installed: bool) -> Iterator[Finding]:
    """`installed` says that this is the configuration of the service, which reads copies."""
    for group in secrets.groups(config):
        check = "keys" if group == secrets.KEYS else "nts server"
        yield from _check_modes(check, tree, config, group)
        try:
            contents = secrets.read_group(tree, config, group)
            loaded = secrets.check(config, contents)
        except ConfigError as error:
            unchecked = isinstance(error.__cause__, PermissionError) and os.geteuid() != 0
            finding = Finding.of(check, error, Status.WARNING if unchecked else Status.PROBLEM)
            yield replace(finding, cure=finding.cure or "correct the file")
            continue
        yield _judge(check, loaded)
        if installed:
            yield from _check_copies(check, tree, config, contents)


def _check_modes(check: str, tree: Tree, config: Config, group: secrets.Group) -> Iterator[Finding]:
    path = secret_files(config)[group[-1]]  # a certificate is public
    with suppress(OSError):
        *folders, mode = (tree.entry(step).lstat().st_mode for step in tree.walk(path) if step != TOP)
        if all(folder & stat.S_IXOTH for folder in folders) and mode & (stat.S_IROTH | stat.S_IWOTH):
            cure = f"`sudo chmod o= {path}`, and replace the secret if others may have seen it"
            verb = "change" if mode & stat.S_IWOTH else "read"
            yield Finding(check, Status.WARNING, f"any user can {verb} {path}", cure)


def _judge(check: str, loaded: object) -> Finding:
    from qsyncd.server.certificate import Certificate  # the TLS libraries are slow to load

    if isinstance(loaded, dict):
        return Finding(check, Status.OK, f"usable keys: {len(loaded)}, with every one that a source names")
    if not isinstance(loaded, Certificate):
        return Finding(check, Status.OK, "the shared cookie key is usable")
    now_s, names = time.time(), ", ".join(loaded.names[:4])
    subject, left_s = f"the certificate for {names}", loaded.expires_s - now_s
    if not names:
        text = "the certificate has no subjectAltName, so clients refuse it"
        return Finding(check, Status.PROBLEM, text, "get one for the name that the clients use")
    if left_s <= 0:
        return Finding(check, Status.PROBLEM, f"{subject} expired {duration(-left_s)} ago", "renew it")
    if now_s < loaded.starts_s:
        text = f"{subject} is not valid for another {duration(loaded.starts_s - now_s)}"
        return Finding(check, Status.PROBLEM, text, "check this clock, and the issuer's")
    if left_s < min(_NOTICE_S, _NOTICE_SHARE * (loaded.expires_s - loaded.starts_s)):
        return Finding(check, Status.WARNING, f"{subject} expires in {duration(left_s)}", "renew it")
    until = datetime.fromtimestamp(loaded.expires_s, UTC)
    return Finding(check, Status.OK, f"{subject} matches its key, and is valid until {until:%Y-%m-%d}")


def _check_copies(check: str, tree: Tree, config: Config, contents: dict[str, bytes]) -> Iterator[Finding]:
    for name, path in secrets.originals(tree, config).items():
        copy = copy_path(secrets.FOLDER, path)
        if name not in contents:
            continue
        if secrets.is_orphaned(tree, path):
            cure = f"copy that to a lasting place with `sudo cp -p`, and name it in {name}"
            yield Finding(check, Status.WARNING, f"{path} has gone, so the service uses {copy}", cure)
        elif not secrets.is_current(tree, copy, contents[name]) and (
            os.access(tree.find(copy), os.R_OK) or not tree.exists(copy)
        ):
            text = f"the service's copy of {path} is out of date"
            yield Finding(check, Status.WARNING, text, "sudo systemctl reload qsyncd")
