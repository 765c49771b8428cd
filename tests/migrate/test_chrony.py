import pytest

from qsyncd.host.inherit import first_config
from qsyncd.host.tree import Tree
from tests.host.commands import put
from tests.migrate.results import CHRONY, addresses, lost, polls, steps, uses_dhcp, warned

NEVER = "never"
USUAL = "server a.example\nmakestep 1 3\n"


def test_chrony(imported):
    result = imported(CHRONY)
    assert result["config"] == {
        "step": {"startup_seconds": 0.2, "forward_seconds": 0.2, "backward_seconds": 0.2},
        "selection": {"min_sources": 2},
        "servo": {"max_slew_ppm": 83_333.333},
        "clock": {"leap_file": ""},
        "chronyc": {"listen": ["127.0.0.1:323", "[::1]:323"]},
        "source": [
            {"kind": "ntp", "address": "a.example", "minpoll": 4, "maxpoll": 8, "prefer": True},
            {
                "kind": "ntp",
                "address": "[2001:db8::1]:1123",
                "interleaved": "always",
                "monitor_only": True,
                "offset_seconds": -0.00005,
            },
            {"kind": "pool", "address": "b.example", "servers": 3},
        ],
    }
    (entry,) = result["not_carried_over"]
    assert (entry["file"], entry["line"]) == ("/etc/old.conf", 7)
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("lines", "listen", "warning"),
    [
        ("cmdport 1323\nbindcmdaddress 127.0.0.2", ["127.0.0.2:1323", "[::1]:1323"], ""),
        ("cmdallow 192.0.2.0/24", ["127.0.0.1:323", "[::1]:323"], ""),
        ("bindcmdaddress 0.0.0.0\ncmdallow", ["127.0.0.1:323", "[::1]:323"], "other hosts could monitor"),
        ("bindcmdaddress 192.0.2.1\ncmdallow all", ["[::1]:323"], "other hosts could monitor"),
        ("cmdport 0\nbindcmdaddress ::\ncmdallow", None, "chronyc will not work"),
    ],
)
def test_chronyc_is_answered_where_chronyd_answered_it_on_loopback(imported, lines, listen, warning):
    result = imported(f"{CHRONY}{lines}")
    assert result["config"].get("chronyc", {}).get("listen") == listen
    assert [warning in text for text in result["warnings"]] == [True] * bool(warning)


def test_chrony_nts(imported):
    result = imported(
        "server a.example nts ntsport 1234 port 99\nserver b.example nts certset 1\nserver c.example\n"
        "ntstrustedcerts 1 /etc/ca.pem\nnocerttimecheck 1\nntsrefresh 3600\n"
    )
    shared = {"kind": "nts", "provisional_check": True, "refresh_seconds": 3600}
    assert result["config"]["source"] == [
        shared | {"address": "a.example:1234"},
        shared | {"address": "b.example", "ca_file": "/etc/ca.pem"},
        {"kind": "ntp", "address": "c.example"},
    ]
    assert lost(result) == ["server ... port 99"]


def test_chrony_reference_clocks(imported):
    result = imported(
        "refclock PHC /dev/ptp0:nocrossts dpoll -2 tai delay 0.002 refid NIC\nrefclock PHC /dev/ptp_kvm\n"
        "refclock SOCK /var/run/chrony.ttyS0.sock offset 0.1\nrefclock RTC 0\nrefclock PHC /dev/ptp1:extpps\n"
    )
    assert result["config"]["source"] == [
        {"kind": "phc", "device": "/dev/ptp0", "timescale": "tai", "poll": -2}
        | {"accuracy_seconds": 0.001, "name": "NIC"},
        {"kind": "phc", "device": "/dev/ptp_kvm", "timescale": "utc"},
        {"kind": "sock", "path": "/run/qsyncd/chrony.ttyS0.sock", "offset_seconds": 0.1},
    ]
    assert lost(result) == ["refclock ... nocrossts", "refclock RTC 0", "refclock PHC /dev/ptp1:extpps"]
    assert warned(result, "is lost: refclock RTC 0")


def test_chrony_includes_in_their_order(imported):
    result = imported(
        "include /etc/inc/*.conf\nconfdir /etc/first /etc/second\nsourcedir /etc/s\ninclude /etc/gone.conf\n"
        "sourcedir /run/chrony-dhcp\n",
        **{
            "etc/inc/a.conf": "server one.example",
            "etc/second/1.conf": "server two.example",
            "etc/first/2.conf": "server three.example",
            "etc/second/2.conf": "server overridden.example",
            "etc/first/README": "server ignored.example",
            "etc/s/x.sources": "server four.example",
            "run/chrony-dhcp/eth0.sources": "server leased.example",
        },
    )
    assert addresses(result) == ["one.example", "two.example", "three.example", "four.example"]
    assert result["config"]["daemon"] == {"source_dirs": ["sources.d", "/run/qsyncd-dhcp"]}
    assert warned(result, "/etc/gone.conf")


def test_the_acquisition_port_goes_to_every_server_whatever_the_order(imported):
    result = imported(
        "server a.example\nacquisitionport 123\nacquisitionport 99999\npool b.example\n"
        "server c.example nts\nrefclock PHC /dev/ptp0\n"
    )
    assert [source.get("source_port") for source in result["config"]["source"]] == [123, 123, 123, None]
    assert lost(result) == ["acquisitionport 99999"]


@pytest.mark.parametrize(
    ("lines", "expected", "warns"),
    [
        ("rtcsync", (NEVER, NEVER, NEVER), False),
        ("makestep 1 3", (1, NEVER, NEVER), False),
        ("makestep 1 -1\nmakestep 1 0", (NEVER, NEVER, NEVER), False),
        ("makestep 0 -1", (0.001, 0.001, 0.001), False),
        ("makestep 1 100", (1, NEVER, NEVER), True),
        ("makestep 1 1000000", (1, 1, 1), True),
        ("initstepslew 30", (30, NEVER, NEVER), False),
        ("initstepslew 30 b.example\nmakestep 100 3", (30, NEVER, NEVER), True),
    ],
)
def test_it_steps_only_when_chrony_did(imported, lines, expected, warns):
    result = imported(f"server a.example\n{lines}")
    assert (steps(result), bool(result["warnings"])) == (expected, warns)


@pytest.mark.parametrize(
    ("options", "expected"),
    [("maxpoll 4", (6, 6)), ("minpoll 12", (12, 12)), ("minpoll -9", (6, 10)), ("minpoll -7", (-6, 10))],
)
def test_polling_limits_are_mended_as_chrony_mends_them(imported, options, expected):
    assert polls(imported(f"server a.example {options}\nrtcsync")) == [expected]


def test_limits_on_replies_are_kept(imported):
    result = imported(f"maxstratum 3\n{USUAL}pool b.example maxdelay 0.03")
    assert result["config"]["source"] == [
        {"kind": "ntp", "address": "a.example", "max_stratum": 3},
        {"kind": "pool", "address": "b.example", "max_delay_seconds": 0.03, "max_stratum": 3},
    ]
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("line", "table", "key", "value", "warns"),
    [
        ("maxdistance 1000000", "selection", "max_distance_seconds", 16, True),
        ("maxslewrate 100", "servo", "max_slew_ppm", 200, True),
        ("maxslewrate 500000", "servo", "max_slew_ppm", 100_000, False),
        ("leapsecmode ignore", "clock", "leap", "slew", False),
        ("leapsectz right/UTC", "clock", "leap_file", "/usr/share/zoneinfo/leap-seconds.list", False),
    ],
)
def test_a_setting_becomes_the_nearest_that_qsyncd_has(imported, line, table, key, value, warns):
    result = imported(USUAL + line)
    assert (result["config"][table][key], bool(result["warnings"])) == (value, warns)


@pytest.mark.parametrize(
    "line",
    [
        *("maxjitter 0.1", "minstratum 2", "bindacqdevice eth1", "rtcfile /rtc"),
        *("mailonchange root 1", "maxchange 100", "minsources many", "maxchnage 100 1 2"),
        *("refclock PHC /dev/ptp0 local", "refclock PPS /dev/pps0 local"),
        *(
            f"server b.example {option}"
            for option in ("trust", "require", "maxdelayratio 2", "ipv4", "offline")
        ),
    ],
)
def test_a_safeguard_that_is_lost_is_a_warning(imported, line):
    (warning,) = imported(USUAL + line)["warnings"]
    assert line.removeprefix("server b.example ") in warning


@pytest.mark.parametrize(
    ("lines", "latencies", "warning"),
    [
        ("hwtimestamp * minpoll -2 rxfilter all", {}, ""),
        ("hwtimestamp eth0 rxcomp 645e-9 txcomp 1e-7", {"ingress": 645e-9, "egress": 1e-7}, ""),
        ("hwtimestamp eth0 rxcomp 645e-9\nhwtimestamp eth1", {}, "the cards differ"),
        ("hwtimestamp eth0 rxfilter ptp", {}, "from software"),
        ("hwtimestamp *\nallow 192.0.2.0/24", {}, "qsyncd's server gives the kernel's"),
    ],
)
def test_hardware_timestamps_go_to_every_server(imported, lines, latencies, warning):
    result = imported(f"{lines}\n{USUAL}server b.example nts\nrefclock PHC /dev/ptp0")
    *servers, clock = result["config"]["source"]
    keys = {"timestamping": "auto"} | {f"{way}_latency_seconds": s for way, s in latencies.items()}
    assert [{k: s[k] for k in s.keys() - {"kind", "address"}} for s in servers] == [keys, keys]
    assert "timestamping" not in clock
    assert [warning in text for text in result["warnings"]] == [True] * bool(warning)


def test_losses_of_one_kind_share_a_warning(imported):
    result = imported(
        USUAL + "".join(f"server s{n}.example autokey trust\nrefclock RTC {n}\n" for n in range(9))
    )
    assert len(result["warnings"]) == 3
    assert warned(result, "refclock RTC 4 and 4 more")


@pytest.mark.parametrize(
    ("mode", "option", "selectable"),
    [
        ("require", "", []),
        ("require", "key 1", ["b.example"]),
        ("prefer", "nts", ["b.example"]),
        ("prefer", "nts noselect", ["a.example"]),
        ("mix", "nts", ["a.example", "b.example"]),
    ],
)
def test_plain_servers_stay_unselectable(imported, mode, option, selectable):
    result = imported(
        f"{USUAL}authselectmode {mode}\nserver b.example {option}\nsourcedir /run/chrony-dhcp\nkeyfile /k"
    )
    assert [s["address"] for s in result["config"]["source"] if not s.get("monitor_only")] == selectable
    assert uses_dhcp(result) == ("a.example" in selectable)


def test_a_folder_under_run_is_not_frozen(tmp_path):
    """Amazon Linux links its default servers there, and writes DHCP's."""
    put(tmp_path, "etc/chrony.conf", "sourcedir /run/chrony.d\nmakestep 1 3")
    put(tmp_path, "run/chrony.d/eth0.sources", "server 192.0.2.1 iburst\nserver secure.example nts")
    put(tmp_path, "usr/share/local.sources", "server 192.0.2.123 prefer")
    (tmp_path / "run/chrony.d/local.sources").symlink_to("/usr/share/local.sources")
    draft = first_config(Tree(tmp_path), {}, ())
    assert (list(draft.sources), draft.leased) == (["secure.example", "192.0.2.123"], ["192.0.2.1"])
    assert "/run/qsyncd-dhcp" in draft.config().daemon.source_dirs
    (warning,) = draft.warnings
    assert "add 192.0.2.1 as [[source]] unless DHCP gave" in warning


def test_other_files_under_run_are_said_to_be_frozen(imported):
    result = imported("confdir /run/chrony.d", **{"run/chrony.d/a.conf": USUAL})
    assert addresses(result) == ["a.example"]
    assert warned(result, "/run/chrony.d/a.conf is written anew at each boot")


def test_dhcp_stays_off_where_it_was_turned_off(imported):
    assert not uses_dhcp(
        imported(f"{USUAL}sourcedir /run/chrony-dhcp", **{"etc/sysconfig/network": "PEERNTP=no"})
    )


def test_a_chronyd_that_only_watched_gives_a_qsyncd_that_only_watches(imported):
    result = imported(USUAL, **{"etc/default/chrony": 'DAEMON_OPTS="-F 1 -x"'})
    assert result["config"]["clock"]["backend"] == "monitor"
    assert result["config"]["daemon"]["control_socket"] == "/run/qsyncd/control.sock"
    assert warned(result, "-x in /etc/default/chrony")


@pytest.mark.parametrize(
    ("options", "startup", "warning"),
    [
        ("-F 2 -u x", 1, ""),
        ("-rR", NEVER, ""),
        ("-R -s", NEVER, "last saved time"),
        ("-4", 1, "both IPv4 and IPv6"),
        ("-f /etc/other.conf", 1, "to read /etc/other.conf"),
        ("'server b.example'", 1, "ignored this file"),
    ],
)
def test_chronyds_options(imported, options, startup, warning):
    result = imported(USUAL, **{"etc/sysconfig/chronyd": f'OPTIONS="{options}"'})
    assert steps(result)[0] == startup
    assert [warning in text for text in result["warnings"]] == [True] * bool(warning)


def test_install_takes_the_file_that_chronyd_was_told_to_read(tmp_path):
    put(tmp_path, "etc/chrony/chrony.conf", USUAL)
    put(tmp_path, "etc/default/chrony", "DAEMON_OPTS=-f/opt/mine.conf")
    put(tmp_path, "opt/mine.conf", "server mine.example")
    draft = first_config(Tree(tmp_path), {}, ())
    assert (draft.origin, list(draft.sources)) == ("/opt/mine.conf", ["mine.example"])


@pytest.mark.parametrize(
    ("rest", "accuracy_s"),
    [
        ("a.sock precision 0.25", 0.25),
        ("a.sock precision 0.25 delay 1", 0.75),
        ("a.sock precision 1e-9", None),
    ],
)
def test_a_coarse_reference_clock_stays_coarse(imported, rest, accuracy_s):
    (source,) = imported(f"refclock SOCK /run/{rest}\nrtcsync")["config"]["source"]
    assert source.get("accuracy_seconds") == accuracy_s
