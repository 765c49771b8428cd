"""The whole engine against simulated masters."""

import pytest

from qsyncd.sources.ptp.messages import clock_text
from tests.sources.ptp.rig import simulation

MASTERS = {
    "one-step": {"two_step": False},
    "transparent clock": {"residence_seconds": 0.002},
    "one-step transparent clock": {"two_step": False, "residence_seconds": 0.002},
    "sequence wrap": {"first_sequence": 65_520},
    "follow-up overtakes": {"follow_up_lag_seconds": 0},
    "duplicates": {"network": {"duplication": 0.3}},
    "IPv6": {"address": "2001:db8::1"},
    "another domain": {"domain": 24},
    "layer 2": {"address": "02:00:00:00:00:01"},
    "peer delay": {"delay_mechanism": "p2p", "residence_seconds": 0.002},
    "one-step peer delay": {"delay_mechanism": "p2p", "two_step": False},
    "802.1AS": {"address": "02:00:00:00:00:01", "delay_mechanism": "p2p", "major_sdo_id": 1},
    "slow bridge": {"delay_mechanism": "p2p", "neighbour_drift_ppm": 500, "turnaround_seconds": 0.05},
    "unicast with short grants": {"negotiation": "grant", "longest_grant_seconds": 8},
}


@pytest.mark.parametrize("master", MASTERS.values(), ids=MASTERS)
def test_follows(master):
    run = simulation(master).run()
    summary = run.summary()
    assert summary.max_error_seconds < 5e-6
    assert summary.rows_outside_bound == 0
    assert run.snapshot().sources[0].accepted > 100


def test_stays_synchronized_through_heavy_loss():
    run = simulation({}, seconds=400, network={"loss": 1 / 3}).run()
    assert run.summary().max_error_seconds < 10e-6
    assert not [line.text for line in run.log if line.time_s > 40]


@pytest.mark.parametrize(("jump_s", "wait_s"), [(3600, 120), (0.01, 120), (-0.01, 900), (-0.5, 900)])
def test_follows_a_master_whose_time_jumps(jump_s, wait_s):
    """Once the jump has lasted, even if the bound grows to cover it sooner."""
    event = {"kind": "server", "at_seconds": 40, "change": {"offset_seconds": jump_s}}
    run = simulation({}, seconds=90 + wait_s, event=[event]).run()
    assert run.row().error_s == pytest.approx(jump_s, abs=10e-6)
    assert sum("jumped" in line.text for line in run.log) == 1


def test_a_master_that_jumps_is_outvoted():
    servers = [{"kind": "ntp", "address": f"192.0.2.{n}"} for n in (1, 2)]
    event = {"kind": "server", "server": "gm", "at_seconds": 40, "change": {"offset_seconds": 100}}
    run = simulation({"name": "gm"}, *servers, seconds=80, poll=2, event=[event]).run()
    assert run.summary().max_error_seconds < 20e-6
    assert run.snapshot().sources[0].state == "falseticker"


def test_an_outvoted_master_is_replaced_by_the_next_best():
    servers = [{"kind": "ntp", "address": f"192.0.2.{n}"} for n in (1, 2)]
    run = simulation({"flagged": "utc", "priority1": 1}, {"address": "192.0.2.201"}, *servers, poll=2).run()
    assert run.snapshot().sources[0].state == "selected"
    assert run.summary().max_error_seconds < 20e-6


def test_fails_over_and_back_with_no_upset():
    backup = {"address": "192.0.2.201", "network": {"delay_seconds": 300e-6}}
    outage = {"kind": "outage", "server": "best", "at_seconds": 50, "duration_seconds": 30}
    run = simulation({"name": "best", "priority1": 1}, backup, seconds=110, event=[outage])
    best, second = (clock_text(server.identity) for server in run.scenario.server)
    followed = [run.run(until_s).snapshot().sources[0].reference_id for until_s in (49, 60, 110)]
    assert followed == [best, second, best]
    assert run.summary().max_error_seconds < 10e-6


@pytest.mark.parametrize("mechanism", ["e2e", "p2p"])
def test_a_known_asymmetry_is_cancelled(mechanism):
    keys, network = {"delay_mechanism": mechanism}, {"down": {"delay_seconds": 100e-6}}
    source = {"kind": "ptp", "interface": "eth0", "asymmetry_seconds": 40e-6} | keys
    assert simulation(keys, network=network, source=[source]).run().summary().max_error_seconds < 5e-6


def test_with_peer_delay_late_syncs_neither_break_the_bound_nor_look_like_jumps():
    bridge = {"delay_mechanism": "p2p", "neighbour_drift_ppm": 50}
    run = simulation(bridge, seconds=150, network={"jitter_seconds": 40e-6}).run()
    assert run.summary().rows_outside_bound == 0
    assert not [line.text for line in run.log if line.time_s > 10]


@pytest.mark.parametrize(("trouble", "by_s"), [("cancel", 43), ("deny", 55), ("ignore", 60)])
def test_turns_to_the_next_unicast_master(trouble, by_s):
    masters = [
        {"address": f"192.0.2.{n}", "priority2": n, "negotiation": "grant", "longest_grant_seconds": 10}
        for n in (1, 2)
    ]
    source = {"kind": "ptp", "interface": "eth0", "unicast_masters": ["192.0.2.2", "192.0.2.1"]}
    event = {"kind": "server", "server": "192.0.2.1", "at_seconds": 40, "change": {"negotiation": trouble}}
    run = simulation(*masters, seconds=75, source=[source], event=[event])
    followed = [run.run(until_s).snapshot().sources[0].reference_id for until_s in (39, by_s)]
    assert followed == [clock_text(server.identity) for server in run.scenario.server]
    assert run.run().snapshot().sources[0].state == "selected"
    assert run.summary().max_error_seconds < 10e-6


def test_names_peer_delay():
    snapshot = (
        simulation({"delay_mechanism": "p2p"}, source=[{"kind": "ptp", "interface": "eth0"}]).run().snapshot()
    )
    assert not snapshot.synchronized
    assert "peer delay mechanism" in snapshot.sources[0].reason


@pytest.mark.parametrize("kind", ["pause", "suspend"])
def test_recovers_from_lost_time(kind):
    event = {"kind": kind, "at_seconds": 40, "duration_seconds": 100}
    run = simulation({}, seconds=310 if kind == "pause" else 190, event=[event]).run()
    assert abs(run.row().error_s) < 10e-6
    assert run.snapshot().synchronized
