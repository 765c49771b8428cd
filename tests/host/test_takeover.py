"""What stands around the old daemon, on a folder. tests/system/ has the same under systemd and apt."""

import json
import shutil
from pathlib import Path

import pytest

from qsyncd.config.files import load_config
from qsyncd.host.competitors import COMPETING_UNITS
from qsyncd.host.doctor.service import check_unit
from qsyncd.host.doctor.takeover import check_dependents, check_tools
from qsyncd.host.tree import Tree
from tests.host.commands import put, qsyncd, report
from tests.host.test_doctor import told
from tests.host.test_install import CONFIG, UNIT, UNITS, contents, enable, labels

VENDOR = "lib/systemd/system"
RECORD = "etc/qsyncd/install.json"
SOURCE = '[[source]]\naddress = "ntp.example"\n'
RELEASED = Path(__file__).parents[1] / "compatibility/released/0.1.0"


@pytest.fixture
def root(tmp_path):
    """Debian with chrony."""
    put(tmp_path, "etc/chrony/chrony.conf", "server ntp.example\n")
    for name in (
        f"{VENDOR}/chrony.service",
        f"{VENDOR}/chrony-wait.service",
        "var/lib/dpkg/info/chrony.list",
    ):
        put(tmp_path, name, "")
    enable(tmp_path, "chrony.service", "chronyd.service")
    return tmp_path


def unpack_the_package(root):
    """apt removes chrony first, which leaves its configuration and its links."""
    shutil.rmtree(root / VENDOR)
    put(root, "usr/lib/systemd/system/qsyncd.service", "")
    put(root, "usr/bin/qsyncd", "")


def examined(root):
    return told(check_unit(Tree(root), load_config(root / CONFIG)))


def test_every_other_daemon_is_held_back_even_if_it_is_installed_later(root):
    qsyncd("install", "--root", root)
    assert {"chronyd.service", "ntp.service", "systemd-timesyncd.service"} <= set(COMPETING_UNITS)
    for unit in COMPETING_UNITS:
        assert "\nRefuseManualStart=yes\n" in (root / UNITS / f"{unit}.d/qsyncd.conf").read_text()
    assert "ok takeover" in examined(root)
    (root / UNITS / "chrony.service.d/qsyncd.conf").unlink()
    assert "nothing keeps chrony.service from starting" in examined(root)


def test_a_name_that_chrony_loses_is_kept_for_the_units_that_require_it(root):
    qsyncd("install", "--root", root)
    assert "ExecStart=/bin/true" in (root / UNITS / "chronyd.service").read_text()
    assert not (root / UNITS / "chrony.service").exists()
    assert report("install", "--root", root)["steps"] == []


def test_the_boot_waits_as_long_as_it_did_for_chrony_wait(root):
    enable(root, "chrony-wait.service")
    put(root, f"{UNITS}/db.service", "[Unit]\nAfter=network.target \\\n  chrony-wait.service\n")
    before = contents(root)
    assert "qsyncd-wait.service now holds the boot" in qsyncd("install", "--root", root).stdout
    wanted = {path.name for path in (root / UNITS / "multi-user.target.wants").iterdir()}
    assert wanted == {"qsyncd.service", "qsyncd-wait.service"}
    drop_in = (root / UNITS / "qsyncd-wait.service.d/inherited.conf").read_text()
    assert " wait --timeout 180\n" in drop_in
    assert "\nWants=chrony-wait.service\n" in drop_in
    assert report("install", "--root", root)["steps"] == []
    qsyncd("uninstall", "--root", root, "--purge")
    assert contents(root) == before


def test_an_edit_of_chrony_wait_is_not_lost_in_silence(root):
    enable(root, "chrony-wait.service")
    put(root, f"{UNITS}/chrony-wait.service.d/override.conf", "[Service]\nTimeoutStartSec=900\n")
    assert "override.conf is not carried over" in qsyncd("install", "--root", root).stderr


def test_a_unit_that_cannot_run_without_chrony_is_named(root):
    put(root, f"{UNITS}/db.service.d/time.conf", "[Unit]\nBindsTo=chrony.service\n")
    put(root, f"{VENDOR}/web.service", "[Unit]\nWants=chronyd.service\n")
    put(root, f"{VENDOR}/idle.service", "[Unit]\nAfter=chrony.service\n# Requires=chrony.service\n")
    warnings = qsyncd("install", "--root", root).stderr
    assert "db.service has BindsTo=chrony.service, and cannot run without it" in warnings
    db, web = told(check_dependents(Tree(root))).split("\n")
    assert "cannot start beside qsyncd" in db
    assert "web.service has Wants=chronyd.service, which qsyncd replaces" in web


@pytest.mark.parametrize(
    ("path", "text", "named"),
    [
        ("usr/sbin/cephadm", "", "cephadm"),
        ("etc/kubernetes/kubelet.env", "", "kubespray"),
        ("etc/cloud/cloud.cfg.d/time.cfg", "ntp:\n  servers: [a]\n", "cloud-init"),
        ("etc/cloud/cloud.cfg.d/time.cfg", "ntp:\n  enabled: false\n", ""),
        ("etc/cloud/cloud.cfg", "cloud_config_modules:\n - ntp\n", ""),
        ("etc/cron.d/check", "* * * * * root systemctl is-active --quiet chronyd\n", "a job or a monitor"),
        ("etc/cron.d/check", "# systemctl restart chrony\n* * * * * root chronyc tracking\n", ""),
    ],
)
def test_doctor_names_tools_that_know_a_daemon_by_its_unit(root, path, text, named):
    put(root, path, text)
    assert told(check_tools(Tree(root))).partition(" (")[0] == (named and f"warning unit names: {named}")


def test_qsyncd_may_be_given_another_daemons_name(root):
    before = contents(root)
    qsyncd("install", "--root", root)
    (root / UNITS / "ntpd.service").symlink_to("qsyncd.service")
    qsyncd("install", "--root", root)
    assert not (root / UNITS / "ntpd.service.d/qsyncd.conf").exists()  # it would hold back qsyncd itself
    tool = put(root, "var/lib/ceph/1/cephadm.2", "")
    assert "ok unit names: cephadm finds qsyncd as ntpd.service" in told(check_tools(Tree(root)))
    shutil.rmtree(tool.parents[1])
    qsyncd("uninstall", "--root", root, "--purge")
    assert contents(root) == before


@pytest.mark.parametrize(
    ("directive", "servers", "ports"),
    [
        ("", [], ["127.0.0.1:323", "[::1]:323"]),
        ("cmdport 1323", ["other.example"], ["127.0.0.1:1323", "[::1]:1323"]),
        ("cmdport 0", [], []),
    ],
)
def test_systemd_opens_the_ports_on_which_chronyd_answered(root, directive, servers, ports):
    put(root, "etc/chrony/chrony.conf", f"server ntp.example\n{directive}\n")
    qsyncd("install", "--root", root, *servers)
    lines = [line for path in root.glob(f"{UNITS}/*.socket") for line in path.read_text().splitlines()]
    assert [line.partition("=")[2] for line in lines if line.startswith("Listen")] == ports
    assert not any("Capabilit" in path.read_text() for path in root.glob(f"{UNIT}.d/*"))


def test_doctor_sees_when_install_must_run_again(root):
    qsyncd("install", "--root", root)
    put(
        root,
        CONFIG,
        f'[chronyc]\nlisten = "127.0.0.1:1323"\n[clockbound]\npath = "/run/bound/shm0"\n{SOURCE}',
    )
    assert "warning chronyc" in examined(root)
    assert "warning clockbound" in examined(root)
    qsyncd("install", "--root", root)
    assert "warning" not in examined(root)


def test_the_service_gets_the_folder_of_the_bound(root):
    put(root, CONFIG, f'[clockbound]\npath = "/var/run/clockbound/shm0"\n{SOURCE}')
    qsyncd("install", "--root", root)
    assert "\nReadWritePaths=-/run/clockbound\n" in (root / f"{UNIT}.d/clockbound.conf").read_text()


@pytest.mark.parametrize("path", ["/run/shm0", "/etc/x/shm0", "/var/lib/shm0", "/run/qsyncd/a", "/run/a b/c"])
def test_it_is_given_no_folder_that_is_shared_or_unfit(root, path):
    put(root, CONFIG, f'[clockbound]\npath = "{path}"\n{SOURCE}')
    assert "cannot publish its bound" in qsyncd("install", "--root", root).stderr
    assert not (root / f"{UNIT}.d/clockbound.conf").exists()


def test_uninstall_finishes_and_then_fails_if_no_daemon_is_left(root):
    qsyncd("install", "--root", root)
    (root / VENDOR / "chrony.service").unlink()
    assert "NO TIME DAEMON" in qsyncd("uninstall", "--root", root, "--dry-run").stderr
    assert "NO TIME DAEMON" in qsyncd("uninstall", "--root", root, status=1).stderr
    assert not (root / UNIT).exists()


def test_the_first_releases_record_is_carried_into_the_new_format(root):
    old = json.loads(put(root, RECORD, (RELEASED / "install.json").read_text()).read_text())
    put(root, CONFIG, SOURCE)
    (root / UNITS / "multi-user.target.wants/chrony.service").unlink()
    (root / UNITS / "chronyd.service").unlink()
    assert "chronyc and its collectors get no answer" in qsyncd("install", "--root", root).stderr
    new = json.loads((root / RECORD).read_text())
    assert (new["format"], new["displaced"]) == (2, old["displaced"])
    assert set(old["folders"]) <= set(new["folders"])


def test_the_package_imports_from_the_daemon_that_apt_has_just_removed(root):
    put(root, "etc/systemd/timesyncd.conf", "[Time]\nNTP=stale.example\n")
    enable(root, "systemd-timesyncd.service")
    unpack_the_package(root)
    before = contents(root)
    qsyncd("install", "--root", root, "--dpkg", "install")
    assert labels(root) == ["ntp.example"]
    assert not (root / UNIT).exists()
    assert "ExecStart=/bin/true" in (root / UNITS / "chrony.service").read_text()
    assert "NO TIME DAEMON" in qsyncd("uninstall", "--root", root, "--dpkg", "--purge").stderr
    stale = f"{UNITS}/multi-user.target.wants/systemd-timesyncd.service"
    assert contents(root) == {name: content for name, content in before.items() if name != stale}


def test_the_package_takes_the_place_of_a_virtual_environment(root):
    enable(root, "chrony-wait.service")
    qsyncd("install", "--root", root)
    unpack_the_package(root)
    put(root, "usr/local/bin/qsyncd", "")
    assert "shells find another copy first" in qsyncd("install", "--root", root, "--dpkg", "install").stderr
    assert not (root / UNIT).exists()
    links = [path.readlink() for path in root.glob(f"{UNITS}/multi-user.target.wants/*")]
    assert [link.parent for link in links] == [Path("/usr/lib/systemd/system")] * 2


def test_an_upgrade_of_the_package_leaves_a_disabled_service_disabled(root):
    unpack_the_package(root)
    qsyncd("install", "--root", root, "--dpkg", "install")
    (root / UNITS / "multi-user.target.wants/qsyncd.service").unlink()
    assert report("install", "--root", root, "--dpkg", "upgrade")["steps"] == []
