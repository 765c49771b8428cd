import math
from contextlib import suppress
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsyncd.analysis.notation import format_number, parse_number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1", Fraction(1, 10)),
        (" -2 / 5 ", Fraction(-2, 5)),
        ("\N{MINUS SIGN}.5", Fraction(-1, 2)),
        ("1E-3", Fraction(1, 1000)),
        ("1/2 - 1e-3", Fraction(499, 1000)),
        ("sqrt(9)/10", Fraction(3, 10)),
        ("SQRT(2)-1", math.sqrt(2) - 1),
        ("-sqrt(2)/4", -math.sqrt(2) / 4),
    ],
)
def test_only_an_irrational_becomes_a_float(text, value):
    parsed = parse_number(text)
    assert (parsed, type(parsed)) == (value, type(value))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        *((text, "not a number") for text in ["", " ", "nan", "inf", "0,4", "1 2", "1.2.3", "1e999999999"]),
        ("1/0", "divides by zero"),
        ("sqrt(2)-sqrt(2)", "more than one square root"),
        ("1e10", "too large"),
        ("1" * 10_000, "at most 60 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_number_is_refused_with_the_reason(text, reason):
    with pytest.raises(ValueError, match=reason):
        parse_number(text)


@given(
    st.lists(st.sampled_from(["sqrt(2)", "sqrt(", ")", "e99", "e-99", *"019./+- "]), max_size=9).map("".join)
)
def test_any_text_is_a_finite_number_or_a_value_error(text):
    with suppress(ValueError):
        assert math.isfinite(parse_number(text))


@given(st.fractions(-1000, 1000, max_denominator=10**12))
def test_what_is_written_reads_back_exactly(value):
    assert parse_number(format_number(value)) == value
