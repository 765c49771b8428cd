"""Checks of the daemon, its unit, and competing daemons."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from qsyncd.config.model import Config
from qsyncd.host import layout, secrets
from qsyncd.host.bound_folder import bound_files
from qsyncd.host.competitors import competing_processes
from qsyncd.host.doctor.finding import Finding, Status
from qsyncd.host.doctor.takeover import check_guards
from qsyncd.host.manager import active_units, enabling_links, is_live
from qsyncd.host.openings import opening_files
from qsyncd.host.record import RECORD_PATH, digest, digest_of
from qsyncd.host.sandbox import config_obstacles, shadowing_copies
from qsyncd.host.tree import Tree
from qsyncd.snapshot import Snapshot, SourceState, State
from qsyncd.text import duration

_TROUBLED = (
    SourceState.UNREACHABLE,
    SourceState.DISTANT,
    SourceState.DISPUTED,
    SourceState.FALSETICKER,
    SourceState.UNSTABLE,
)
_INSTALL = "sudo qsyncd install"
_SOURCES = "`qsyncd sources` shows them all"


def check_daemon(snapshot: Snapshot) -> Iterator[Finding]:
    told = f"{snapshot.state}: {snapshot.reason}" if snapshot.reason else str(snapshot.state)
    if snapshot.state is State.SYNCHRONIZED:
        yield Finding(
            "daemon", Status.OK, f"synchronized within {duration(snapshot.error_bound_seconds or 0)}"
        )
    elif snapshot.server and snapshot.server.local:
        lost = any(source.state is not SourceState.STANDBY for source in snapshot.sources)
        text = f"it follows no source, and serves this host's own time at stratum {snapshot.server.stratum}"
        yield Finding("daemon", Status.WARNING if lost else Status.OK, text, _SOURCES if lost else "")
    else:
        status = Status.WARNING if snapshot.synchronized else Status.PROBLEM
        if "`qsyncd step`" in snapshot.reason:  # the reason ends with its own cure
            yield Finding.of("daemon", told, status)
        else:
            yield Finding("daemon", status, told, f"give it a moment, or fix its sources; {_SOURCES}")
    if snapshot.backend != "system":
        text = f"its backend is {snapshot.backend}, so it does not correct the system clock"
        yield Finding("daemon", Status.WARNING, text, 'for that, run it with backend = "system"')
    for source in snapshot.sources:
        if source.state in _TROUBLED:
            cause, _, cure = source.reason.partition("; ")
            yield Finding(
                "daemon", Status.WARNING, f"{source.name} is marked {source.state}: {cause}", cure or _SOURCES
            )


def check_competitors(snapshot: Snapshot | None, *, wanted: bool) -> Iterator[Finding]:
    """`wanted` says that qsyncd is meant to steer the clock, as in monitor mode it is not."""
    processes = list(competing_processes())
    for process in processes:
        if wanted:
            cure = process.cure if snapshot else f"{process.cure}, or `sudo qsyncd install` to take over"
            yield Finding("rivals", Status.PROBLEM, f"{process} steers the clock", cure)
        else:
            yield Finding("rivals", Status.OK, f"{process} steers the clock, and qsyncd does not")
    counters = snapshot.counters if snapshot else None
    if counters and (counters.rival_writes or counters.outside_steps):
        text = (
            f"since qsyncd started, others changed the clock's rate {counters.rival_writes} times "
            f"and stepped it {counters.outside_steps} times"
        )
        cure = "look for ntpdate or hwclock in cron jobs, and turn off the hypervisor's time synchronization"
        yield Finding("rivals", Status.WARNING if wanted else Status.OK, text, cure if wanted else "")
    elif not processes:
        yield Finding("rivals", Status.OK, "no other time daemon is running")


def check_unit(tree: Tree, config: Config) -> Iterator[Finding]:
    if not tree.exists(layout.unit_dir(tree) / layout.SERVICE):
        return
    if layout.is_packaged(tree) and not tree.exists(RECORD_PATH):
        yield Finding("service", Status.WARNING, "the package is there, but not set up", _INSTALL)
        return
    findings = [Finding.of("service", text, Status.WARNING) for text in config_obstacles(tree, config)]
    needed = opening_files(config, layout.PACKAGE_EXECUTABLE)
    needed |= secrets.unit_files(tree, config, layout.PACKAGE_EXECUTABLE)
    if missing := [str(path) for path in needed if not tree.exists(path)]:
        text = f"its sandbox bars what the configuration needs, for lack of {' and '.join(missing)}"
        findings.append(Finding("service", Status.PROBLEM, text, _INSTALL))
    if not enabling_links(tree, layout.SERVICE):
        text = "it will not start at boot"
        findings.append(Finding("service", Status.WARNING, text, "sudo timedatectl set-ntp true"))
    if layout.is_packaged(tree):
        findings += [Finding.of("service", text, Status.WARNING) for text in shadowing_copies(tree)]
        if tree.is_file(copy := layout.UNIT_DIR / layout.SERVICE):
            text = f"{copy} hides the package's unit"
            findings.append(
                Finding("service", Status.WARNING, text, "move your changes to `systemctl edit qsyncd`")
            )
    yield from findings or [Finding("service", Status.OK, "installed and enabled")]
    yield from _check_chronyc(tree, config)
    yield from _check_bound(tree, config)
    yield from check_guards(tree)


def _check_chronyc(tree: Tree, config: Config) -> Iterator[Finding]:
    socket, places = layout.UNIT_DIR / layout.CHRONYC_SOCKET, " and ".join(config.chronyc.listen)
    wanted = layout.chronyc_files(config)
    if not wanted:
        if tree.exists(socket):
            yield Finding("chronyc", Status.WARNING, "it is off, but its ports are still opened", _INSTALL)
    elif _is_behind(tree, wanted):
        yield Finding("chronyc", Status.WARNING, f"{socket.name} does not open {places}", _INSTALL)
    elif is_live(tree) and active_units([layout.SERVICE, socket.name]) == {layout.SERVICE}:
        cure = f"see `systemctl status {socket.name}`, free the port, and restart qsyncd"
        yield Finding("chronyc", Status.WARNING, f"systemd could not open {places}", cure)
    else:
        yield Finding("chronyc", Status.OK, f"systemd opens {places} for the daemon")


def _check_bound(tree: Tree, config: Config) -> Iterator[Finding]:
    path = config.clockbound.path
    if not (wanted := bound_files(tree, config)):
        return
    if _is_behind(tree, wanted):
        yield Finding("clockbound", Status.WARNING, f"the service may not write {path}", _INSTALL)
    elif is_live(tree) and not tree.is_file(path):
        cure = "restart qsyncd, and see `journalctl -u qsyncd`"
        yield Finding("clockbound", Status.WARNING, f"nothing is published at {path}", cure)
    else:
        yield Finding("clockbound", Status.OK, f"the service may write {path}")


def _is_behind(tree: Tree, files: Mapping[Path, layout.Content]) -> bool:
    return any(digest_of(tree, path) != digest(content.text.encode()) for path, content in files.items())
