"""Pulses through the whole engine, numbered by NTP, by serial time that votes, and by a lock."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.config.model import Config
from qsyncd.measurement import SECOND_NS
from qsyncd.sources.pulses import Pulse, PulseTrain
from tests.sim.runs import Run, event

PULSE = {"kind": "pps", "name": "pulse"}
NMEA = {"kind": "shm", "name": "nmea", "offset_seconds": -0.13, "noise_seconds": 0.005}
NTP = {"name": "ntp", "address": "192.0.2.1"}

PPS_SOURCE = {"kind": "pps", "name": "pulse", "device": "/dev/pps0"}
NMEA_SOURCE = {"kind": "shm", "name": "nmea", "unit": 0}
LOCKED = [PPS_SOURCE | {"lock": "nmea"}, NMEA_SOURCE | {"monitor_only": True}]

WITNESSES = {
    "ntp": {"server": [PULSE, NTP]},
    "nmea": {"server": [PULSE, NMEA]},
    "lock": {"server": [PULSE, NMEA], "source": LOCKED},
}
each_witness = pytest.mark.parametrize("witness", WITNESSES)


def run_of(seconds, *events, **keys):
    keys = {"poll": 4, "oscillator": {"offset_seconds": 7.4}, "sample_seconds": 1} | keys
    return Run(duration_seconds=seconds, event=list(events), **keys).run()


def change(name, at_s, **keys):
    return {"kind": "server", "server": name, "at_seconds": at_s, "change": keys}


def outage(name, at_s, for_s):
    return event("outage", at_s, for_s) | {"server": name}


def name_of(witness):
    return WITNESSES[witness]["server"][1]["name"]


def pulse_of(run):
    return next(source for source in run.snapshot().sources if source.kind == "pps")


def follows_pulse(run):
    return pulse_of(run).state == "selected" and abs(run.row().error_s) < 20e-6


def servers(*offsets_s):
    return [{"address": f"192.0.2.{n}", "offset_seconds": s} for n, s in enumerate(offsets_s, 1)]


@each_witness
def test_locks_at_start_up_with_one_step(witness):
    run = run_of(25, **WITNESSES[witness])
    assert follows_pulse(run)
    assert run.steps_s() == [pytest.approx(-7.4, abs=0.002)]
    assert run.bound_holds(15)
    assert run.row().bound_s < 100e-6
    assert not run.warnings(15)


def test_alone_it_sets_no_clock_and_says_why():
    run = run_of(100, server=[PULSE | {"spurious_share": 0.1}], oscillator={"offset_seconds": 0.001})
    assert run.states() == {"starting"}
    assert run.lines("source pulse") == run.lines("does not say which second")[:1] != []


@pytest.mark.parametrize(
    ("delay_s", "offset_s"),
    [(0.02, 0), (0.45, 0), (0.55, 0), (0.7, 0), (0.95, 0), (0.02, 0.5), (0.95, 0.5), (0.3, 0.9999)],
)
def test_late_serial_time_gives_the_right_second_or_none(delay_s, offset_s):
    sources = [LOCKED[0], LOCKED[1] | {"offset_seconds": offset_s}]
    run = run_of(20, server=[PULSE, NMEA | {"offset_seconds": -delay_s}], source=sources)
    if abs(delay_s - offset_s) < 0.5:
        assert follows_pulse(run)
    elif not follows_pulse(run):
        assert not pulse_of(run).accepted
        assert f"come {delay_s:.1f}"[:-1] in pulse_of(run).reason
        assert "set its offset_seconds" in pulse_of(run).reason


def test_serial_time_may_be_over_a_second_late_if_its_offset_says_so():
    sources = [LOCKED[0], LOCKED[1] | {"offset_seconds": 1.1}]
    assert follows_pulse(run_of(20, server=[PULSE, NMEA | {"offset_seconds": -1.25}], source=sources))


def test_a_source_that_allows_two_seconds_numbers_nothing():
    run = run_of(30, server=[PULSE, NTP | {"root_dispersion_seconds": 1.2}])
    assert not pulse_of(run).accepted
    assert "too uncertain" in pulse_of(run).reason


@pytest.mark.parametrize("witness", ["ntp", "lock"])
def test_counts_on_through_a_drop_out_once_its_witness_is_lost(witness):
    lost = outage(name_of(witness), 15, 1e6)
    run = run_of(125, lost, outage("pulse", 50, 60), **WITNESSES[witness] | {"poll": 2})
    assert "holdover" in run.states(50, 110)
    assert follows_pulse(run)
    assert run.bound_holds(15)


def test_noisy_pulses_keep_their_history_through_the_first_step():
    sources = [LOCKED[0] | {"accuracy_seconds": 0.05}, LOCKED[1]]
    run = run_of(30, server=[PULSE | {"noise_seconds": 0.015}, NMEA], source=sources)
    assert run.steps_s()
    assert not run.lines("away for too long")


def test_does_not_count_across_a_long_drop_out():
    events = outage("nmea", 20, 1e6), outage("pulse", 30, 150)
    run = run_of(200, *events, clock={"tolerance_ppm": 1000}, **WITNESSES["lock"])
    assert run.snapshot().state == "holdover"
    assert pulse_of(run).state == "unreachable"


@pytest.mark.parametrize(("witness", "error_s"), [("ntp", 1), ("nmea", -1), ("lock", 3)])
def test_does_not_confirm_a_witness_that_goes_wrong_for_a_while(witness, error_s):
    name, right_s = name_of(witness), WITNESSES[witness]["server"][1].get("offset_seconds", 0)
    events = change(name, 20, offset_seconds=right_s + error_s), change(name, 50, offset_seconds=right_s)
    run = run_of(70, *events, **WITNESSES[witness] | {"poll": 2})
    assert run.worst_s(20) < 1e-3
    assert follows_pulse(run)


@pytest.mark.parametrize("witness", ["ntp", "lock"])
def test_follows_a_witness_that_was_wrong_and_is_corrected(witness):
    """As a receiver is that starts with an old count of leap seconds."""
    pulse, other = WITNESSES[witness]["server"]
    right_s = other.get("offset_seconds", 0)
    keys = WITNESSES[witness] | {"server": [pulse, other | {"offset_seconds": right_s - 3}]}
    run = run_of(175, change(other["name"], 15, offset_seconds=right_s), **keys)
    assert run.worst_s(15, 130) == pytest.approx(3, abs=0.01)  # a lone source's jump must last two minutes
    assert follows_pulse(run)


def test_a_lock_that_has_been_unstable_numbers_it_again():
    flips = [change("nmea", at_s, offset_seconds=-0.13 - 2 * (at_s % 20 == 0)) for at_s in range(20, 80, 10)]
    run = run_of(90, *flips, **WITNESSES["lock"])
    assert run.worst_s(20) < 1e-3
    assert follows_pulse(run)


def test_adds_no_vote_to_the_source_that_numbers_it():
    run = run_of(40, server=[PULSE, NMEA | {"offset_seconds": 1.87}, NTP])
    assert "synchronized" not in run.states()
    assert "disagree on which second" in pulse_of(run).reason


def test_the_majority_numbers_it_rightly_when_its_lock_is_wrong():
    sources = LOCKED + [{"address": server["address"]} for server in servers(0, 0)]
    run = run_of(40, server=[PULSE, NMEA | {"offset_seconds": 1.87}, *servers(0, 0)], source=sources)
    assert follows_pulse(run)
    assert len(run.steps_s()) == 1


def test_plain_servers_do_not_number_it_beside_nts():
    secure = {"kind": "nts", "name": "nts", "address": "192.0.2.9"}
    run = run_of(40, outage("nts", 0, 1e6), server=[PULSE, secure, *servers(5)])
    assert not pulse_of(run).accepted


def test_two_pulses_do_not_number_each_other():
    second = {"kind": "pps", "device": "/dev/pps1"}
    run = run_of(90, outage("ntp", 30, 1e6), event("pause", 40, 5.5), server=[PULSE, second, NTP])
    assert [source.state for source in run.snapshot().sources[:2]] == ["unreachable"] * 2


@pytest.mark.parametrize(("witness", "step_s"), [("ntp", -1), ("nmea", 0.03), ("lock", 3600.4)])
def test_a_step_of_the_clock_does_not_renumber_it(witness, step_s):
    step = event("step", 30.01, seconds=step_s)  # between a pulse and its reading
    run = run_of(
        70, outage(name_of(witness), 20, 1e6), step, step={"backward_seconds": 0.5}, **WITNESSES[witness]
    )
    assert follows_pulse(run)
    assert run.bound_holds(15)


@pytest.mark.parametrize(("witness", "pause_s"), [("ntp", 5), ("ntp", 5.3), ("lock", 5.3)])
def test_recovers_from_a_pause(witness, pause_s):
    assert follows_pulse(run_of(175, event("pause", 15.5, pause_s), **WITNESSES[witness]))


def test_a_sample_from_before_a_pause_numbers_nothing():
    """Its interval still holds a whole second, but one that is five too early."""
    keys = {"server": [PULSE, NTP | {"root_dispersion_seconds": 0.1}], "poll": 10}
    run = run_of(60, outage("ntp", 25, 1e6), event("pause", 30.5, 5.05), **keys)
    assert pulse_of(run).state == "unreachable"
    assert "waiting for a new sample" in pulse_of(run).reason


@each_witness
def test_recovers_from_a_suspend(witness):
    assert follows_pulse(run_of(55, event("suspend", 15, 20, rtc_error_seconds=-3), **WITNESSES[witness]))


def leap_keys(leap, table):
    return {
        "start": datetime(2030, 7, 1, tzinfo=UTC) - timedelta(seconds=40),
        "leap": leap,
        "leap_table": table,
    }


@pytest.mark.parametrize(
    ("witness", "table", "leap"),
    [("ntp", "expired", "insert"), ("nmea", "current", "insert"), ("lock", "expired", "delete")],
)
def test_is_right_through_a_leap_second_that_is_known(witness, table, leap):
    pulse, other = WITNESSES[witness]["server"]
    announces = {"announces_leap": True} if witness == "lock" else {}
    keys = WITNESSES[witness] | {"server": [pulse, other | announces]}
    run = run_of(70, **keys, **leap_keys(leap, table))
    assert run.worst_s(20) < 1e-3
    assert follows_pulse(run)


@pytest.mark.parametrize(("witness", "leap"), [("ntp", "insert"), ("lock", "delete")])
def test_is_not_counted_across_a_leap_second_that_nobody_announced(witness, leap):
    keys = WITNESSES[witness] | leap_keys(leap, "none")
    if witness == "ntp":
        keys["server"] = [PULSE, NTP | {"leap": "ignore"}]
    run = run_of(60, outage(name_of(witness), 25, 1e6), **keys)
    assert pulse_of(run).state == "unreachable"


def test_is_counted_across_a_midnight_at_which_the_table_has_no_leap():
    run = run_of(60, outage("nmea", 25, 1e6), **WITNESSES["lock"], **leap_keys("none", "current"))
    assert run.states(20) == {"synchronized"}


def test_the_wrong_edge_is_refused_and_named():
    keys = {"server": [PULSE | {"edge": "clear"}, NTP]}
    run = run_of(30, **keys, source=[PPS_SOURCE, {"address": NTP["address"]}])
    assert "ms after the second" in pulse_of(run).reason
    assert len(run.lines("other edge")) == 1
    assert abs(run.row().error_s) < 1e-3
    assert follows_pulse(run_of(30, **keys))


def test_several_pulses_a_second_need_their_rate():
    keys = {"server": [PULSE | {"rate": 5}, NMEA]}
    assert "more pulses come than `rate`" in pulse_of(run_of(20, **keys, source=LOCKED)).reason
    assert follows_pulse(run_of(30, server=[PULSE | {"rate": 5}, NTP]))


def test_false_pulses_do_not_move_the_clock():
    run = run_of(70, change("pulse", 20, spurious_share=0.3), **WITNESSES["lock"])
    assert run.worst_s(20) < 20e-6
    assert run.states(20) == {"synchronized"}


def test_a_device_may_come_late_vanish_and_return():
    events = [change("pulse", at_s, present=at_s != 40) for at_s in (15, 40, 60)]
    run = Run(duration_seconds=80, event=events, server=[PULSE | {"present": False}, NMEA], source=LOCKED)
    assert follows_pulse(run.run(39))
    assert "cannot read /dev/pps0" in pulse_of(run.run(42)).reason
    assert follows_pulse(run.run())


def test_its_offset_cancels_a_known_delay():
    sources = [PPS_SOURCE | {"offset_seconds": 0.2}, {"address": NTP["address"]}]
    assert follows_pulse(run_of(30, server=[PULSE | {"offset_seconds": -0.2}, NTP], source=sources))


@pytest.mark.parametrize(
    ("sources", "warning"),
    [
        (LOCKED, None),
        ([PPS_SOURCE, NMEA_SOURCE], None),
        ([PPS_SOURCE, LOCKED[1]], "do not say which second"),
        ([PPS_SOURCE | {"lock": "gps"}, NMEA_SOURCE], "no other source with the full time"),
        ([LOCKED[0], NMEA_SOURCE | {"pulse": True, "lock": "pulse"}], "no other source with the full time"),
    ],
)
def test_a_pulse_that_nothing_can_number_is_warned_of(sources, warning):
    warnings = Config(source=sources).warnings()
    assert warning in warnings[0] if warning else not warnings


@given(
    st.integers(-(10**19), 10**19), st.integers(1, 10), st.integers(0, 10**19), st.integers(0, 3 * SECOND_NS)
)
def test_the_numbers_are_those_whose_times_are_in_the_interval(phase_ns, rate, earliest_ns, width_ns):
    pulse = Pulse(0, phase_ns, rate)
    numbers = pulse.numbers(earliest_ns, earliest_ns + width_ns)
    assert all(earliest_ns <= pulse.time_ns(number) <= earliest_ns + width_ns for number in numbers)
    assert pulse.time_ns(numbers.start - 1) < earliest_ns
    assert pulse.time_ns(numbers.stop) >= earliest_ns + width_ns


@pytest.mark.parametrize(
    ("times_s", "even"),
    [
        ((0, 1, 2), True),
        ((0, 1.05, 3.15), True),
        ((0, 1, 2.01), False),
        ((0, 0.1, 1), False),
        ((0, 0.7, 1.4), False),
    ],
)
def test_a_train_may_drift_and_have_gaps_but_not_stumble(times_s, even):
    train = PulseTrain()
    assert [train.add(Pulse(round(s * SECOND_NS))) for s in times_s] == [None, None, 0 if even else None]
