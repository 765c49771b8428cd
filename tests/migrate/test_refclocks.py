"""GPS receivers as their owners configure them, and whether the result keeps time."""

import pytest

from tests.migrate.results import lost, warned
from tests.sim.runs import Run

NMEA = {"kind": "shm", "unit": 0}
PPS = {"kind": "pps", "device": "/dev/pps0"}
STEPS = "makestep 1 3\nrtcsync\n"


def needless(result):
    return all(entry["reason"].startswith("not needed") for entry in result["not_carried_over"])


@pytest.mark.parametrize(
    "lines",
    [
        "refclock PPS /dev/pps0 lock NMEA\nrefclock SHM 0 offset 0.5 delay 0.2 refid NMEA noselect",
        "refclock SHM 0 refid GPS precision 1e-3 poll 0 filter 3\n"
        "refclock PPS /dev/pps0 refid PPS lock GPS poll 3 dpoll -2 precision 1e-9 maxlockage 4 prefer",
        "refclock SHM 0 noselect stratum 2\nrefclock PPS /dev/pps0 lock SHM0",
        "refclock SHM 0 delay 0.5 refid NMEA\nrefclock SHM 1 precision 1e-7 refid PPS",
        "refclock SHM 0 refid NMEA noselect\nrefclock SHM 1 pps lock NMEA",
    ],
)
def test_a_raspberry_pi_imports_whole_and_keeps_time(imported, lines):
    result = imported(STEPS + lines)
    assert needless(result)
    assert not result["warnings"]
    receiver = [NMEA | {"offset_seconds": -0.14, "noise_seconds": 0.01}, PPS, {"kind": "shm", "unit": 1}]
    run = Run(
        duration_seconds=25, server=receiver, oscillator={"offset_seconds": -9.3}, **result["config"]
    ).run()
    assert run.snapshot().state == "synchronized"
    assert abs(run.row().error_s) < 20e-6


@pytest.mark.parametrize(
    ("line", "source"),
    [
        (
            "PPS /dev/pps0:clear rate 5 offset 1e-5 delay 0.002 refid TP",
            PPS
            | {"edge": "clear", "rate": 5, "offset_seconds": 1e-5, "accuracy_seconds": 0.001, "name": "TP"},
        ),
        ("pps /dev/pps0 precision 1e-7", PPS),
        ("SHM 0 delay 0.2 precision 0.1 noselect", NMEA | {"accuracy_seconds": 0.2, "monitor_only": True}),
        ("SHM 2:perm=0644 precision 1e-9", {"kind": "shm", "unit": 2, "accuracy_seconds": 1e-6}),
        ("SHM 1:perm=0666", {"kind": "shm", "unit": 1, "any_writer": True}),
        ("SOCK /run/a.sock pps", {"kind": "sock", "path": "/run/qsyncd/a.sock", "pulse": True}),
    ],
)
def test_the_options_of_chrony(imported, line, source):
    assert imported(f"{STEPS}refclock {line}")["config"]["source"] == [source]


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("PPS /dev/pps0 lock GPS", "no other reference clock here has that refid"),
        ("PPS /dev/pps0 width 0.1", "both edges"),
        ("PPS /dev/pps0 rate 50", "rate"),
        ("SHM 0 tai", "a source of time is lost"),
        ("SHM 0:perm=9", "not an octal mode"),
        ("SHM first", "not a number"),
        ("SHM 1:perm=666", "lets any user set the time"),
        ("SHM 2", "taken for serial time"),
    ],
)
def test_what_changes_is_a_warning(imported, line, warning):
    assert warned(imported(f"{STEPS}server a.example\nrefclock {line}"), warning)


@pytest.mark.parametrize(
    "lines",
    [
        "fudge 127.127.22.0 refid PPS flag2 1\nserver 127.127.22.0 minpoll 4 maxpoll 4\n"
        "fudge 127.127.22.0 flag3 1 flag1 0 time1 0.000\n"
        "server 127.127.28.0 minpoll 4 prefer\nfudge 127.127.28.0 time1 +0.15 refid GPS stratum 3 flag4 1\n"
        "fudge 127.127.28.7 refid NONE\nfudge 127.127.1.0 stratum 10",
        "refclock pps refid PPS minpoll 0 flag2 1 flag3 1\nrefclock shm unit 0 refid GPS time1 0.15 prefer",
    ],
)
def test_ntpd_follows_the_pulses_and_not_the_preferred_source_that_numbers_them(imported, lines):
    result = imported(f"restrict default ignore\n{lines}", "etc/ntp.conf")
    assert result["config"]["source"] == [
        PPS | {"edge": "clear", "name": "PPS", "prefer": True},
        NMEA | {"prefer": True, "offset_seconds": 0.15, "name": "GPS"},
    ]
    assert all(
        entry["reason"].startswith("not needed")
        for entry in result["not_carried_over"]
        if not entry["directive"].startswith("restrict")
    )


@pytest.mark.parametrize(
    ("line", "source"),
    [
        ("server 127.127.22.1 noselect", {"kind": "pps", "device": "/dev/pps1", "monitor_only": True}),
        ("refclock pps ppspath /dev/gpspps0", {"kind": "pps", "device": "/dev/gpspps0"}),
        ("server 127.127.28.3", {"kind": "shm", "unit": 3, "any_writer": True}),
        ("server 127.127.28.3 mode 1", {"kind": "shm", "unit": 3}),
    ],
)
def test_the_options_of_ntpd(imported, line, source):
    assert imported(f"tinker step 0\n{line}", "etc/ntp.conf")["config"]["source"] == [source]


def test_a_bad_fudge_or_another_driver_loses_only_that_clock(imported):
    lines = "server 127.127.28.0\nfudge 127.127.28.0 time1 late\nrefclock nmea unit 0\nserver 127.127.22.0"
    result = imported(lines, "etc/ntp.conf")
    assert result["config"]["source"] == [PPS]
    assert lost(result) == ["refclock nmea unit 0", "server 127.127.28.0"]
    assert warned(result, "do not say which second")
