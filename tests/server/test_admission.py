"""The access list and the rate limit, one request at a time and by the batch."""

import ipaddress
from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qsyncd.server import counters
from qsyncd.server.access import AccessList, address_number
from qsyncd.server.admission import Admission
from qsyncd.server.clients import ROWS_AT, WORD_MASK, RateLimit, Verdict
from tests.server.parts import new_table

SECOND = 10**9
ANYONE = AccessList(["0.0.0.0/0", "::/0"], [])
# Few distinct bytes, so that networks nest and touch.
BYTES = st.sampled_from([0, 1, 128, 255])
HOSTS = st.one_of(
    st.lists(BYTES, min_size=4, max_size=4),
    st.lists(BYTES, min_size=3, max_size=3).map(lambda b: [b[0], *[0] * 6, b[1], *[0] * 7, b[2]]),
).map(lambda parts: ipaddress.ip_address(bytes(parts)))
NETWORKS = st.builds(
    lambda host, share: ipaddress.ip_network((host, round(share * host.max_prefixlen)), strict=False),
    HOSTS,
    st.sampled_from([0, 1 / 32, 0.25, 0.5, 31 / 32, 1]),
)


def halves(addresses, *, ipv6):
    high = np.array([address >> 64 for address in addresses], np.uint64)
    return high if ipv6 else None, np.array([address & WORD_MASK for address in addresses], np.uint64)


@settings(max_examples=150)
@given(
    st.lists(NETWORKS, max_size=6), st.lists(NETWORKS, max_size=6), st.lists(HOSTS, min_size=5, max_size=10)
)
def test_the_longest_prefix_decides_and_deny_wins_a_tie(allow, deny, hosts):
    access = AccessList(map(str, allow), map(str, deny))
    admission = Admission(new_table(), access, RateLimit.of(0, 1))
    for host in [*hosts, *(end for network in allow + deny for end in (network[0], network[-1]))]:
        longest = [max((n.prefixlen for n in each if host in n), default=-1) for each in (allow, deny)]
        number = address_number(str(host))
        assert access.allows(number) == (longest[0] > longest[1])
        assert admission.allowed(*halves([number], ipv6=host.version == 6)).tolist() == [
            access.allows(number)
        ]


def test_a_client_gets_its_burst_then_its_rate_and_few_kisses():
    table, limit = new_table(), RateLimit.of(2, 5)
    verdicts = [table.admit(1, SECOND + n * SECOND // 100, limit) for n in range(2000)]
    assert verdicts[:6] == [Verdict.SERVE] * 5 + [Verdict.KISS]
    assert Counter(verdicts) == {Verdict.SERVE: 5 + 39, Verdict.KISS: 3, Verdict.DROP: 1953}
    assert table.admit(2, 21 * SECOND, limit) is Verdict.SERVE


def test_a_flood_of_new_addresses_is_served_and_frees_no_limited_client():
    table, limit = new_table(), RateLimit.of(0.125, 4)
    admission = Admission(table, ANYONE, limit)
    assert [table.admit(1, SECOND, limit) for _ in range(5)][-1] is Verdict.KISS
    for start in range(1000, 21_000, 200):
        assert admission.admit(*halves(range(start, start + 200), ipv6=False), SECOND + start) is None
        assert table.admit(start + 10**6, SECOND + start, limit) is Verdict.SERVE
        assert table.admit(1, SECOND + start, limit) is Verdict.DROP
    assert table.words[counters.CLIENTS] == 64


def test_easing_the_limit_forgives_the_debt():
    table = new_table()
    assert [table.admit(1, SECOND, RateLimit.of(0.001, 1)) for _ in range(2)] == [Verdict.SERVE, Verdict.KISS]
    table.admit(1, 2 * SECOND, RateLimit.of(10, 1))
    assert table.admit(1, 3 * SECOND, RateLimit.of(10, 1)) is Verdict.SERVE


@settings(max_examples=60)
@given(
    st.booleans(),
    st.sampled_from([0, 0.1, 3, 1000]),
    st.integers(1, 5),
    st.lists(
        st.tuples(st.integers(0, 9 * SECOND), st.lists(st.integers(0, 9), min_size=1, max_size=30)),
        max_size=8,
    ),
)
def test_a_batch_is_judged_as_its_requests_would_be_one_by_one(ipv6, rate, burst, batches):
    one, many, limit = new_table(4096), new_table(4096), RateLimit.of(rate, burst)
    one.multipliers = many.multipliers = (0x9E37_79B9_7F4A_7C15, 0xBF58_476D_1CE4_E5B9, 0x94D0_49BB_1331_11EB)
    admission, now = Admission(many, ANYONE, limit), SECOND
    for pause, clients in batches:
        now += pause
        hosts = [f"ff0{n % 2}::{n // 2}" if ipv6 else f"192.0.2.{n}" for n in clients]
        addresses = list(map(address_number, hosts))
        verdicts = [one.admit(address, now, limit) for address in addresses]
        everyone = np.arange(len(clients)), np.arange(0)
        served, kissed = admission.admit(*halves(addresses, ipv6=ipv6), now) or everyone
        assert served.tolist() == [n for n, verdict in enumerate(verdicts) if verdict is Verdict.SERVE]
        assert sorted(kissed.tolist()) == [n for n, verdict in enumerate(verdicts) if verdict is Verdict.KISS]
    assert one.words[ROWS_AT:] == many.words[ROWS_AT:]
    assert one.words[counters.CLIENTS] == many.words[counters.CLIENTS]
