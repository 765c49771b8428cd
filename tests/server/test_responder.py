"""The answer to one request."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz import server_request
from qsyncd.server import counters
from qsyncd.server.cookies import CookieCipher
from qsyncd.sources.ntp.packet import Header, to_timestamp, unix_ns
from qsyncd.sources.ntp.rejection import RejectedError
from qsyncd.sources.ntp.symmetric import SymmetricKey
from qsyncd.sources.nts.fields import Kind, authenticate, encode_field, open_reply, seal_request
from tests.server.parts import COOKIE_KEYS, NOW_NS, REQUEST, TIME, exchange, new_responder

SECOND = 10**9
SEND, RECEIVE, IDENTIFIER = b"c" * 32, b"s" * 32, b"i" * 32
COOKIE = CookieCipher(COOKIE_KEYS).make(SEND + RECEIVE)
START = REQUEST + encode_field(Kind.IDENTIFIER, IDENTIFIER) + encode_field(Kind.COOKIE, COOKIE)


def ask(responder=None, *arguments, header=None, **options):
    reply = exchange(
        responder or new_responder(), header.encode() if header else REQUEST, *arguments, **options
    )
    return reply and Header.decode(reply)


def nts_request(cookie=COOKIE, spares=0, key=SEND):
    return seal_request(REQUEST, key, identifier=IDENTIFIER, nonce=b"n" * 16, cookie=cookie, spares=spares)


def test_a_reply_has_the_fields_of_the_served_time():
    now = to_timestamp(NOW_NS)
    expected = Header(0, 4, 4, 2, 6, -22, 66, 33, b"\xc0\0\2\1", TIME.reference, 0x1122_3344_5566_7788)
    assert ask() == expected._replace(receive=now | 1, transmit=now + 1000)


def test_only_client_mode_is_answered_and_in_its_own_version():
    replies = {(v, m): ask(header=Header(version=v, mode=m, transmit=1)) for v in range(8) for m in range(8)}
    assert {key: reply.version for key, reply in replies.items() if reply} == {
        (v, 3): v for v in (1, 2, 3, 4)
    }


def test_nobody_is_served_unless_allowed():
    assert ask(new_responder(allow=())) is None
    responder = new_responder(allow=("192.0.2.0/24",))
    assert ask(responder, "192.0.3.1") is ask(responder, "::c000:209") is None
    assert ask(responder, "192.0.2.1")
    assert responder.table.words[counters.DENIED] == 2


def test_the_root_distance_grows_until_the_server_says_that_it_has_no_time():
    later = ask(raw_ns=1001 * SECOND)
    assert later.root_delay_s / 2 + later.root_dispersion_s == pytest.approx(0.016, abs=2e-5)
    lost = ask(raw_ns=2_000_000 * SECOND)
    assert (lost.leap, lost.stratum, lost.root_dispersion_s) == (3, 0, 16)


@pytest.mark.parametrize(
    ("leap", "after_s", "shown_s", "bits", "distance_s"),
    [
        (1, -90_000, -90_000, 0, 0),
        (1, -10, -10, 1, 0),
        (1, -0.5, -0.5, 1, 1),
        (1, 0.5, -0.5, 1, 1),
        (1, 1.5, 0.5, 0, 1),
        (1, 3, 2, 0, 0),
        (-1, -1.5, -1.5, 2, 1),
        (-1, -0.5, 0.5, 0, 1),
    ],
)
def test_a_worker_passes_a_leap_second_with_no_word_from_the_daemon(leap, after_s, shown_s, bits, distance_s):
    moment = TIME._replace(leap=leap, midnight_ns=NOW_NS, growth=0).at(SECOND + round(after_s * SECOND))
    assert unix_ns(moment.timestamp) - NOW_NS == shown_s * SECOND
    assert (moment.leap, round(moment.root_distance_s)) == (bits, distance_s)


def test_timestamps_wrap_at_the_end_of_the_era():
    end_ns = 2_085_978_496 * SECOND
    reply = ask(time=TIME._replace(time_ns=end_ns - 1), held=100)
    assert reply.receive > 1 << 63 > reply.transmit


def test_rate_tells_no_time_and_asks_for_the_interval_of_the_limit():
    responder = new_responder(rate_limit_per_second=1 / 200)
    _, kiss, *rest = (ask(responder) for _ in range(5))
    assert (kiss.leap, kiss.stratum, kiss.reference_id, kiss.poll) == (3, 0, b"RATE", 8)
    assert kiss.origin == kiss.receive == kiss.transmit == 0x1122_3344_5566_7788
    assert rest == [None] * 3


class TestInterleaved:
    def follow(self, responder, previous, second, host="192.0.2.9", **options):
        header = Header(origin=previous.receive, receive=100 + second, transmit=200 + second)
        return ask(responder, host, header=header, raw_ns=second * SECOND, **options)

    def test_the_second_such_request_gets_the_true_time_of_the_reply_before(self):
        responder = new_responder()
        second = self.follow(responder, ask(responder), 2)
        assert second.origin == 202
        responder.departures.refine(responder.departures.key(0xFFFF_C000_0209, second.receive), 4242)
        third = self.follow(responder, second, 3)
        assert (third.origin, third.transmit) == (103, 4242)
        assert self.follow(responder, second, 4).origin == 204  # as after a lost reply

    def test_another_client_cannot_take_the_timestamp(self):
        responder = new_responder()
        second = self.follow(responder, ask(responder), 2)
        assert self.follow(responder, second, 3, "192.0.2.10").origin == 203

    def test_two_clients_behind_one_address_get_distinct_receive_timestamps(self):
        responder = new_responder()
        first = ask(responder)
        assert self.follow(responder, first, 2).receive != self.follow(responder, first, 2).receive

    def test_a_basic_client_that_echoes_the_transmit_timestamp_costs_no_state(self):
        responder = new_responder()
        reply = self.follow(responder, Header(receive=ask(responder).transmit), 2)
        assert self.follow(responder, reply, 3).origin == 203

    def test_the_bound_covers_the_earlier_timestamps(self):
        responder = new_responder()
        second = self.follow(responder, ask(responder), 2, time=TIME._replace(bound_s=0.5))
        third = self.follow(responder, second, 3)
        assert third.root_dispersion >= second.root_dispersion
        assert self.follow(responder, third, 4).root_dispersion_s < 0.001


class TestNts:
    @pytest.mark.parametrize("spares", [0, 1, 7, 9])
    def test_each_placeholder_brings_a_new_cookie_up_to_eight(self, spares):
        responder, request = new_responder(cookie_keys=COOKIE_KEYS), nts_request(spares=spares)
        reply = exchange(responder, request)
        cookies = open_reply(reply, RECEIVE, IDENTIFIER)
        assert len({COOKIE, *cookies}) - 1 == min(spares + 1, 8)
        assert len(reply) <= len(request)
        assert open_reply(exchange(responder, nts_request(cookies[-1])), RECEIVE, IDENTIFIER)

    def test_an_old_cookie_is_renewed_under_the_current_key(self):
        reply = exchange(new_responder(cookie_keys=((8, "33" * 32), *COOKIE_KEYS)), nts_request())
        assert (
            CookieCipher([(8, "33" * 32)]).open(open_reply(reply, RECEIVE, IDENTIFIER)[0]) == SEND + RECEIVE
        )

    @pytest.mark.parametrize(
        ("keys", "data"),
        [(COOKIE_KEYS[1:], nts_request()), ((), nts_request()), (COOKIE_KEYS, nts_request(key=RECEIVE))],
        ids=["a discarded key", "no NTS", "a wrong authenticator"],
    )
    def test_what_cannot_be_opened_gets_a_nak_with_no_time(self, keys, data):
        reply = exchange(new_responder(cookie_keys=keys), data)
        with pytest.raises(RejectedError, match="NTS NAK"):
            open_reply(reply, RECEIVE, IDENTIFIER)
        assert Header.decode(reply).transmit == Header.decode(data).transmit

    def test_no_altered_bit_gets_the_time(self):
        responder, request = new_responder(cookie_keys=COOKIE_KEYS), nts_request()
        for at in range(len(request)):
            reply = exchange(responder, request[:at] + bytes([request[at] ^ 4]) + request[at + 1 :])
            assert reply is None or not Header.decode(reply).stratum, at

    def test_encrypted_placeholders_count_and_small_ones_cannot_enlarge_the_reply(self):
        responder = new_responder(cookie_keys=COOKIE_KEYS)
        hidden = authenticate(START, SEND, b"n" * 16, encode_field(Kind.PLACEHOLDER, bytes(len(COOKIE))) * 2)
        assert len(open_reply(exchange(responder, hidden), RECEIVE, IDENTIFIER)) == 3
        small = authenticate(START + encode_field(Kind.PLACEHOLDER, b"") * 5, SEND, b"n" * 16)
        assert len(open_reply(exchange(responder, small), RECEIVE, IDENTIFIER)) == 1

    @pytest.mark.parametrize(
        "data",
        [
            authenticate(START, SEND, b"n" * 8),
            authenticate(START + encode_field(Kind.COOKIE, COOKIE), SEND, b"n" * 16),
            authenticate(REQUEST + encode_field(Kind.COOKIE, COOKIE), SEND, b"n" * 16),
            START,
        ],
        ids=["a short nonce with no padding", "two cookies", "no identifier", "no authenticator"],
    )
    def test_a_request_that_breaks_the_rules_is_dropped(self, data):
        assert exchange(new_responder(cookie_keys=COOKIE_KEYS), data) is None


class TestKeys:
    KEYS = ((1, "md5", "61"), (2, "sha1", "62"), (3, "aes128", "63" * 16), (4, "sha256", "64"))

    @pytest.mark.parametrize(("number", "algorithm", "secret"), KEYS)
    def test_the_reply_is_signed_with_the_requests_key(self, number, algorithm, secret):
        key, responder = SymmetricKey(number, algorithm, bytes.fromhex(secret)), new_responder(keys=self.KEYS)
        for request in (key.sign(REQUEST), key.sign(Header(version=3).encode(), 64)):
            reply = exchange(responder, request)
            assert len(reply) == len(request)
            key.check_reply(reply)
            assert exchange(responder, request[:-1] + bytes([request[-1] ^ 1])) is None
            assert exchange(responder, request[:-4]) is exchange(responder, request[:52]) is None

    def test_cmac_matches_the_example_of_rfc_4493(self):
        key = SymmetricKey(1, "aes128", bytes.fromhex("2b7e151628aed2a6abf7158809cf4f3c"))
        signed = key.sign(bytes.fromhex("6bc1bee22e409f96e93d7e117393172a"))
        assert signed[16:].hex() == "00000001070a16b46b4d4144f79bdd9dd04a287c"

    def test_authentication_can_be_required(self):
        responder = new_responder(keys=self.KEYS, cookie_keys=COOKIE_KEYS, require_authentication=True)
        assert (
            exchange(responder, REQUEST) is exchange(responder, REQUEST + encode_field(9, bytes(24))) is None
        )
        assert exchange(responder, SymmetricKey(1, "md5", b"a").sign(REQUEST))
        assert exchange(responder, nts_request())


def test_an_unknown_extension_field_is_ignored():
    assert len(exchange(new_responder(), REQUEST + encode_field(0xF5F5, bytes(24)))) == 48


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.sampled_from([*Kind, 9]), st.binary(max_size=40) | st.just(COOKIE)), max_size=5),
    st.binary(max_size=28),
)
def test_no_list_of_fields_breaks_a_rule(fields, tail):
    server_request.check(REQUEST + b"".join(encode_field(*field) for field in fields) + tail)
