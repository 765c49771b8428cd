"""Turning a card's timestamps on, and what `doctor` says of it."""

import os
from itertools import combinations

import pytest

from qsyncd.config.model import Config
from qsyncd.errors import QsyncdError
from qsyncd.host.doctor.cards import check_cards
from qsyncd.sources.base import Traffic
from qsyncd.transport.cards.addresses import interface_with
from qsyncd.transport.cards.driver import abilities_of, enable
from qsyncd.transport.cards.filters import Filter, widened

# The packets that each filter passes, from the comments in <linux/net_tstamp.h>: Sync, Delay_Req and peer
# delay of version 1 (abc), of version 2 over UDP (def) and over Ethernet (ghi), NTP (n), and the rest (z).
PASSED = [
    "",
    "abcdefghinz",
    None,
    "abc",
    "a",
    "b",
    "def",
    "d",
    "e",
    "ghi",
    "g",
    "h",
    "defghi",
    "dg",
    "eh",
    "n",
]
NEEDED = {Traffic.NTP: "n", Traffic.PTP_UDP: "def", Traffic.PTP_LAYER_2: "ghi"}
PTP_ONLY = [Filter.NONE, Filter.PTP_V1_L4_EVENT, Filter.PTP_V2_L4_EVENT, Filter.PTP_V2_L2_EVENT]


@pytest.mark.parametrize("traffic", Traffic)
def test_a_new_filter_is_the_narrowest_that_takes_nothing_away(traffic):
    known = [choice for choice in Filter if choice is not Filter.SOME]
    for present in [*Filter, 99]:
        needed = set(NEEDED[traffic] + (PASSED[present] if present in known else PASSED[Filter.ALL]))
        for offered in combinations(known, 2):
            sizes = [len(PASSED[choice]) for choice in offered if needed <= set(PASSED[choice])]
            chosen = widened(present, traffic, offered)
            assert (chosen is None) == (not sizes)
            assert chosen is None or (needed <= set(PASSED[chosen]) and len(PASSED[chosen]) == min(sizes))


def turn_on(traffic, times=1):
    written = {}
    return [enable("lo", abilities_of("lo"), traffic, written) for _ in range(times)][-1]


def test_a_card_is_written_only_when_something_is_lacking(card):
    card.filters += [Filter.PTP_V2_EVENT]
    assert [turn_on(traffic) for traffic in (Traffic.PTP_UDP, Traffic.PTP_LAYER_2, Traffic.NTP)] == [""] * 3
    turn_on(Traffic.PTP_UDP)
    assert card.writes == [(0, 1, Filter.PTP_V2_EVENT), (0, 1, Filter.ALL)]


def test_another_programs_one_step_mode_is_kept(card):
    card.configuration = (0, 2, Filter.PTP_V2_EVENT)
    turn_on(Traffic.NTP)
    assert card.writes == [(0, 2, Filter.ALL)]


def test_a_filter_that_cannot_be_widened_is_left_alone(card):
    card.filters, card.configuration = PTP_ONLY, (0, 1, Filter.PTP_V2_L2_EVENT)
    with pytest.raises(QsyncdError, match="is set to ptpv2-l2-event, and none passes PTP over UDP as well"):
        turn_on(Traffic.PTP_UDP)
    with pytest.raises(QsyncdError, match="cannot timestamp the NTP"):
        turn_on(Traffic.NTP)
    assert card.writes == []


def test_an_unknown_filter_is_replaced_by_none_but_the_widest(card):
    card.tells, card.filters = False, PTP_ONLY
    assert "hwstamp_ctl" in turn_on(Traffic.PTP_UDP)
    card.filters = [*PTP_ONLY, Filter.ALL]
    turn_on(Traffic.PTP_UDP, times=3)
    assert card.writes == [(0, 1, Filter.ALL)]


def test_without_privilege_it_uses_what_is_already_on(card):
    card.permitted = False
    with pytest.raises(QsyncdError, match="CAP_NET_ADMIN"):
        turn_on(Traffic.NTP)
    card.configuration = (0, 0, Filter.ALL)
    assert "CAP_NET_ADMIN" in turn_on(Traffic.NTP)
    card.configuration = (0, 1, Filter.ALL)
    assert turn_on(Traffic.NTP) == ""


def test_the_real_kernel_names_the_interface_and_says_that_it_has_no_clock():
    assert interface_with("127.0.0.1") == "lo"
    assert interface_with("fe80::1%eth3") == "eth3"
    with pytest.raises(QsyncdError, match="set timestamping_interface"):
        interface_with("192.0.2.255")
    with pytest.raises(QsyncdError, match="lo has no hardware timestamps"):
        turn_on(Traffic.NTP)


def findings(**source):
    found = check_cards(Config.model_validate({"source": [source]}))
    return [(f.status, f.text) for f in found if f.text.startswith(("lo ", "127.", "time."))]


def test_doctor_describes_a_card_and_changes_nothing(card):
    assert findings(address="127.0.0.1", timestamping="hardware") == [
        (
            "ok",
            "lo can timestamp NTP, PTP over UDP, PTP over layer 2 on receipt, and what it sends; its receive "
            "filter is none; /dev/ptp7 is read to within 400 ns by PTP_SYS_OFFSET_EXTENDED",
        ),
        ("ok", "127.0.0.1 can have hardware timestamps from lo"),
    ]
    assert len(findings(address="127.0.0.1")) == 1
    assert "if its server is reached" in findings(address="time.example", timestamping="auto")[-1][1]
    assert card.writes == []


@pytest.mark.parametrize(("setting", "status"), [("hardware", "warning"), ("auto", "ok")])
def test_doctor_warns_only_where_hardware_is_required(card, setting, status):
    card.filters = PTP_ONLY
    text = "127.0.0.1 gets software timestamps: lo cannot timestamp the NTP that it receives"
    assert findings(address="127.0.0.1", timestamping=setting)[-1] == (status, text)
    port = findings(kind="ptp", interface="lo", transport="l2", timestamping=setting)[-1]
    assert port == ("ok", "lo can have hardware timestamps from lo")


def test_doctor_finds_a_clock_that_root_cannot_read(card, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    card.readable = False
    status, text = findings(address="127.0.0.1", timestamping="hardware")[-1]
    assert status == "warning"
    assert "cannot read /dev/ptp7" in text
