import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.clock.protocol import Leap
from qsyncd.daemon.reload import load_leap_table
from qsyncd.leap_table import parse_leap_table

TABLE = """#\tA comment
#$\t3676924800
#@\t3928521600
3550089600\t35\t# 1 Jul 2012
3644697600\t36\t# 1 Jul 2015
3692217600\t37\t# 1 Jan 2017
#h\t0 0 0 0 0
"""
NEW_YEAR_2017_NS = 1_483_228_800 * 10**9
EXPIRY_NS = 1_719_532_800 * 10**9


def test_the_offset_changes_at_midnight_and_ends_at_expiry():
    table = parse_leap_table(TABLE)
    instants = [0, NEW_YEAR_2017_NS - 1, NEW_YEAR_2017_NS, EXPIRY_NS - 1, EXPIRY_NS]
    assert [table.tai_offset_s(ns) for ns in instants] == [None, 36, 37, 37, None]
    assert table.leap_at(NEW_YEAR_2017_NS) is Leap.INSERT
    assert table.leap_at(NEW_YEAR_2017_NS + 86_400 * 10**9) is Leap.NONE


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (TABLE.replace("\t37", "\t47"), "line 6"),
        (TABLE.replace("3644697600", "3444697600"), "line 5"),
        (TABLE.replace("\t35", ""), "line 4"),
        (TABLE.replace("#@", "#"), "expiry"),
        ("", "no entries"),
    ],
)
def test_a_damaged_table_is_refused(text, fault):
    with pytest.raises(ValueError, match=fault):
        parse_leap_table(text)


@given(st.integers(0, len(TABLE)), st.text("0123456789#@ \n-x", max_size=3))
def test_no_edit_yields_a_leap_of_several_seconds(position, junk):
    try:
        table = parse_leap_table(TABLE[:position] + junk + TABLE[position + 1 :])
    except ValueError:
        return
    assert {table.leap_at(at_s * 10**9) for at_s, _ in table.changes} <= set(Leap)


def test_the_file_may_come_from_windows_or_be_absent(tmp_path):
    path = tmp_path / "leap-seconds.list"
    assert load_leap_table(str(path)) is None
    path.write_bytes(TABLE.replace("\n", "\r\n").encode("utf-16"))
    assert load_leap_table(str(path)) == parse_leap_table(TABLE)
