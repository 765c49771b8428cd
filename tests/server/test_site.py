"""Chains, loops and orphans, in the simulator."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.server.site import OUTSIDE, Site
from tests.sim.runs import address

ORPHANS = {"local_stratum": 10, "orphan": True}
MESH = {1: [2, 3], 2: [1, 3], 3: [1, 2]}


@pytest.mark.parametrize("leap", ["insert", "delete"])
@pytest.mark.parametrize("lost_at_s", [400, 800], ids=["lost before the leap", "lost after it"])
def test_a_chain_keeps_every_bound_through_a_leap_second_and_the_loss_of_its_source(leap, lost_at_s):
    site = Site(
        {1: [OUTSIDE], 2: [1], 3: [2], 4: [3]},
        start=datetime(2030, 7, 1, tzinfo=UTC) - timedelta(seconds=600),
        leap=leap,
        checked=True,
        sample_seconds=0.7,
        leap_table="none",
        outage=(lost_at_s, 1e5),
        network={"delay_seconds": 0.001, "up": {"delay_seconds": 0.003}},
        each={1: {"event": [
            {"kind": "outage", "at_seconds": lost_at_s, "duration_seconds": 1e5},
            {"kind": "frequency_step", "at_seconds": lost_at_s + 10, "ppm": 12},
        ]}},
    )  # fmt: skip
    site.run(390)
    assert site.strata() == [2, 3, 4, 5]
    assert [site.says(n).reference_id[3] for n in site.hosts] == [OUTSIDE, 1, 2, 3]
    assert {site.says(n).leap for n in site.hosts} == {1 if leap == "insert" else 2}
    delays = [site.says(n).root_delay for n in site.hosts]
    assert delays == sorted(set(delays))
    site.run(1500)
    assert site.strata() == [2, 3, 4, 5]
    assert {site.says(n).leap for n in site.hosts} == {0}
    assert max(site.excesses_s) < 0
    for run in site.hosts.values():
        assert run.snapshot().counters.leap_seconds == 1
        assert run.bound_holds(200)
        assert 0.005 < run.worst_s(1400) < run.snapshot().error_bound_seconds < 0.1


def test_it_says_so_when_holdover_ends_and_serves_again_when_the_source_returns():
    site = Site({1: [OUTSIDE], 2: [1]}, outage=(200, 600), selection={"holdover_seconds": 100})
    assert site.strata() == [0, 0]
    assert site.says(1).leap == 3
    assert site.run(190).strata() == [2, 3]
    assert site.run(790).strata() == [0, 0]
    assert site.run(1000).strata() == [2, 3]


def test_a_server_whose_clock_is_still_slewing_serves_the_right_time():
    site = Site(
        {1: [OUTSIDE]}, checked=True, step={"startup_seconds": "never"}, oscillator={"offset_seconds": 100}
    ).run(60)
    assert site.hosts[1].snapshot().state == "slewing"
    assert site.strata() == [2]
    assert site.says(1).root_distance_s < 0.01
    assert max(site.excesses_s) < 0


@pytest.mark.parametrize(
    "hosts",
    [
        {1: [OUTSIDE, 2], 2: [1]},
        {1: [OUTSIDE, 3], 2: [1], 3: [2]},
        {1: [OUTSIDE, 4], 2: [1], 3: [2], 4: [3]},
        {1: [OUTSIDE, 1]},
    ],
    ids=["its client", "a ring of three", "a ring of four", "itself"],
)
def test_it_never_follows_its_own_time(hosts):
    site = Site(hosts, outage=(300, 1e5))
    for second in range(100, 800, 5):
        assert set(site.run(second).follows(1)) <= {OUTSIDE}
    assert site.hosts[1].snapshot().state == "holdover"
    assert site.strata() == [number + 1 for number in hosts]


def test_two_peers_back_each_other_up():
    outage = {"kind": "outage", "at_seconds": 300, "duration_seconds": 1e5, "server": address(OUTSIDE)}
    site = Site({1: [OUTSIDE, 2], 2: [OUTSIDE, 1]}, each={1: {"event": [outage]}})
    assert site.run(290).strata() == [2, 2]
    assert site.run(700).strata() == [3, 2]
    assert (site.follows(1), site.follows(2)) == ([2], [OUTSIDE])
    assert site.hosts[2].snapshot().sources[1].reason == "it takes its time from this host"


def test_a_distant_source_of_higher_stratum_is_followed_once_it_beats_holdover():
    far = {"address": address(OUTSIDE + 1), "stratum": 4, "root_dispersion_seconds": 0.003}
    site = Site(
        {1: [OUTSIDE, OUTSIDE + 1]}, outage=(200, 1e5), server=[{"address": address(OUTSIDE)}, far]
    ).run(190)
    assert site.strata() == [2]
    assert site.run(1200).strata() == [5]


def test_local_time_is_served_only_after_the_sources_have_had_their_chance():
    site = Site(
        {1: [OUTSIDE]}, ntp_server={"local_stratum": 8}, outage=(0, 100), oscillator={"offset_seconds": 50}
    )
    assert site.run(1).strata() == [0]
    assert site.run(25).strata() == [8]
    assert site.says(1).reference_id == bytes([127, 127, 1, 1])
    assert not site.hosts[1].snapshot().synchronized
    assert site.run(300).strata() == [2]


@pytest.mark.parametrize("apart_s", [0.01, 40])
def test_orphans_agree_on_a_leader_and_survive_its_loss(apart_s):
    each = {n: {"oscillator": {"offset_seconds": n * apart_s, "drift_ppm": 30 * n}} for n in MESH}
    site = Site(MESH, ntp_server=ORPHANS, each=each).run(300)
    assert sorted(site.strata()) == [10, 11, 11]
    assert site.spread_s() < 0.001
    leader = site.strata().index(10) + 1
    site.down.add(leader)
    for second in range(300, 900, 10):
        assert 0 not in site.run(second).strata()
        assert site.spread_s() < 0.001
    assert sorted(site.strata()) == [10, 11]
    site.down.clear()
    assert sorted(site.run(1200).strata()) == [10, 11, 11]
    assert site.spread_s() < 0.001


def test_a_newcomer_with_a_wrong_clock_does_not_take_the_lead():
    site = Site(MESH, ntp_server=ORPHANS).run(200)
    leader = site.strata().index(10) + 1
    for number in MESH.keys() - {leader}:
        host = site.hosts[number].host
        host.stop(orderly=True)
        host.world.clock.step(3600 * 10**9)
        host.start()
        site.run(site.now_s + 100)
        assert site.follows(number) == [leader]
    assert site.spread_s() < 0.001


def test_orphans_leave_their_leader_for_outside_time():
    site = Site({1: [OUTSIDE, 2, 3], 2: [1, 3], 3: [1, 2]}, ntp_server=ORPHANS, outage=(0, 400))
    assert sorted(site.run(390).strata()) == [10, 11, 11]
    assert site.run(1500).strata() == [2, 3, 3]
    assert max(run.worst_s(1450) for run in site.hosts.values()) < 0.001


def test_an_orphan_gives_way_to_another_programs_leader():
    site = Site(
        {1: [OUTSIDE]},
        ntp_server=ORPHANS,
        outage=(0, 100),
        server=[{"address": address(OUTSIDE), "stratum": 10}],
    )
    reference = site.hosts[1].host.references[0]
    reference._seal = lambda request, header: header[:12] + bytes([127, 127, 1, 1]) + header[16:]
    assert site.run(90).strata() == [10]
    assert site.run(300).strata() == [11]
