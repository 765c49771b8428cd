"""`install` and `uninstall` on a folder. tests/system/test_service.py runs them under systemd."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from qsyncd.config.files import load_config
from qsyncd.config.model import Config
from qsyncd.errors import QsyncdError
from qsyncd.host import sandbox
from qsyncd.host.install import check_processes, plan_install
from qsyncd.host.openings import opening_files
from qsyncd.host.steps import Plan, Step
from qsyncd.host.tree import Tree
from tests.host.commands import put, qsyncd, report

UNITS = "etc/systemd/system"
UNIT = f"{UNITS}/qsyncd.service"
CONFIG = "etc/qsyncd/qsyncd.toml"


def enable(root, unit, *aliases):
    for name in (f"multi-user.target.wants/{unit}", *aliases):
        (root / UNITS / name).parent.mkdir(parents=True, exist_ok=True)
        (root / UNITS / name).symlink_to(f"/lib/systemd/system/{unit}")


def contents(root):
    return {
        str(path.relative_to(root)): path.readlink()
        if path.is_symlink()
        else path.is_dir() or path.read_text()
        for path in root.rglob("*")
    }


def labels(root):
    return [source.label for source in load_config(root / CONFIG).source]


@pytest.fixture
def root(tmp_path, monkeypatch):
    """A system on chrony. No program may be run on its behalf."""
    monkeypatch.setattr(subprocess, "run", lambda command, **_: pytest.fail(f"ran {command}"))
    put(tmp_path, "etc/chrony/chrony.conf", "confdir /etc/chrony/conf.d\nsourcedir /run/chrony-dhcp\n")
    put(tmp_path, "etc/chrony/conf.d/site.conf", "server ntp.example iburst\nallow\n")
    enable(tmp_path, "chrony.service", "chronyd.service")
    return tmp_path


def test_install_carries_the_servers_over_and_displaces_chrony(root):
    result = qsyncd("install", "--root", root)
    assert labels(root) == ["ntp.example"]
    assert "served time to anyone" in result.stderr
    links = {name for name, content in contents(root / UNITS).items() if isinstance(content, Path)}
    assert "multi-user.target.wants/qsyncd.service" in links
    assert not any("chrony" in name or "wait" in name for name in links)
    assert f"ExecStart={sandbox.own_executable()} run" in (root / UNIT).read_text()


def test_uninstall_with_purge_leaves_the_system_as_it_was(root):
    before = contents(root)
    qsyncd("install", "--root", root)
    qsyncd("install", "--root", root)
    qsyncd("uninstall", "--root", root, "--purge")
    assert contents(root) == before


def test_uninstall_keeps_the_configuration_and_can_be_repeated(root):
    before = contents(root)
    qsyncd("install", "--root", root)
    qsyncd("uninstall", "--root", root)
    assert contents(root).keys() ^ before.keys() == {"etc/qsyncd", CONFIG}
    assert report("uninstall", "--root", root)["steps"] == []


def test_a_dry_run_changes_nothing_and_lists_the_real_steps(root):
    for command in ("install", "uninstall"):
        before = contents(root)
        planned = report(command, "--root", root, "--dry-run")["steps"]
        assert contents(root) == before
        assert report(command, "--root", root)["steps"] == planned != []


def test_installing_twice_does_nothing(root):
    qsyncd("install", "--root", root)
    assert report("install", "--root", root)["steps"] == []


def test_nothing_of_the_operators_is_overwritten_or_removed(root):
    mine = '[[source]]\naddress = "mine.example"\n'
    put(root, CONFIG, mine)
    qsyncd("install", "--root", root)
    put(root, UNIT, "edited")
    assert "was edited" in qsyncd("install", "--root", root, "other.example").stderr
    assert "was edited" in qsyncd("uninstall", "--root", root).stderr
    assert ((root / CONFIG).read_text(), (root / UNIT).read_text()) == (mine, "edited")


def test_a_bad_configuration_or_server_stops_it_before_any_change(root):
    before = contents(root)
    assert "bad/name" in qsyncd("install", "--root", root, "bad/name", status=2).stderr
    assert contents(root) == before
    put(root, CONFIG, "[servo]\nalpha = 9\n")
    assert "alpha" in qsyncd("install", "--root", root, status=2).stderr
    assert not (root / UNIT).exists()


def test_named_servers_replace_the_old_ones(root):
    assert (
        "chrony also served time"
        in qsyncd("install", "--root", root, "a.example", "[2001:db8::1]:1123").stderr
    )
    assert labels(root) == ["a.example", "[2001:db8::1]:1123"]


def test_the_enabled_daemon_is_the_one_whose_servers_count(tmp_path):
    put(tmp_path, "etc/chrony.conf", "server idle.example\n")
    put(tmp_path, "etc/systemd/timesyncd.conf", "[Time]\nNTP=used.example\n")
    enable(tmp_path, "systemd-timesyncd.service")
    qsyncd("install", "--root", tmp_path)
    assert labels(tmp_path) == ["used.example"]


def test_present_leases_are_carried_over_but_not_for_good(root):
    put(root, "run/chrony-dhcp/eth0.sources", "server 192.0.2.9 iburst\nserver bad/name\n")
    qsyncd("install", "--root", root)
    assert [s.label for s in load_config(root / "run/qsyncd-dhcp/inherited.toml").source] == ["192.0.2.9"]
    assert "192.0.2.9" not in (root / CONFIG).read_text()


def test_a_host_whose_only_source_would_be_lost_is_an_obstacle(root):
    put(root, "etc/chrony/conf.d/site.conf", "refclock RTC /dev/rtc\nallow\nlocal\n")
    assert any("no source" in text for text in report("install", "--root", root, "--dry-run")["obstacles"])


def test_a_server_of_its_own_time_needs_no_source(root):
    put(root, "etc/chrony/conf.d/site.conf", "allow\nlocal\n")
    assert not any(
        "no source" in text for text in report("install", "--root", root, "--dry-run")["obstacles"]
    )


def test_a_host_whose_sources_are_all_only_monitored_is_an_obstacle(root):
    put(root, "etc/chrony/conf.d/site.conf", "server a.example noselect\n")
    obstacles = report("install", "--root", root, "--dry-run")["obstacles"]
    assert any("only ones to monitor" in text for text in obstacles)


def test_the_sandbox_opens_for_devices_only_while_a_source_needs_it(root):
    extras = [root / f"{UNIT}.d/phc.conf", root / "etc/udev/rules.d/70-qsyncd-ptp.rules"]
    qsyncd("install", "--root", root)
    source = put(root, "etc/qsyncd/sources.d/a.toml", '[[source]]\nkind = "phc"\ndevice = "/dev/ptp0"\n')
    assert not any(path.exists() for path in extras)
    qsyncd("install", "--root", root)
    assert all(path.exists() for path in extras)
    source.unlink()
    qsyncd("install", "--root", root)
    assert not any(path.exists() for path in extras)


@pytest.mark.parametrize(
    ("name", "options", "settings", "told"),
    [
        ("phc2sys", "-a -r", "", "obstacles"),
        ("phc2sys", "-a -rr", "", "warnings"),
        ("ptp4l", "-i eth0", "time_stamping software\nclientOnly 1", "obstacles"),
        ("ptp4l", "-S", "#clientOnly 1", "warnings"),
        ("ptp4l", "-S -s", "clock_servo ntpshm", None),
        ("ptp4l", "-s", "time_stamping hardware", None),
    ],
)
def test_it_does_not_take_the_clock_from_a_ptp_follower(tmp_path, name, options, settings, told):
    """A shell by that name stands in."""
    (tmp_path / name).symlink_to("/bin/sh")
    file = put(tmp_path, "ptp4l.conf", f"[global]\n{settings}\n")
    plan = Plan(Tree())
    command = [tmp_path / name, "-c", "echo; read _", name, *options.split(), "-f", file]
    with subprocess.Popen(command, stdin=-1, stdout=-1) as process:
        process.stdout.readline()
        check_processes(plan, Config(), first=True)
    named = [
        kind for kind in ("obstacles", "warnings") if f"process {process.pid})" in str(getattr(plan, kind))
    ]
    assert named == [told] * bool(told)


def test_a_strict_umask_does_not_shut_the_service_out(root):
    previous = os.umask(0o077)
    try:
        qsyncd("install", "--root", root)
    finally:
        os.umask(previous)
    modes = [(root / name).stat().st_mode & 0o777 for name in ("etc/qsyncd", CONFIG, "etc/qsyncd/dhcp-hook")]
    assert modes == [0o755, 0o644, 0o755]


def test_links_in_the_root_do_not_lead_out_of_it(root, tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside")
    (root / outside.relative_to("/")).mkdir(parents=True)
    (root / "etc/qsyncd").symlink_to(outside)
    qsyncd("install", "--root", root)
    assert contents(outside) == {}
    assert (root / outside.relative_to("/") / "qsyncd.toml").exists()


def full_disk():
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize(
    "fault", [full_disk, lambda: signal.raise_signal(signal.SIGHUP)], ids=["disk", "hup"]
)
def test_a_failure_at_any_step_is_undone(root, fault):
    before = contents(root)
    for index in range(len(plan_install(Tree(root)).steps), 0, -4):
        plan = plan_install(Tree(root))
        plan.steps.insert(index, Step("write", "something", fault))
        with pytest.raises(QsyncdError, match="undone"):
            plan.carry_out()
        assert contents(root) == before


def test_a_damaged_record_or_a_mask_is_named(root):
    (root / UNIT).symlink_to("/dev/null")
    assert "unmask" in qsyncd("install", "--root", root, status=1).stderr
    put(root, "etc/qsyncd/install.json", "{")
    assert "damaged" in qsyncd("uninstall", "--root", root, status=2).stderr


@pytest.mark.parametrize(
    ("version", "files", "status", "words"),
    [
        ("10.0.0", "[]", 2, "comes from a later qsyncd, 10.0.0"),
        ("0.1.0", "[]", 2, "is damaged"),
        ("10.0.0", "{}", 0, ""),
    ],
)
def test_a_record_from_a_later_release_is_refused_only_if_unreadable(root, version, files, status, words):
    put(root, "etc/qsyncd/install.json", f'{{"version": "{version}", "files": {files}}}')
    assert words in qsyncd("uninstall", "--root", root, status=status).stderr


def test_odd_paths_are_quoted_for_systemd_or_refused(root):
    qsyncd("install", "--root", root, "--executable", "/opt/100% mine/qsyncd")
    assert 'ExecStart="/opt/100%% mine/qsyncd" run' in (root / UNIT).read_text()
    assert (
        "/usr/local/bin" not in (root / UNIT).read_text() + (root / UNITS / "qsyncd-wait.service").read_text()
    )
    for path in ('/opt/"/qsyncd', "/opt/a\nExecStartPre=b/qsyncd"):
        assert "cannot run" in qsyncd("install", "--root", root, "--executable", path, status=1).stderr


def test_what_the_service_could_not_reach(tmp_path):
    tree = Tree(tmp_path)
    for name in ("opt/good/qsyncd", "opt/private/qsyncd", "home/me/python"):
        path = put(tmp_path, name, "")
        for entry in (path, *path.parents[:2]):
            entry.chmod(0o700 if entry.name == "private" else 0o755)
    (tmp_path / "opt/good/python").symlink_to("/home/me/python")
    assert sandbox.obstacle(tree, Path("/opt/good/qsyncd")) == ""
    assert "may not read /opt/private" in sandbox.obstacle(tree, Path("/opt/private/qsyncd"))
    assert "hides /home" in sandbox.obstacle(tree, Path("/opt/good/python"))


def test_an_interpreter_out_of_reach_is_named(root, monkeypatch):
    monkeypatch.setattr(sandbox, "own_executable", lambda: Path("/bin/sh"))
    monkeypatch.setattr(sys, "executable", "/home/me/.pyenv/python")
    assert "its interpreter, /home/me/.pyenv/python" in qsyncd("install", "--root", root).stderr


def test_paths_that_the_sandbox_bars_are_named(root):
    put(root, CONFIG, '[daemon]\nstate_dir = "/srv/x"\n[[source]]\nkind = "sock"\npath = "/run/gps.sock"\n')
    warnings = qsyncd("install", "--root", root).stderr
    assert "may not write /srv/x" in warnings
    assert "may not write /run/gps.sock" in warnings


NTP = {"address": "192.0.2.1"}
PTP = {"kind": "ptp", "interface": "eth0"}


@pytest.mark.parametrize(
    ("source", "listen", "granted"),
    [
        (NTP | {"source_port": 1024}, "[::]:1024", ""),
        (NTP | {"source_port": 123}, None, "CAP_NET_BIND_SERVICE"),
        (NTP, "[::]:123", "CAP_NET_BIND_SERVICE"),
        (NTP | {"timestamping": "auto"}, None, "CAP_NET_ADMIN char-ptp"),
        (PTP, None, "CAP_NET_BIND_SERVICE"),
        (PTP | {"transport": "l2"}, None, "CAP_NET_RAW AF_PACKET"),
        ({"kind": "phc", "device": "eth0"}, None, "char-ptp"),
        ({"kind": "pps", "device": "/dev/pps0"}, None, "char-pps"),
        ({"kind": "shm", "unit": 0}, None, "IPC=no"),
    ],
)
def test_the_service_is_granted_only_what_it_needs(source, listen, granted):
    config = Config(source=[source], ntp_server=listen and {"listen": listen})
    text = "".join(content.text for content in opening_files(config, Path("/bin/qsyncd")).values())
    assert set(re.findall(r"(?m)^\w+?=?((?<==)(?:CAP_|AF_|char-)\w+|IPC=no)", text)) == {*granted.split()}


@pytest.mark.parametrize("servers", [(), ("192.0.2.1",)])
def test_a_configuration_from_nothing_undoes_refuted_steps(tmp_path_factory, servers):
    empty = tmp_path_factory.mktemp("empty")
    qsyncd("install", "--root", empty, *servers)
    assert tomllib.loads((empty / CONFIG).read_text())["step"] == {"undo": True}


def test_an_import_gains_no_backward_steps(root):
    qsyncd("install", "--root", root)
    assert "undo" not in (root / CONFIG).read_text()


GPS = '[[source]]\nkind = "sock"\npath = "/run/qsyncd/chrony.ttyUSB0.sock"\n'


@pytest.mark.parametrize("group", ["", "dialout"])
def test_a_socket_for_a_group_is_linked_where_an_unprivileged_gpsd_looks(root, group):
    put(root, CONFIG, f'{GPS}group = "{group}"\n')
    qsyncd("install", "--root", root)
    drop_in = (root / f"{UNIT}.d/sock.conf").read_text()
    assert " /run/chrony.ttyUSB0.sock\n" in drop_in
    assert (" /tmp/chrony.ttyUSB0.sock\n" in drop_in) == bool(group)
    assert (root / "etc/tmpfiles.d/qsyncd.conf").exists() == bool(group)


def test_it_warns_until_apparmor_lets_gpsd_reach_the_socket(root):
    put(root, CONFIG, GPS)
    assert "AppArmor" not in qsyncd("install", "--root", root).stderr
    put(root, "etc/apparmor.d/usr.sbin.gpsd", "/usr/sbin/gpsd {\n  /run/chrony.tty*.sock rw,\n}\n")
    rule = qsyncd("install", "--root", root).stderr.partition("add the line `")[2].partition("`")[0]
    put(root, "etc/apparmor.d/local/usr.sbin.gpsd", f"# {rule}\n")
    assert "AppArmor" in qsyncd("install", "--root", root).stderr
    put(root, "etc/apparmor.d/local/usr.sbin.gpsd", f"{rule}\n")
    assert "AppArmor" not in qsyncd("install", "--root", root).stderr
