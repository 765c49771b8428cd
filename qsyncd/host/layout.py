"""Where the service's files go, and what they hold."""

import re
from pathlib import Path
from typing import NamedTuple

from qsyncd.config.files import DEFAULT_PATH
from qsyncd.config.model import Config, DaemonSettings
from qsyncd.errors import QsyncdError
from qsyncd.host.tree import Tree

USER = "qsyncd"
SERVICE = "qsyncd.service"
NETWORKD_UNITS = ("qsyncd-networkd.path", "qsyncd-networkd.service")
WAIT_SERVICE = "qsyncd-wait.service"
UNITS = (SERVICE, WAIT_SERVICE, *NETWORKD_UNITS)
CHRONYC_SOCKET = "qsyncd-chronyc.socket"

UNIT_DIR = Path("/etc/systemd/system")
DROP_IN_DIR = UNIT_DIR / f"{SERVICE}.d"
PACKAGE_UNIT_DIR = Path("/usr/lib/systemd/system")
PACKAGE_EXECUTABLE = Path("/usr/bin/qsyncd")
HIDDEN = [Path(name) for name in ("/home", "/root", "/run/user", "/tmp", "/var/tmp")]
"""What the unit's sandbox hides."""
CONFIG_DIR = DEFAULT_PATH.parent
STATE_DIR = Path(DaemonSettings.model_fields["state_dir"].default)
RUNTIME_DIR = Path("/run/qsyncd")
DHCP_DIR = Path("/run/qsyncd-dhcp")
SYSUSERS = Path("/etc/sysusers.d/qsyncd.conf")
CHRONYC_DROP_IN = DROP_IN_DIR / "chronyc.conf"

_SHIPPED_EXECUTABLE = re.compile(r"(?m)^(Exec\w+=[-+]*)/usr/local/bin/qsyncd ")
_DHCP_HOOKS = (
    CONFIG_DIR / "dhcp-hook",
    Path("/etc/NetworkManager/dispatcher.d/20-qsyncd"),
    Path("/etc/dhcp/dhclient-exit-hooks.d/qsyncd"),
)
_DHCPCD_HOOK_DIRS = ("/usr/lib/dhcpcd/dhcpcd-hooks", "/usr/libexec/dhcpcd-hooks")


class Content(NamedTuple):
    text: str
    mode: int = 0o644


def shipped(name: str) -> str:
    """A file of the repository's systemd/ folder, which a wheel carries inside this package."""
    here = Path(__file__).parent
    for folder in (here / "systemd", here.parents[1] / "systemd"):
        if (folder / name).is_file():
            return (folder / name).read_text(encoding="utf-8")
    raise QsyncdError(f"this copy of qsyncd lacks its file systemd/{name}; install it again with pip")


def is_packaged(tree: Tree) -> bool:
    """Whether a package of the distribution's kind has brought the units and the user."""
    return tree.is_file(PACKAGE_UNIT_DIR / SERVICE)


def unit_dir(tree: Tree) -> Path:
    return PACKAGE_UNIT_DIR if is_packaged(tree) else UNIT_DIR


def unit_text(unit: str, executable: Path) -> str:
    return _SHIPPED_EXECUTABLE.sub(lambda start: f"{start[1]}{quoted(executable)} ", shipped(unit))


def service_files(tree: Tree, executable: Path, config: Config) -> dict[Path, Content]:
    """The files that the service needs for this configuration, and that no package has brought."""
    files = {}
    if not is_packaged(tree):
        files = {UNIT_DIR / unit: Content(unit_text(unit, executable)) for unit in UNITS}
        files[SYSUSERS] = Content(shipped("sysusers.conf"))
    files[Path("/etc/systemd/ntp-units.d/10-qsyncd.list")] = Content(shipped("ntp-units.list"))
    dhcpcd = [Path(folder, "65-qsyncd") for folder in _DHCPCD_HOOK_DIRS if tree.exists(folder)]
    files |= dict.fromkeys([*_DHCP_HOOKS, *dhcpcd], Content(shipped("dhcp-hook"), 0o755))
    return files | chronyc_files(config)


def chronyc_files(config: Config) -> dict[Path, Content]:
    addresses = config.chronyc.addresses
    if not addresses:
        return {}
    ports = "".join(f"ListenDatagram={address}\n" for address in addresses)
    return {
        UNIT_DIR / CHRONYC_SOCKET: Content(shipped(CHRONYC_SOCKET) + ports),
        CHRONYC_DROP_IN: Content(shipped("chronyc.conf")),
    }


def service_links(config: Config, units: Path = UNIT_DIR) -> dict[Path, Path]:
    """The links that `systemctl enable` would make, with their targets."""
    links = {UNIT_DIR / "multi-user.target.wants" / SERVICE: units / SERVICE}
    if DHCP_DIR in map(Path, config.daemon.source_dirs):
        links |= {UNIT_DIR / f"{SERVICE}.wants" / unit: units / unit for unit in NETWORKD_UNITS}
    return links


def quoted(executable: Path) -> str:
    """A program's path as systemd.service(5) wants it."""
    text = str(executable)
    if not text.isprintable() or re.search(r"""["'\\]""", text):
        raise QsyncdError(
            f"systemd cannot run {text}, as the path has a quote, a backslash or a control character; "
            "install qsyncd in another folder, such as /opt/qsyncd"
        )
    text = text.replace("%", "%%")
    return text if re.fullmatch(r"[\w/.%+-]+", text) else f'"{text}"'
