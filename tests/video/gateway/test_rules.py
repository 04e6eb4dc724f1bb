"""Freshness, and headers that make no sense."""

from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.video.gateway import rules

NOON, ONE = "Mon, 01 Jan 2024 12:00:00 GMT", "Monday, 01-Jan-24 13:00:00 GMT"
AT_NOON = 1704110400


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({}, inf),
        ({"cache-control": "public, immutable"}, inf),
        ({"cache-control": 'Max-Age="60"', "expires": "0"}, 60),
        ({"cache-control": "max-age=60, s-maxage=600"}, 600),
        ({"cache-control": "max-age=60, max-age=5"}, 5),
        ({"cache-control": "max-age=-1"}, 0),
        ({"expires": ONE, "date": NOON}, 3600),
        ({"expires": "Mon Jan  1 13:00:00 2024"}, 3590),
    ],
    ids=str,
)
def test_lifetime(headers, seconds):
    assert rules.lifetime(headers, loaded_at=AT_NOON + 10) == seconds


WORDS = ["bytes=", "max-age=", "-", ",", '"', "W/", "*", " ", ":", "0", "7", "9" * 20, "²", "Jan", "+", NOON]
VALUES = st.lists(st.sampled_from(WORDS), max_size=8).map("".join)
STORED = ["etag", "last-modified", "cache-control", "expires", "date", "age"]
ASKED = ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"]


@given(st.dictionaries(st.sampled_from(STORED), VALUES), st.dictionaries(st.sampled_from(ASKED), VALUES))
def test_any_headers_have_an_answer(stored, asked):
    assert rules.precondition(stored, asked) in (None, 304, 412)
    assert set(rules.wanted_range(stored, asked, 10) or ()) <= set(range(10))
    assert rules.age(stored, AT_NOON, AT_NOON + 1) >= 1
    assert rules.lifetime(stored, AT_NOON) > -inf
