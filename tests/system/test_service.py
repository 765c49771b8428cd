"""From chrony to qsyncd and back, under a real systemd. The tests share one guest, and run in order."""

import json
import re

import pytest

from tests.nts.authority import issue
from tests.system import debian
from tests.system.cache import cached
from tests.system.chrony import Chronyd
from tests.system.daemon import Daemon, ntp_source
from tests.system.guest import HOST, PTP_CLOCK
from tests.system.installed import AS_NOBODY, CHRONY_CONF, DATABASE, WAIT_DROP_INS, Host
from tests.system.steering import CONFIG, Probe
from tests.system.test_nts import CA, NtsChronyd

pytestmark = pytest.mark.side_by_side

RATE_PPM = 137
SET_NTP = "SYSTEMD_BUS_TIMEOUT=170 timedatectl set-ntp"  # an emulated stop can outlast the usual 25 s


@pytest.fixture(scope="module")
def host(module_namespace, module_boot):
    guest = module_boot(*PTP_CLOCK, timed=False)
    host = Host(guest)
    host.server = Chronyd(module_namespace, rate_ppm=RATE_PPM)
    host.run(f"sed -i 's/^server .*/& minpoll 0 maxpoll 0/' {CHRONY_CONF}")
    guest.write("/etc/systemd/system/database.service", DATABASE)
    host.run("systemctl unmask chrony; systemctl enable --now chrony chrony-wait database")
    host.files_at_first = host.files()
    return host


def test_a_copy_that_the_sandbox_hides_is_refused(host):
    result = host.run("cp /opt/qsyncd/bin/qsyncd /root/; /root/qsyncd install", check=False)
    assert result.returncode == 1
    assert "sandbox hides /root" in result.stderr
    host.assert_chrony_has_the_clock()


def test_a_failed_install_leaves_chrony_running(host):
    host.guest.write(CONFIG, f'[daemon]\ncontrol_socket = "/srv/sock"\n[[source]]\naddress = "{HOST}"\n')
    result = host.run("qsyncd install", check=False)
    host.run("rm -r /etc/qsyncd")
    assert result.returncode == 1
    assert "cannot make the control socket" in result.stderr
    assert "chrony.service is running" in result.stderr
    host.assert_chrony_has_the_clock()


def test_install_takes_over_from_chrony(host):
    print(host.run("umask 077; qsyncd install").stdout)
    assert host.runs("qsyncd")
    assert host.enabled("qsyncd")
    assert not host.runs("chrony")
    assert not host.enabled("chrony")
    assert host.enabled("qsyncd-wait")
    assert host.runs("database")

    host.run("qsyncd wait")
    status = json.loads(host.run(f"{AS_NOBODY} qsyncd status --json").stdout)
    assert [source["name"] for source in status["sources"]] == [HOST]
    assert "NTPSynchronized=yes" in host.run("timedatectl show").stdout
    assert abs(host.probe.error_s()) < 0.05


def test_chronyc_gets_its_answers_from_qsyncd(host):
    _, source, stratum, *_, leap = host.tracking()
    assert (source, stratum, leap) == (HOST, "2", "Normal")
    assert f"^* {HOST}" in host.run("chronyc -n -h ::1 sources").stdout
    host.run("chronyc waitsync 60 0.1 0 1")
    assert host.run("ss -Hulpn 'sport = 323'").stdout.count(f"pid={host.show('MainPID')},") == 2


def test_the_daemon_has_no_privilege_but_the_clock(host):
    status = host.run(f"cat /proc/{host.show('MainPID')}/status").stdout
    assert not re.search(r"Uid:\s+0\s", status)
    assert {int(bits, 16) for bits in re.findall(r"Cap(?:Eff|Prm|Bnd):\s+(\w+)", status)} == {1 << 25}


def test_systemd_finds_the_units_sound_and_confined(host):
    result = host.run("systemd-analyze verify /etc/systemd/system/qsyncd*.{service,path,socket}")
    assert result.stdout + result.stderr == ""
    verdict = host.run("systemd-analyze security qsyncd").stdout.strip().split("\n")[-1]
    print(verdict)
    assert float(re.search(r": (\d+\.\d)", verdict)[1]) <= 2.0


def test_installing_again_disturbs_nothing(host):
    pid = host.show("MainPID")
    assert json.loads(host.run("qsyncd install --json").stdout)["steps"] == []
    assert host.show("MainPID") == pid


def test_doctor_finds_no_problem(host):
    findings = host.findings("--timeout 20")
    assert not [finding for finding in findings if finding["status"] == "problem"]
    good = {finding["check"] for finding in findings if finding["status"] == "ok"}
    assert {"daemon", "rivals", "service", "chronyc", "takeover", "kernel", "reachability", "offset"} <= good
    assert any("database.service has Requires=chronyd.service" in finding["text"] for finding in findings)


def test_the_journal_has_levels_and_is_silent_while_all_is_well(host):
    lines = host.run(f"journalctl -o json _PID={host.show('MainPID')}").stdout.splitlines()
    entries = [json.loads(line) for line in lines]
    assert 0 < len(entries) < 10
    assert not any(entry["MESSAGE"].startswith("<") or " info: " in entry["MESSAGE"] for entry in entries)
    assert entries[0]["MESSAGE"].startswith("qsyncd ")
    before = host.journal()
    host.probe.watch(10)
    assert host.journal() == before


def test_reload_takes_a_good_file_and_refuses_a_bad_one(host):
    pid, drop_in = host.show("MainPID"), "/etc/qsyncd/sources.d/more.toml"
    host.guest.write(drop_in, "[[source]]\nadress = 1\n")
    assert host.run("systemctl reload qsyncd", check=False).returncode != 0
    host.guest.write(drop_in, f'[[source]]\naddress = "{HOST}:1123"\nname = "added"\n')
    host.run("systemctl reload qsyncd")
    host.wait_for(lambda: 'source="added"' in host.metrics(), "the new source")
    host.run(f"rm {drop_in}")
    assert host.show("MainPID") == pid


def test_servers_come_and_go_with_their_lease(host):
    pid, hook = host.show("MainPID"), "/etc/NetworkManager/dispatcher.d/20-qsyncd"
    host.run(f"DHCP4_NTP_SERVERS='127.0.0.7 999.1.1.1' {hook} eth0 up")
    host.wait_for(lambda: 'source="127.0.0.7"' in host.metrics(), "NetworkManager's server")
    host.run(f"{hook} eth0 down")
    host.wait_for(lambda: 'source="127.0.0.7"' not in host.metrics(), "the lease to end")

    network = "/etc/systemd/network/eth0.network"
    host.run(f"echo NTP=127.0.0.8 >> {network}; networkctl reload")
    host.wait_for(lambda: 'source="127.0.0.8"' in host.metrics(), "systemd-networkd's server")
    host.run(f"sed -i /^NTP=/d {network}; networkctl reload")
    host.wait_for(lambda: 'source="127.0.0.8"' not in host.metrics(), "that server to go")
    assert host.show("MainPID") == pid


@pytest.mark.parametrize("signal", ["KILL", "STOP"])
def test_death_in_mid_slew_ends_in_a_restart_and_no_runaway(host, signal):
    host.wait_synchronized()
    pid = host.show("MainPID")
    host.probe.shift(30)  # never stepped back, so it is slewed
    host.wait_for(lambda: host.probe.kernel()["rate_ppm"] < -10_000, "a fast slew")

    between = host.run(
        f"kill -{signal} {pid}\n"
        "until [ $(systemctl show --value -p SubState qsyncd) = auto-restart ]; do sleep 0.2; done\n"
        "python3 -IS /opt/probe.py kernel",
        timeout_s=300,
    )
    assert abs(json.loads(between.stdout)["rate_ppm"]) < 500, host.journal()
    host.wait_synchronized()
    assert host.show("MainPID") not in (pid, "0")
    assert abs(host.probe.error_s()) < 0.05
    assert ("Watchdog timeout" in host.journal()) == (signal == "STOP")
    assert host.tracking()[1] == HOST


def test_set_ntp_controls_it(host):
    host.run(f"{SET_NTP} false")
    host.wait_for(lambda: host.show("ActiveState") == "inactive", "qsyncd to stop")
    assert not host.enabled("qsyncd")
    assert host.run("chronyc -h 127.0.0.1 -m 'retries 0' tracking", check=False).returncode != 0
    assert host.show("ActiveState") == "inactive"
    host.run(f"{SET_NTP} true")
    host.wait_for(lambda: host.runs("qsyncd"), "qsyncd to start")
    assert host.enabled("qsyncd")
    assert not host.runs("chrony")


def test_nothing_that_names_chrony_stops_qsyncd_or_starts_chronyd(host):
    pid = host.show("MainPID")
    for name in ("chrony", "chronyd"):
        assert "refused" in host.run(f"systemctl restart {name}", check=False).stderr
    host.run("systemctl restart database")
    assert host.runs("database")
    assert host.show("MainPID") == pid
    assert not host.run("pgrep -x chronyd", check=False).stdout


def test_doctor_names_a_daemon_that_runs_under_another_name(host):
    host.run("cp /bin/sleep /opt/ntpd; systemd-run --unit=stray /opt/ntpd infinity")
    (competitor, *_) = (finding for finding in host.findings() if finding["check"] == "rivals")
    host.run("systemctl stop stray")
    assert competitor["status"] == "problem"
    assert "systemctl disable --now stray.service" in competitor["cure"]


def test_a_reboot_starts_warm_and_waits_for_the_time_as_it_did_with_chrony(host):
    host.wait_synchronized()
    host.set_wait_limit(600)
    host.run("systemctl stop qsyncd")
    learned_ppm = json.loads(host.run("cat /var/lib/qsyncd/state.json").stdout)["rate_ppm"]
    assert learned_ppm == pytest.approx(RATE_PPM, abs=60)
    # With its server out of reach, only the saved state can tell the daemon the rate.
    host.run(f"sed -i 's/{HOST}/{HOST}:1123/' {CONFIG}")
    host.guest.reboot()
    host.wait_for(lambda: host.runs("qsyncd"), "qsyncd to start")
    assert host.probe.kernel()["rate_ppm"] == pytest.approx(learned_ppm, abs=1)
    assert not host.runs("chrony")
    assert not host.runs("time-sync.target")
    assert not host.runs("database")

    host.run(f"sed -i 's/:1123//' {CONFIG}; systemctl reload qsyncd")
    host.wait_for(lambda: host.runs("time-sync.target"), "time-sync.target")
    assert host.runs("qsyncd-wait")
    host.wait_for(lambda: host.runs("database"), "the unit that waited for chrony-wait")


def test_any_user_can_read_the_history_from_before_the_reboot(host):
    whole = json.loads(host.run(f"{AS_NOBODY} qsyncd history --since 1d --json").stdout)
    booted_s = int(host.run("awk '/^btime/ {print $2}' /proc/stat").stdout)
    assert whole["clock"][0]["time_seconds"] < booted_s < whole["clock"][-1]["time_seconds"]
    assert (whole["live"], whole["problems"]) == (True, [])


def test_the_wait_gives_up(host):
    host.set_wait_limit(2)
    host.run("systemctl stop qsyncd qsyncd-wait time-sync.target; systemctl daemon-reload")
    assert host.run("systemctl start qsyncd-wait", check=False).returncode != 0
    host.run(f"rm {WAIT_DROP_INS}/limit.conf")
    host.wait_for(lambda: host.runs("time-sync.target"), "the boot to go on")


def test_another_copy_with_an_odd_path_opens_the_sandbox_for_new_settings(host):
    host.run(f"printf '[clockbound]\\npath = \"/var/run/clockbound/shm0\"\\n' >> {CONFIG}")
    host.guest.write(
        "/etc/qsyncd/sources.d/local.toml",
        '[[source]]\nkind = "phc"\ndevice = "/dev/ptp0"\ntimescale = "utc"\nmonitor_only = true\n'
        '[[source]]\nkind = "ptp"\ninterface = "eth0"\n'
        '[[source]]\nkind = "sock"\npath = "/run/qsyncd/chrony.ttyS1.sock"\ngroup = "dialout"\n'
        '[[source]]\nkind = "shm"\nunit = 0\n',
    )
    host.run("install -D /opt/qsyncd/bin/qsyncd '/opt/100% $odd/qsyncd'; '/opt/100% $odd/qsyncd' install")
    assert "/opt/100% $odd/qsyncd" in host.run(f"cat /proc/{host.show('MainPID')}/cmdline").stdout
    host.wait_for(lambda: 'qsyncd_source_offset_seconds{source="/dev/ptp0"}' in host.metrics(), "a reading")
    assert ":319 " in host.run("ss -uan").stdout
    assert host.run("stat -L -c %F:%G /run/chrony.ttyS1.sock").stdout == "socket:dialout\n"
    last_readers, pid = "awk '{print $6}' /proc/sysvipc/shm", host.show("MainPID")
    host.wait_for(lambda: pid in host.run(last_readers).stdout.split(), "the daemon to read the segment")
    now = f"{AS_NOBODY} /opt/qsyncd/bin/python -c 'import qsyncd; print(qsyncd.now().good)'"
    host.wait_for(lambda: host.run(now).stdout == "True\n", "the bound to be published")


def test_nts_works_inside_the_sandbox(host, module_namespace):
    NtsChronyd(module_namespace, issue(CA, HOST))
    host.guest.write("/etc/qsyncd/ca.pem", CA.pem)
    host.guest.write(
        "/etc/qsyncd/sources.d/local.toml",
        f'[[source]]\nkind = "nts"\nname = "nts"\naddress = "{HOST}"\nca_file = "/etc/qsyncd/ca.pem"\n'
        "minpoll = 0\nmaxpoll = 0\n",
    )
    host.run("systemctl reload qsyncd")
    # The first server has been gaining on this one for minutes, so the new time is a lone source's jump.
    host.wait_for(lambda: 'qsyncd_source_offset_seconds{source="nts"}' in host.metrics(), "an NTS sample")
    host.run("qsyncd step")
    selected = 'qsyncd_source_state{source="nts",state="selected"} 1'
    host.wait_for(lambda: selected in host.metrics(), "the NTS source to be selected")
    assert host.run("stat -c %a:%U /var/lib/qsyncd/nts-*.json").stdout == "600:qsyncd\n"


def test_uninstall_gives_chrony_back(host):
    print(host.run("qsyncd uninstall").stdout)
    host.assert_chrony_has_the_clock()
    assert host.run(f"test -s {CONFIG}", check=False).returncode == 0
    host.run("chronyc waitsync 120 0.1 0 1")


def test_uninstall_fails_if_chrony_does_not_come_back(host):
    host.run(f"qsyncd install; echo nonsense >> {CHRONY_CONF}")
    result = host.run("qsyncd uninstall", check=False)
    assert result.returncode == 1
    assert "NO TIME DAEMON" in result.stderr
    assert host.files() == host.files_at_first


def test_timesyncd_follows_a_qsyncd_server(host, module_namespace):
    """The guest has no time daemon now. timesyncd is only unpacked, as installing it would remove chrony."""
    host.server.stop()  # timesyncd asks at port 123 alone
    reference = Chronyd(module_namespace, port=2123)
    serving = '[ntp_server]\nallow = ["10.0.2.15"]\n'
    Daemon(module_namespace, serving + ntp_source(f"127.0.0.1:{reference.port}")).wait_synchronized()
    folder = cached("timesyncd", debian.release(), lambda to: debian.download("systemd-timesyncd", to, None))
    host.guest.write("/run/timesyncd.deb", next(folder.glob("*.deb")).read_bytes())
    host.guest.write("/etc/systemd/timesyncd.conf.d/test.conf", f"[Time]\nNTP={HOST}\nFallbackNTP=\n")
    probe = Probe(host.guest, reference.port)
    probe.shift(-30)
    host.run(
        "dpkg-deb --fsys-tarfile /run/timesyncd.deb | tar -x --keep-directory-symlink -C /\n"
        "systemd-sysusers; systemctl unmask systemd-timesyncd; systemctl start systemd-timesyncd"
    )
    host.wait_for(lambda: abs(probe.error_s()) < 0.1, "timesyncd to set the clock")
    assert f"Contacted time server {HOST}:123" in host.run("journalctl -u systemd-timesyncd").stdout
