import pytest

from tests.migrate.results import lost, polls, steps, warned

POOL = '[[source]]\nmode = "pool"\naddress = "a.example"\n'


def test_ntpd_rs(imported):
    result = imported(
        '[[source]]\nmode = "pool"\naddress = "a.example"\ncount = 3\n[[source]]\nmode = "csptp"\n'
        '[[server]]\nlisten = "[::]:123"\n[synchronization]\nminimum-agreeing-sources = 2\nother = 1\n'
    )
    assert result["config"]["selection"] == {"min_sources": 2}
    assert result["config"]["source"] == [
        {"kind": "pool", "address": "a.example", "minpoll": 4, "servers": 3}
    ]
    assert len(lost(result)) == 2
    assert result["config"]["ntp_server"]["allow"] == ["all"]


def test_its_pulse(imported):
    result = imported(f'{POOL}[[source]]\nmode = "pps"\npath = "/dev/pps0"\nperiod = 0.5\nprecision = 1e-7')
    assert result["config"]["source"][1] == {"kind": "pps", "device": "/dev/pps0", "rate": 2}


def test_its_defaults(imported):
    result = imported(POOL)
    assert result["config"]["selection"] == {"min_sources": 3}
    assert (steps(result), result["config"]["step"]["max_change_seconds"]) == ((0.01, 0.01, 0.01), 1000)
    assert (polls(result), result["config"]["servo"]) == ([(4, 10)], {"max_slew_ppm": 200})
    (warning,) = result["warnings"]
    assert "refused to step back by over 86400 s" in warning


def test_too_few_sources_for_its_default_are_a_warning(imported):
    assert warned(imported(POOL.replace("pool", "server")), "min_sources is 3, but only 1")


@pytest.mark.parametrize(
    ("value", "limit_s", "warns"),
    [
        ("1800", 1800, False),
        ('"inf"', None, False),
        ('{ forward = "inf", backward = 5 }', 5, True),
        ("[]", 1000, True),
    ],
)
def test_its_panic_threshold(imported, value, limit_s, warns):
    result = imported(
        f'{POOL}[synchronization]\nstartup-step-panic-threshold = "inf"\n'
        f"single-step-panic-threshold = {value}"
    )
    assert (result["config"]["step"].get("max_change_seconds"), bool(result["warnings"])) == (limit_s, warns)


def test_its_other_settings(imported):
    result = imported(
        "[source-defaults]\npoll-interval-limits = { min = 7, max = 9 }\n"
        f'{POOL}ignore = ["192.0.2.1"]\n[[source]]\nmode = "nts"\naddress = "b.example"\n'
        'poll-interval-limits.max = 12\ncertificate-authority = "/ca.pem"\n'
        '[[source]]\nmode = "sock"\npath = "/run/chrony.ttyS0.sock"\nprecision = 1e-3\n'
        "[synchronization]\naccumulated-step-panic-threshold = 60\nalgorithm.step-threshold = 5\n"
    )
    assert polls(result)[:2] == [(7, 9), (7, 12)]
    assert result["config"]["source"][2] == {"kind": "sock", "path": "/run/qsyncd/chrony.ttyS0.sock"}
    assert (steps(result), result["config"]["selection"]["trust"]) == ((5, 5, 5), "equal")
    assert all(warned(result, words) for words in ("accumulated-step", "source ... ignore", "/ca.pem alone"))
