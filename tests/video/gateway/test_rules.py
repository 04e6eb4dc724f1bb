"""Freshness, and headers that make no sense."""

from email.utils import formatdate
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


@pytest.mark.parametrize("redated", [False, True])
@pytest.mark.parametrize("skew", [0, -5000])
def test_the_age_of_a_copy_with_expires_counts_once(redated, skew):
    loaded, now = 1_700_000_000, 1_700_000_600
    headers = {
        "date": formatdate(loaded + skew, usegmt=True),
        "expires": formatdate(loaded + skew + 1000, usegmt=True),
    }
    rules.state_age(headers, loaded, now, redated=redated)
    if redated:
        headers["date"] = formatdate(now, usegmt=True)
    assert rules.lifetime(headers, now) - rules.age(headers, now, now) == 400
