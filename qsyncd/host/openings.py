"""The files that open the service's sandbox, each only if the configuration needs it."""

import re
from pathlib import Path

from qsyncd.config.model import Config
from qsyncd.config.ntp import PolledSettings
from qsyncd.config.ptp import PtpSettings
from qsyncd.config.refclock import SockSettings
from qsyncd.config.timestamping import TimestampingSettings
from qsyncd.host.layout import DROP_IN_DIR, RUNTIME_DIR, Content, shipped, unit_text

DEVICE_RULES = {name: Path(f"/etc/udev/rules.d/70-qsyncd-{name}.rules") for name in ("ptp", "pps")}
"""By the kernel's subsystem."""
SOCK_DROP_IN = DROP_IN_DIR / "sock.conf"
SOCK_TMPFILES = Path("/etc/tmpfiles.d/qsyncd.conf")

_GPSD_SOCKET = re.compile(r"chrony\.[\w.-]+\.sock", re.ASCII)
"""The names under which gpsd looks for a time daemon."""
_FIRST_UNPRIVILEGED_PORT = 1024
_GROUP = re.compile(r"\w[\w.-]*", re.ASCII)
_SOCK_HEADING = """\
# For sources of kind "sock". gpsd looks for them only as it opens a receiver: in /run, where qsyncd may not
# write, or in /tmp once it is no longer root.

[Unit]
Before=gpsd.service

[Service]
"""


def opening_files(config: Config, executable: Path) -> dict[Path, Content]:
    kinds = {source.kind for source in config.source}
    cards = any(isinstance(s, TimestampingSettings) and s.timestamping != "software" for s in config.source)
    layer2 = {s.transport == "l2" for s in config.source if isinstance(s, PtpSettings)}
    drop_ins = {
        "ports.conf": False in layer2 or any(0 < port < _FIRST_UNPRIVILEGED_PORT for port in _ports(config)),
        "layer2.conf": True in layer2,
        "timestamping.conf": cards,
        "phc.conf": cards or "phc" in kinds,
        "pps.conf": "pps" in kinds,
        "shm.conf": "shm" in kinds,
    }
    files = {
        DROP_IN_DIR / name: Content(unit_text(name, executable))
        for name, needed in drop_ins.items()
        if needed
    }
    for subsystem, drop_in in (("ptp", "phc.conf"), ("pps", "pps.conf")):
        if drop_ins[drop_in]:
            files[DEVICE_RULES[subsystem]] = Content(shipped(f"{subsystem}.rules"))
    if lines := _socket_settings(config):
        files[SOCK_DROP_IN] = Content(_SOCK_HEADING + "\n".join(lines) + "\n")
    if kept := [f"x /tmp/{name}\n" for name, shared in gpsd_sockets(config).items() if shared]:
        files[SOCK_TMPFILES] = Content("# Keeps the links for gpsd when /tmp is cleaned.\n" + "".join(kept))
    return files


def _ports(config: Config) -> list[int]:
    """Those that NTP and NTS bind."""
    served = config.ntp_server.addresses if config.ntp_server else []
    ports = [address.port for address in served + (config.nts_server.addresses if config.nts_server else [])]
    return ports + [source.source_port for source in config.source if isinstance(source, PolledSettings)]


def gpsd_sockets(config: Config) -> dict[str, bool]:
    """The name of each socket that is linked for gpsd, and whether a group may send to it."""
    shared = {Path(s.path): bool(s.group) for s in config.source if isinstance(s, SockSettings)}
    return {p.name: shared[p] for p in shared if p.parent == RUNTIME_DIR and _GPSD_SOCKET.fullmatch(p.name)}


def _socket_settings(config: Config) -> list[str]:
    """Only plain names are let into a unit file."""
    lines = []
    for name, shared in gpsd_sockets(config).items():
        lines.append(f"ExecStartPre=+/bin/ln -sfn {RUNTIME_DIR}/{name} /run/{name}")
        if shared:  # any user can put a folder in this link's way, which must not stop the service
            lines.append(f"ExecStartPre=-+/bin/ln -sfT {RUNTIME_DIR}/{name} /tmp/{name}")
    sources = [source for source in config.source if isinstance(source, SockSettings)]
    if groups := sorted({source.group for source in sources if _GROUP.fullmatch(source.group)}):
        lines += [f"SupplementaryGroups={' '.join(groups)}", "SystemCallFilter=@chown"]
    return lines
