"""The reference ntpd, NTPsec and OpenNTPD."""

import pytest

from tests.migrate.results import addresses, lost, polls, steps, uses_dhcp, warned

NEVER = "never"
CLIENT = "server a.example\nrestrict default noserve\n"
UNIT = "usr/lib/systemd/system/ntpd.service"
OVERRIDE = "etc/systemd/system/ntpd.service.d/override.conf"


def test_ntpd(imported):
    result = imported(
        "server -4 a.example prefer\nserver b.example:1234 nts\nnts ca /etc/ca\nserver 127.127.1.0\n"
        'server 127.127.20.0\ntos minsane 2 maxclock 9\ntinker step 0\nincludefile "more.conf"\n',
        **{"etc/more.conf": "pool c.example", "etc/ntp.d/x.conf": "peer d.example"},
    )
    assert result["format"] == "ntpd"
    assert addresses(result) == ["a.example", "b.example:1234", "c.example", "d.example"]
    assert result["config"]["source"][1]["ca_file"] == "/etc/ca"
    assert result["config"]["selection"] == {"min_sources": 2, "max_distance_seconds": 1.5, "trust": "equal"}
    assert steps(result) == (NEVER, NEVER, NEVER)
    assert lost(result) == [
        "server ... -4",
        "server 127.127.20.0",
    ]
    assert warned(result, "d.example was a peer")


def test_its_defaults(imported):
    result = imported(CLIENT)
    assert (steps(result), result["config"]["step"]["max_change_seconds"]) == ((0.128, 0.128, 0.128), 1000)
    assert result["config"]["servo"] == {"max_slew_ppm": 500}
    assert result["config"]["selection"] == {"max_distance_seconds": 1.5}
    assert result["config"]["clock"] == {"leap_file": ""}
    assert warned(result, "even at start-up unless it had -g")
    assert warned(result, "source_port = 123")
    assert warned(imported(CLIENT + "interface listen eth1"), "on the interfaces that it listened on")


@pytest.mark.parametrize(
    ("options", "line", "expected", "leap"),
    [
        ("-g", "", (0.128, 0.128, 0.128), None),
        ("-gx", "", (600, 600, 600), "slew"),
        ("-u x:x --panicgate --slew", "", (600, 600, 600), "slew"),
        ("-g -x", "tinker step 0.5", (0.5, 0.5, 0.5), None),
        ("-g -G", "tinker step 0", (0.001, NEVER, NEVER), "slew"),
        ("-g", "tinker stepback 0", (0.128, 0.128, NEVER), "slew"),
    ],
)
def test_steps_follow_its_options_and_then_its_file(imported, options, line, expected, leap):
    result = imported(CLIENT + line, **{"etc/default/ntp": f"#NTPD_OPTS=-x\nNTPD_OPTS='{options}' # ours"})
    assert (steps(result), result["config"]["clock"].get("leap")) == (expected, leap)
    assert not warned(result, "exited")
    assert warned(result, "in both directions") == ("stepback" in line)


@pytest.mark.parametrize(
    ("name", "files", "slews"),
    [
        ("etc/ntp.conf", {"etc/sysconfig/ntpd": 'OPTIONS=-x\nexport OPTIONS="${OPTIONS} -g"'}, True),
        (
            "etc/ntp.conf",
            {UNIT: "ExecStart=/usr/sbin/ntpd $OPTIONS", "etc/sysconfig/ntpd": "OPTIONS=-x"},
            True,
        ),
        ("etc/ntp.conf", {UNIT: "ExecStart=/usr/sbin/ntpd -g", "etc/sysconfig/ntpd": "OPTIONS=-x"}, False),
        (
            "etc/ntp.conf",
            {UNIT: "ExecStart=/bin/ntpd", OVERRIDE: "ExecStart=\nExecStart=/bin/ntpd \\\n-x"},
            True,
        ),
        ("etc/ntpsec/ntp.conf", {"etc/default/ntpsec": "NTPD_OPTS=-x"}, True),
        ("etc/ntpsec/ntp.conf", {"etc/default/ntp": "NTPD_OPTS=-x"}, False),
        ("home/copy/ntp.conf", {"etc/default/ntp": "NTPD_OPTS=-x"}, False),
        ("etc/ntp.conf", {"etc/default/ntp": "NTPD_OPTS=-x\n" + 'A="x$A$A"\n' * 200}, True),
    ],
)
def test_only_the_options_in_force_count(imported, name, files, slews):
    assert steps(imported(CLIENT, name, **files))[0] == (600 if slews else 0.128)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("etc/ntp.conf", "maxpoll 4", (4, 4)),
        ("etc/ntp.conf", "minpoll 12", (10, 10)),
        ("etc/ntp.conf", "minpoll 1", (3, 10)),
        ("etc/ntpsec/ntp.conf", "minpoll 1", (1, 10)),
    ],
)
def test_polling_limits_are_mended_as_ntpd_mends_them(imported, name, options, expected):
    assert polls(imported(f"server a.example {options}", name)) == [expected]


@pytest.mark.parametrize(
    ("pools", "line", "sizes"),
    [
        (1, "", [9]),
        (4, "tos maxclock 11", [2, 2, 2, 1]),
        (2, "tos maxclock 3", [2, 1]),
        (1, "tos maxclock 99", [16]),
    ],
)
def test_pools_share_maxclock(imported, pools, line, sizes):
    result = imported("".join(f"pool p{n}.example\n" for n in range(pools)) + line, "etc/ntp.conf")
    assert [source["servers"] for source in result["config"]["source"]] == sizes


def test_its_limits(imported):
    config = imported(f"{CLIENT}tos maxdist 30 ceiling 5\ntinker dispersion 50\ndisable monitor ntp")[
        "config"
    ]
    assert config["selection"] == {"max_distance_seconds": 16}
    assert config["source"][0]["max_stratum"] == 4
    assert (config["clock"]["tolerance_ppm"], config["clock"]["backend"]) == (50, "monitor")


@pytest.mark.parametrize(("default", "follows"), [("", True), ('IGNORE_DHCP="yes"', False)])
def test_debians_dhcp_servers_need_no_majority_of_three(imported, default, follows):
    files = {
        "etc/default/ntpsec": default,
        "run/ntpsec/ntp.conf.dhcp": "server 192.0.2.1 iburst\ndriftfile /d",
    }
    result = imported("pool a.example\ntos minsane 3", "etc/ntpsec/ntp.conf", **files)
    assert uses_dhcp(result) == warned(result, "only DHCP's servers (192.0.2.1)") == follows
    assert result["config"]["selection"]["min_sources"] == (1 if follows else 3)


@pytest.mark.parametrize(
    ("line", "options", "startup", "warning"),
    [
        ("", "", NEVER, ""),
        ("", "-s", 0.001, ""),
        ("server b.example trusted", "", 60, "only forward"),
        ('constraint from "b.example"', "-s", 0.001, "does not check NTP against HTTPS"),
    ],
)
def test_openntpd_steps_at_boot_or_never(imported, line, options, startup, warning):
    result = imported(f"servers a.example\n{line}", **{"etc/default/openntpd": f'DAEMON_OPTS="{options}"'})
    assert (result["format"], steps(result)) == ("openntpd", (startup, NEVER, NEVER))
    assert (result["config"]["servo"], result["config"]["clock"]["leap"]) == ({"max_slew_ppm": 500}, "slew")
    assert [warning in text for text in result["warnings"]] == [True] * bool(warning)
