"""The installed daemon against ptp4l 4 in each profile. The networks run side by side, to save time."""

import pytest

from tests.system.daemon import QSYNCD
from tests.system.linuxptp import LOCKED_S, ptp_source, source_of
from tests.system.ptp_sites import CASES, Site, fail_over, measure, wait_synchronized


@pytest.fixture(scope="module")
def sites(module_new_namespace):
    return {name: Site(case, module_new_namespace) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def errors_s(sites):
    wait_synchronized(sites)
    measure(sites)  # while the clocks settle, only their bounds must hold
    return measure(sites)


@pytest.fixture(scope="module")
def errors_after_failover_s(sites, errors_s):
    fail_over(sites)
    return measure(sites)


@pytest.mark.parametrize("name", CASES)
def test_locks_to_the_better_master(name, sites, errors_s):
    print(f"{name}: median error {errors_s[name] * 1e6:.2f} µs")
    assert errors_s[name] < LOCKED_S
    source = source_of(sites[name].daemon)
    assert (source.state, source.reference_id) == ("selected", sites[name].first.identity)
    assert source.kernel_timestamps


@pytest.mark.parametrize(("name", "options"), [("802.1AS", ["-t", "1"]), ("default with peer delay", [])])
def test_the_neighbour_measures_the_link_by_its_answers(name, options, sites, errors_s):
    master = sites[name].first
    assert 0 < int(master.value("PORT_DATA_SET", "peerMeanPathDelay", *options)) < 50_000
    assert (
        master.counted("rx_Pdelay_Resp_Follow_Up", *options) >= master.counted("tx_Pdelay_Req", *options) // 2
    )
    assert master.counted("rx_Announce", *options) == master.counted("rx_Sync", *options) == 0


def test_only_the_chosen_unicast_master_sends_time(sites, errors_s):
    site = sites["G.8275.2"]
    before = [master.counted("tx_Sync", "-d", "44") for master in (site.first, site.second)]
    site.daemon.wait_for(lambda: site.first.counted("tx_Sync", "-d", "44") > before[0] + 16, "more Syncs")
    assert site.second.counted("tx_Sync", "-d", "44") == before[1]


def test_doctor_names_each_profile_that_it_hears(sites, errors_s):
    expected = {
        "default": "domain 0 over UDP/IPv4, which looks like the default profile: master",
        "AES67": "looks like AES67",
        "SMPTE": "domain 127 over UDP/IPv4, which looks like SMPTE ST 2059-2",
        "802.1AS": "looks like IEEE 802.1AS: master 020000.fffe.000001 of class 248, 8 Sync/s, peer delay",
        "G.8275.1": 'set profile = "g.8275.1", domain = 24',
    }
    doctors = {}
    for name in expected:
        site = sites[name]
        config = site.daemon.folder / "doctor.toml"
        config.write_text(f'[daemon]\ncontrol_socket = "{site.daemon.socket}"\n{ptp_source()}')
        doctors[name] = site.namespace.start(QSYNCD, "doctor", "--config", config)
    for name, doctor in doctors.items():
        doctor.wait()
        assert expected[name] in " ".join(doctor.log().split())


@pytest.mark.parametrize("name", CASES)
def test_fails_over(name, sites, errors_after_failover_s):
    print(f"{name}: median error {errors_after_failover_s[name] * 1e6:.2f} µs")
    assert errors_after_failover_s[name] < LOCKED_S
    assert sites[name].daemon.metrics()["qsyncd_synchronized"]
    assert "jumped" not in sites[name].daemon.log()
