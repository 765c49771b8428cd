import ntplib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.sources.ntp.packet import Header, from_timestamp, to_timestamp

S = 10**9
ROLLOVER_NS = 2_085_978_496 * S


@given(st.binary(min_size=48, max_size=48))
def test_every_header_survives_decoding(data):
    assert Header.decode(data).encode() == data


@given(st.integers(0, 200 * 365 * 86_400 * S), st.integers(-60 * 365 * 86_400 * S, 60 * 365 * 86_400 * S))
def test_every_nanosecond_survives_in_any_era(unix_ns, pivot_error_ns):
    assert from_timestamp(to_timestamp(unix_ns), unix_ns + pivot_error_ns) == unix_ns


def test_the_era_ends_in_february_2036():
    assert to_timestamp(ROLLOVER_NS - S) == 0xFFFFFFFF << 32
    assert to_timestamp(ROLLOVER_NS + S // 2) == 1 << 31


def test_ntplib_reads_the_same_fields():
    header = Header(
        1, 4, 4, 2, 6, -20, 1 << 15, 1 << 14, b"\xc0\0\2\1", transmit=to_timestamp(1_800_000_000 * S + S // 4)
    )
    theirs = ntplib.NTPStats()
    theirs.from_data(header.encode())
    assert (theirs.leap, theirs.version, theirs.mode, theirs.stratum) == (1, 4, 4, 2)
    assert (theirs.poll, theirs.precision, theirs.ref_id) == (6, -20, 0xC0000201)
    assert (
        (theirs.root_delay, theirs.root_dispersion)
        == (header.root_delay_s, header.root_dispersion_s)
        == (0.5, 0.25)
    )
    assert theirs.tx_time == pytest.approx(1_800_000_000.25, abs=1e-6)
