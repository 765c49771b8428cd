import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.text import duration, printable


@given(st.text())
def test_any_text_becomes_one_printable_line(text):
    assert printable(text).isprintable()


def test_printable_escapes_and_cuts():
    assert printable("a\x1b[2J\nµ\u202e") == "a\\x1b[2J\\nµ\\u202e"
    assert printable("x" * 20, 5) == "xxxxx..."


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0, "0 s"),
        (3e-10, "0.3 ns"),
        (12.5e-6, "12.5 µs"),
        (999.9e-6, "1 ms"),
        (-0.25, "-250 ms"),
        (64, "64 s"),
        (1024, "17.1 min"),
        (1e8, "1157 d"),
    ],
)
def test_durations_get_a_sensible_unit(seconds, text):
    assert duration(seconds) == text
