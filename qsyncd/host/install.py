"""Planning the set-up of the service."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from qsyncd import __version__
from qsyncd.config.chronyc import CHRONYC_PORT
from qsyncd.config.files import DEFAULT_PATH, load_config
from qsyncd.config.model import Config
from qsyncd.errors import ConfigError, QsyncdError
from qsyncd.host import guards, handover, layout, package, sandbox, secrets
from qsyncd.host.bound_folder import bound_files
from qsyncd.host.competitors import COMPETING_UNITS, competing_processes, family_of
from qsyncd.host.dependents import NEED_IT_RUNNING, Dependent, find_dependents
from qsyncd.host.inherit import first_config, leased_sources
from qsyncd.host.layout import SERVICE, Content
from qsyncd.host.manager import active_units, enabling_links, is_live
from qsyncd.host.migrate.draft import Draft
from qsyncd.host.openings import DEVICE_RULES, opening_files
from qsyncd.host.record import RECORD_PATH, Displaced, Record, digest, digest_of, load_record
from qsyncd.host.steps import Plan
from qsyncd.host.tree import Tree

PackageStep = Literal["install", "upgrade"]
"""What dpkg is doing. It then starts the service itself, and an upgrade leaves a disabled one disabled."""

_CHRONYD_PORTS = [f"127.0.0.1:{CHRONYC_PORT}", f"[::1]:{CHRONYC_PORT}"]
_PACKAGE_MANUAL = "/usr/share/doc/qsyncd/docs/install.md"


def plan_install(
    tree: Tree, servers: Sequence[str] = (), executable: Path | None = None, dpkg: PackageStep | None = None
) -> Plan:
    """On a host that is set up already, the plan has only what has changed."""
    plan = Plan(tree)
    old = load_record(tree) or Record()
    competitors, waits = handover.present_competitors(tree), handover.present_waits(tree)
    dependents = find_dependents(tree)
    program = _check_program(plan, executable)
    _check_host(plan, dpkg)

    record = old.renewed(competitors, waits)
    config = _configure(plan, _predecessors(tree, competitors), servers)
    plan.warnings += sandbox.config_obstacles(tree, config)
    if tree.is_host and (is_live(tree) or not dpkg):
        check_processes(plan, config, first=not old.version)
    if (old.version, old.displaced) != (record.version, record.displaced):
        _tell_of_takeover(plan, record, config, dependents)
        _tell_of_clients(plan, _predecessors(tree, competitors), config)
    own = layout.service_files(tree, program, config) | opening_files(config, program)
    own |= bound_files(tree, config) | secrets.unit_files(tree, config, program)
    own |= guards.wait_files(program, record.waits, dependents)
    others = guards.guard_files(tree) | guards.stand_ins(tree, record, dependents)
    record.files = {path: digest(content.text.encode()) for path, content in (own | others).items()}
    _remove_files(plan, old, record)
    _write_files(plan, old, own)
    _copy_secrets(plan, config)
    _link(plan, config, enable=dpkg != "upgrade")
    handover.plan_waiting(plan, waits)
    for path in others:
        plan.folder(path.parent)
    unrecorded = len(plan.steps)

    # Before any daemon is touched, so that `uninstall` can finish whatever a power cut leaves.
    record.folders = list(dict.fromkeys(old.folders + plan.new_folders))
    if record != old:
        plan.write(RECORD_PATH, Content(record.text()))
    recorded = len(plan.steps)
    handover.plan_disabling(plan, competitors | waits)
    _write_files(plan, old, others)
    changed = bool(unrecorded) or len(plan.steps) > recorded or old.version != __version__
    if is_live(tree):
        _activate(plan, record, competitors, changed=changed, start=not dpkg)
    elif changed and not tree.is_host and tree.exists("/etc/passwd"):
        # At boot, systemd makes new users only if /usr is newer than /etc.
        plan.try_to_run("systemd-sysusers", f"--root={tree.root}", layout.SYSUSERS.name)
    return plan


def _check_program(plan: Plan, given: Path | None) -> Path:
    if layout.is_packaged(plan.tree):
        if given and given.absolute() != layout.PACKAGE_EXECUTABLE:
            raise ConfigError(f"the package's units run {layout.PACKAGE_EXECUTABLE}; leave --executable out")
        plan.warnings += sandbox.shadowing_copies(plan.tree)
        return layout.PACKAGE_EXECUTABLE
    if given:
        executable, tree = given.absolute(), plan.tree
        parts = {"the command": executable}
        if not tree.is_file(executable):
            plan.obstacles.append(f"there is no command {executable}; install qsyncd there first")
    else:
        executable, tree = sandbox.own_executable(), Tree()
        parts = sandbox.own_parts(executable)
        if owned := next(filter(None, map(sandbox.foreign_owner, parts.values())), ""):
            plan.warnings.append(f"{owned} is not root's, so its owner could change what sets the clock")
    for part, path in parts.items():
        if reason := sandbox.obstacle(tree, path):
            plan.obstacles.append(
                f"the service could not reach {part}, {path}: {reason}; {sandbox.REINSTALL}"
            )
            break
    return executable


def _check_host(plan: Plan, dpkg: PackageStep | None) -> None:
    if plan.tree.entry(layout.UNIT_DIR / SERVICE).resolve() == Path(os.devnull):
        raise QsyncdError(f"{SERVICE} is masked; first run: sudo systemctl unmask qsyncd")
    if not plan.tree.is_host or (dpkg and not is_live(plan.tree)):  # as in a chroot
        return
    if not is_live(plan.tree):
        plan.obstacles.append("systemd is not running here; have your init system start `qsyncd run` instead")


def check_processes(plan: Plan, config: Config, *, first: bool) -> None:
    """linuxptp is never stopped: other programs may need the card's clock that it keeps."""
    for process in competing_processes():
        if process.unit in COMPETING_UNITS:
            continue
        if process.follows_ptp and first and config.clock.backend == "system":
            plan.obstacles.append(
                f"{process} keeps this clock on PTP, and qsyncd would fight it; give qsyncd that time, with "
                f'`qsyncd import-config` of ptp4l.conf or a source of kind "phc" in {DEFAULT_PATH}, and '
                f"then: {process.cure}"
            )
        else:
            plan.warnings.append(f"{process} will go on steering the clock too; {process.cure}")


def _predecessors(tree: Tree, competitors: Mapping[str, Displaced]) -> Mapping[str, Displaced]:
    """apt stops and removes the old daemon before it sets up qsyncd's package."""
    if layout.is_packaged(tree) and not any(state.active for state in competitors.values()):
        removed = package.last_removed(tree)
        if removed:
            return {**competitors, removed: Displaced(active=True)}
    return competitors


def _tell_of_takeover(plan: Plan, record: Record, config: Config, dependents: Sequence[Dependent]) -> None:
    if (
        _has_chrony(record.displaced)
        and "chronyc" not in config.model_fields_set
        and plan.tree.exists(DEFAULT_PATH)
    ):
        listen = ", ".join(f'"{address}"' for address in _CHRONYD_PORTS)
        plan.warnings.append(
            f"chronyc and its collectors get no answer; add the lines `[chronyc]` and `listen = [{listen}]` "
            f"to {DEFAULT_PATH}, and run `sudo qsyncd install`"
        )
    if (
        config.chronyc.listen
        and layout.is_packaged(plan.tree)
        and not sandbox.has_command(plan.tree, "chronyc")
    ):
        plan.notes.append(f"chronyc left with chrony's package; {_PACKAGE_MANUAL} tells how to get it back")
    related = {name for unit in record.displaced for name in family_of(unit)}
    for dependent in (each for each in dependents if each.needs in related):
        if dependent.setting in NEED_IT_RUNNING:
            plan.warnings.append(f"{dependent}, and cannot run without it; have it name qsyncd instead")
        elif dependent.setting == "Requires" and layout.is_packaged(plan.tree):
            plan.warnings.append(f"{dependent}, so removing that package stopped it; start it again")


def _tell_of_clients(plan: Plan, predecessors: Mapping[str, Displaced], config: Config) -> None:
    """For a configuration that was not imported."""
    with suppress(ConfigError):
        old = first_config(plan.tree, predecessors, ()) if predecessors and not config.ntp_server else Draft()
        if "ntp_server" in old.tables:
            plan.warnings.append(
                f"{old.dialect} also served time, and {DEFAULT_PATH} does not; if this host has clients, "
                f"take [ntp_server] from `qsyncd import-config {old.origin}`, and run `sudo qsyncd install`"
            )


def _has_chrony(units: Mapping[str, Displaced]) -> bool:
    return not family_of("chrony.service").isdisjoint(units)


def _answer_chronyc(tree: Tree, competitors: Mapping[str, Displaced], draft: Draft) -> None:
    """Other servers are no reason to lose chronyd's command port, and nor is a file that cannot be read."""
    table = {"listen": _CHRONYD_PORTS}
    with suppress(ConfigError):
        imported = first_config(tree, competitors, ())
        if imported.dialect:
            table = imported.tables.get("chronyc", {})
    if table:
        draft.set("chronyc", **table)


def _configure(plan: Plan, competitors: Mapping[str, Displaced], servers: Sequence[str]) -> Config:
    tree = plan.tree
    plan.folder(layout.CONFIG_DIR / "sources.d")
    if tree.exists(DEFAULT_PATH):
        config = load_config(tree.find(DEFAULT_PATH))
        plan.notes.append(f"{DEFAULT_PATH} stays as it is")
        plan.warnings += config.warnings()
        if servers:
            plan.warnings.append(f"the servers that you named are not used; add them to {DEFAULT_PATH}")
        if reason := sandbox.obstacle(tree, DEFAULT_PATH):
            plan.obstacles.append(f"the service could not read its configuration: {reason}; use chmod a+rX")
        return config

    draft = first_config(tree, competitors, servers)
    if not draft.origin:  # as in the shipped example; an import keeps to what the old daemon did
        draft.set("step", undo=True)
        if _has_chrony(competitors):
            _answer_chronyc(tree, competitors, draft)
    plan.write(DEFAULT_PATH, Content(draft.toml()))
    plan.warnings += draft.warnings
    if draft.sources:
        origin = f" from {draft.origin}" if draft.origin else ""
        plan.notes.append(f"sources{origin}: {', '.join(draft.sources)}")
    config = draft.config()
    # timesyncd may live on systemd-networkd's servers.
    if all(source.monitor_only for source in config.source) and not (
        draft.leased or draft.dialect == "timesyncd" or (config.local_stratum and not draft.lost_a_source)
    ):
        usable = "may follow, only ones to monitor" if config.source else "can use"
        plan.obstacles.append(
            f"{draft.origin} has no source that qsyncd {usable}; run: qsyncd install SERVER..."
        )
    if draft.skipped:
        plan.notes.append(f"the end of {DEFAULT_PATH} lists what is not carried over")
    if leases := leased_sources(draft):
        plan.write(layout.DHCP_DIR / "inherited.toml", Content(leases))
    return config


def _copy_secrets(plan: Plan, config: Config) -> None:
    """Without its keys the daemon does not start. Without a certificate it serves all but NTS."""
    for group, fault in secrets.plan_copies(plan, config).items():
        (plan.obstacles if group == secrets.KEYS else plan.warnings).append(fault)


def _write_files(plan: Plan, old: Record, wanted: Mapping[Path, Content]) -> None:
    """Plan to write what differs, but never over another's work."""
    for path, content in wanted.items():
        if digest_of(plan.tree, path) == digest(content.text.encode()):
            continue
        if not plan.will_exist(path) or old.is_untouched(plan.tree, path):
            plan.write(path, content)
        else:
            plan.warnings.append(f"{path} was edited, and stays as it is; remove it to get qsyncd's own")


def _remove_files(plan: Plan, old: Record, record: Record) -> None:
    for path in sorted(old.files.keys() - record.files.keys()):
        if old.is_untouched(plan.tree, path):
            plan.remove(path)
        elif digest_of(plan.tree, path):
            plan.warnings.append(f"{path} was edited, so it stays in force; qsyncd no longer needs it")
    for path in filter(plan.tree.exists, map(guards.lift_path, COMPETING_UNITS)):
        plan.remove(path)


def _link(plan: Plan, config: Config, *, enable: bool) -> None:
    units = layout.unit_dir(plan.tree)
    for unit in layout.UNITS:  # the units move when the package replaces a virtual environment
        for path, target in enabling_links(plan.tree, unit).items():
            if target == layout.UNIT_DIR / unit and not plan.will_exist(target):
                plan.remove(path)
                plan.link(path, units / unit)
    for path, target in layout.service_links(config, units).items():
        if enable or target.name != SERVICE:
            plan.link(path, target)


def _activate(
    plan: Plan, record: Record, competitors: Mapping[str, Displaced], *, changed: bool, start: bool
) -> None:
    running = active_units([SERVICE])
    others = [unit for unit, state in competitors.items() if state.active]
    touched = {step.target for step in plan.steps}
    watchers = [unit for unit in secrets.WATCHERS if str(layout.UNIT_DIR / unit) in touched]
    if watchers and (outdated := sorted(active_units(watchers))):  # the service starts those that it wants
        plan.run("systemctl", "stop", *outdated, undo=("systemctl", "start", *outdated))
    if changed:
        plan.run("systemd-sysusers", layout.SYSUSERS.name)
        plan.run("systemctl", "daemon-reload")
    if subsystems := [name for name, path in DEVICE_RULES.items() if str(path) in touched]:
        plan.try_to_run("udevadm", "control", "--reload")
        plan.try_to_run("udevadm", "trigger", "--settle", *(f"--subsystem-match={s}" for s in subsystems))
    handover.plan_stopping(plan, competitors)
    if start and (changed or others or not running):
        handover.plan_start(plan)
    if changed:  # timedated reads ntp-units.d only when it starts
        plan.try_to_run("systemctl", "try-restart", "systemd-timedated.service")
    spares = [unit for unit, state in record.displaced.items() if state.active]
    handover.plan_recovery(plan, [*running, *others], spares)
