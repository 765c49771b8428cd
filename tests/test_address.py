import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.address import Address, parse_address


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        (" NTP.Example ", "ntp.example", 123),
        ("ntp.example.:1123", "ntp.example.", 1123),
        ("192.0.2.1:1", "192.0.2.1", 1),
        ("::1", "::1", 123),
        ("2001:db8::1:123", "2001:db8::1:123", 123),
        ("[2001:DB8::1]:124", "2001:db8::1", 124),
        ("[fe80::1%eth0]", "fe80::1%eth0", 123),
        ("zürich.example", "xn--zrich-kva.example", 123),
    ],
)
def test_forms_that_people_write(text, host, port):
    assert parse_address(text, 123) == (host, port)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "a b",
        "a:",
        "a:0",
        "a:65536",
        "a:x",
        "[::1",
        "ntp://a",
        "192.0.2.256",
        "1.2.3",
        "a..b",
        "-a",
        "::1%\n1",
    ],
)
def test_mistakes_are_refused(text):
    with pytest.raises(ValueError, match=r"port|write it like|interface"):
        parse_address(text, 123)


@given(st.ip_addresses(), st.integers(1, 65_535))
def test_an_address_survives_printing(ip, port):
    address = Address(str(ip), port)
    assert parse_address(str(address), 123) == parse_address(address.brief(123), 123) == address


@given(st.text() | st.text("a1.:[]% -\n"))
def test_what_is_accepted_is_plain_text_and_canonical(text):
    try:
        address = parse_address(text, 123)
    except ValueError:
        return
    assert address.host.isascii()
    assert address.host.isprintable()
    assert parse_address(str(address), 123) == address
