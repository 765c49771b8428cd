"""Planning the removal of the service."""

from functools import partial
from pathlib import Path

from qsyncd.host import handover, layout, secrets
from qsyncd.host.competitors import COMPETING_UNITS
from qsyncd.host.guards import lift_path, own_aliases
from qsyncd.host.layout import SERVICE
from qsyncd.host.manager import active_units, enabling_links, is_live
from qsyncd.host.record import RECORD_PATH, Record, load_record
from qsyncd.host.steps import Plan, Step, remove_if_empty
from qsyncd.host.tree import Tree


def plan_uninstall(tree: Tree, *, purge: bool = False, dpkg: bool = False) -> Plan:
    """`dpkg` says that the package is being removed, which is also how apt makes way for another daemon."""
    plan = Plan(tree)
    record = load_record(tree)
    if record:
        _remove_service(plan, record)
    elif tree.exists(layout.UNIT_DIR / SERVICE):
        plan.warnings.append(
            f"{SERVICE} stays, as {RECORD_PATH} is missing; run `qsyncd install` and then this again"
        )
        return plan
    else:
        plan.notes.append("qsyncd is not installed as a service")

    data = [folder for folder in (layout.CONFIG_DIR, layout.STATE_DIR) if tree.exists(folder)]
    if purge:
        for folder in data:
            plan.remove_folder(folder)
    elif data:
        means = "`apt purge qsyncd`" if dpkg else "--purge"
        plan.notes.append(f"kept: {' and '.join(map(str, data))}; {means} removes that too")
    if record:
        _remove_emptied(plan, record)
    if dpkg and plan.shortfalls:
        plan.shortfalls.clear()
        plan.warnings.append(
            "unless apt is installing another, NO TIME DAEMON is left; get one with `sudo apt install chrony`"
        )
    return plan


def _remove_service(plan: Plan, record: Record) -> None:
    tree, live = plan.tree, is_live(plan.tree)
    competitors = handover.present_competitors(tree)
    if live and (running := active_units([*layout.UNITS, layout.CHRONYC_SOCKET, *secrets.WATCHERS])):
        # While its files are there, so that `qsyncd release` runs.
        plan.run(*handover.STOP_ALONE, *sorted(running))
        handover.plan_recovery(plan, running & {SERVICE}, record.displaced)
    links = [path for unit in layout.UNITS for path in enabling_links(tree, unit)]
    links += [layout.UNIT_DIR / alias for alias in sorted(own_aliases(tree))]
    for path in [*dict.fromkeys(links), *filter(tree.exists, map(lift_path, COMPETING_UNITS))]:
        plan.remove(path)
    for path in record.files:
        if record.is_untouched(tree, path):
            plan.remove(path)
        elif plan.will_exist(path):
            plan.warnings.append(f"{path} was edited, and stays; remove it yourself")

    newer = [unit for unit, state in competitors.items() if state.active and unit not in record.displaced]
    if not newer:
        handover.plan_enabling(plan, record.displaced | record.waits)
    if live:
        plan.run("systemctl", "daemon-reload")
        plan.try_to_run("systemctl", "reset-failed", "qsyncd*")
        plan.try_to_run("systemctl", "try-restart", "systemd-timedated.service")
    if newer:
        plan.notes.append(f"the clock stays with {' and '.join(newer)}")
    else:
        handover.plan_giving_back(plan, competitors | record.displaced)
    secrets.plan_removal(plan, keep=set())
    plan.remove(RECORD_PATH)
    plan.remove_folder(layout.DHCP_DIR)


def _remove_emptied(plan: Plan, record: Record) -> None:
    """Remove the folders that `install` made, if nothing else has come to use them."""
    going = {Path(step.target) for step in plan.steps if step.action == "remove"}
    filled = {Path(step.target).parent for step in plan.steps if step.action == "link"}
    for folder in sorted(record.folders, reverse=True):
        gone = going & {folder, *folder.parents} or not plan.tree.exists(folder)
        if not gone and folder not in filled and going.issuperset(plan.tree.children(folder)):
            going.add(folder)
            plan.steps.append(Step("remove", str(folder), partial(remove_if_empty, plan.tree.entry(folder))))
