from urllib.parse import quote, unquote, urlencode

import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.wire.cmcd import Cmcd, Hint, from_request, parse, split_query

VERSION_1 = 'bl=21300,br=3200,bs,d=4004,dl=18500,nor="..%2Flow%2F3.m4v",nrr="12-48",ot=v,pr=1.08,sid="a,b",su'
EXPECTED = Cmcd(18.5, 21.3, True, True, (Hint("../low/3.m4v", "12-48"),), 1.08, 4.004, "v", "a,b", 1, 3200)


def test_version_1_in_a_query_is_encoded_twice():
    query = f"sig=a%2Fb&CMCD={quote(VERSION_1, safe='')}&x"
    assert "%252F" in query
    assert from_request({}, query) == (EXPECTED, "sig=a%2Fb&x")


def test_version_1_in_headers_of_any_case():
    headers = {
        "cmcd-request": 'bl=21300,dl=18500,nor="..%2Flow%2F3.m4v",nrr="12-48",su',
        "CMCD-OBJECT": "br=3200, d=4004, ot=v",
        "CMCD-Status": "bs",
        "CMCD-Session": 'pr=1.08,sid="a,b"',
        "Other": "dl=1",
    }
    assert from_request(headers, "") == (EXPECTED, "")


def test_headers_overrule_the_query():
    assert from_request({"CMCD-Request": "dl=1000"}, "CMCD=dl%3D9000")[0].within == 1


def test_version_2_lists():
    cmcd = parse('bl=(9000;v 5000;a),nor=("../a/3%20.m4v";r="0-99" "4.m4v"),v=2')
    assert (cmcd.within, cmcd.version) == (5, 2)
    assert cmcd.hints == (Hint("../a/3%20.m4v", "0-99"), Hint("4.m4v"))


@pytest.mark.parametrize(
    ("rates", "kind", "expected"),
    [
        ("(3000;v 164;a)", ",ot=v", 3000),
        ("(3000;v 164;a)", ",ot=a", 164),
        ("(164;a 3000)", ",ot=v", 3000),
        ("(3000;v)", "", 3000),
        ("(3000;v 164;a)", "", None),
        ("(164;a)", ",ot=v", None),
    ],
)
def test_version_2_has_a_rate_for_each_type_of_object(rates, kind, expected):
    cmcd = parse(f"br={rates},mtp={rates}{kind},tb={rates},v=2")
    assert (cmcd.bitrate, cmcd.top_bitrate, cmcd.throughput) == (expected,) * 3


def test_a_query_is_form_encoded():
    payload = 'bl=(9000;v 5000;a),nor=("a+b.m4v" "4.m4v"),v=2'
    cmcd, rest = from_request({}, urlencode({"CMCD": payload}) + "&sig=a+b")
    assert (cmcd.buffer, cmcd.hints, rest) == (5, (Hint("a+b.m4v"), Hint("4.m4v")), "sig=a+b")


def test_bitmovin_sends_unrounded_floats_unencoded_and_always_su():
    cmcd, rest = from_request({}, "CMCD=bl=40123.456789012,dl=40123.456789012,nor=%221.23456.ts%22,su&t=1")
    assert cmcd.within == pytest.approx(40.123456)
    assert (cmcd.startup, cmcd.urgent, cmcd.hints, rest) == (True, True, (Hint("1.23456.ts"),), "t=1")


@pytest.mark.parametrize(
    ("payload", "within", "urgent"),
    [
        ("", None, True),
        ("dl=0,bl=9000", 0, True),
        ("bl=8000", 8, False),
        ("bl=8000,pr=2", 4, False),
        ("bl=8000,pr=0", 8, False),
        ("dl=8000,pr=2", 8, False),
        ("bl=4000,su", 4, True),
        ("bl=4000,su=?0,bs=false", 4, False),
        ("bl=40000,bs", 40, True),
        ("dl=-5", None, True),
        ("dl", None, True),
        ("dl=NaN,bl=2000", 2, False),
        ("dl=99999999999999999999999", None, True),
        ("dl=(),bl=(", None, True),
        ('cid=""-97"",dl=2000', 2, False),
        ('cid="x,dl=7",bl=2000', 2, False),
        ('cid="é,dl=2000', 2, False),
    ],
)
def test_slack(payload, within, urgent):
    cmcd = parse(payload)
    assert (cmcd.within, cmcd.urgent) == (within, urgent)


@pytest.mark.parametrize(
    ("reference", "target"),
    [
        ("3.m4s", "/t/hi/3.m4s"),
        ("./3.m4s?sig=a%2Fb#x", "/t/hi/3.m4s?sig=a%2Fb"),
        ("../lo/3.m4s", "/t/lo/3.m4s"),
        ("../../u/lo/3.m4s", "/u/lo/3.m4s"),
        ("/u/a b.m4s", "/u/a%20b.m4s"),
        ("../3.m4s", "/t/hi/3.m4s"),  # ExoPlayer
        ("../../lo/3.m4s", "/t/lo/3.m4s"),  # ExoPlayer
        ("", "/t/hi/2.m4s"),
        ("../../../../etc/passwd", None),
        ("%2e%2e/%2E%2E/%2e%2e/x", None),
        ("..%2F..%2F..%2Fx", None),
        ("..\\x", None),
        ("http://example.invalid/3.m4s", None),
        ("//example.invalid/3.m4s", None),
        ("a\r\nb", None),
        ("..", None),
    ],
)
def test_a_hint_stays_on_the_origin(reference, target):
    assert Hint(reference).resolve("/t/hi/2.m4s") == target


def test_a_range_alone_names_the_same_object():
    assert parse('nrr="100-"').hints == (Hint("", "100-"),)
    assert parse('nrr="x"').hints == ()


@given(st.lists(st.text("ab=%+;2CM", max_size=6), max_size=4), st.data())
def test_the_rest_of_the_query_is_kept_byte_for_byte(arguments, data):
    at = data.draw(st.integers(0, len(arguments)))
    query = "&".join([*arguments[:at], "CMCD=dl%3D1", *arguments[at:]])
    assert split_query(query) == ("&".join(arguments), "dl=1")


PIECES = ["dl", "bl", "nor", "nrr", "pr", "v", *'=,"();:@%?\\ .-/é', "..", "1", "9" * 14, "%2e", "%2F", "r"]


@given(st.lists(st.sampled_from(PIECES), max_size=20).map("".join))
def test_nothing_raises_and_no_hint_escapes(text):
    for payload in (text, f"dl={text}", f'nor="{text}"', f'nor=("{text}")'):
        cmcd = parse(payload)
        assert cmcd.within is None or 0 <= cmcd.within <= 86400
        for hint in cmcd.hints:
            if (target := hint.resolve("/a/b/c")) is not None:
                assert target.startswith("/")
                assert not {"", ".", ".."} & set(unquote(target.partition("?")[0]).split("/")[1:])
