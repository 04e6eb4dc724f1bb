"""Keys, series, and how long a viewer may be held."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.model import RequestError
from duecache.stream.urls import BaseUrl
from duecache.stream.wire.cmcd import parse
from duecache.video.gateway.options import Options
from duecache.video.gateway.patience import patience
from duecache.video.names import Names

NAMES = Names()
BASE = BaseUrl("http://origin.example/base")


def place(path, names=NAMES):
    return names.place(names.name(path, "v=7"))


@pytest.mark.parametrize(
    ("path", "series", "index"),
    [
        ("/show2/720p/seg12.ts", "show2/720p/seg#.ts", 12),
        ("/a/12.m4s", "a/#.m4s", 12),
        ("/a/chunk-stream0-00012.m4s", "a/chunk-stream0-#.m4s", 12),
        ("/a/film_1080p_12.mp4", "a/film_1080p_#.mp4", 12),
        ("/a/film_12_1080p.ts", "a/film_#_1080p.ts", 12),
        ("/a/seg-12-f2-v1-a1.ts", "a/seg-#-f2-v1-a1.ts", 12),
        ("/a/media_w99_b5000_12.aac", "a/media_w99_b5000_#.aac", 12),
        ("/a/film-audio=128000-video=2000000-12.ts", "a/film-audio=128000-video=2000000-#.ts", 12),
        ("/a/infinite12.ts", "a/infinite#.ts", 12),
        ("/a/video/12", "a/video/#", 12),
        ("/a/init-stream0.m4s", None, None),
        ("/a1/film.mp4", None, None),
        ("/a/" + "9" * 30 + ".ts", None, None),
    ],
)
def test_usual_names_have_a_place(path, series, index):
    assert place(path) == (series, index)


def test_a_pattern_of_the_users():
    assert place("/a/7/v2.ts", Names(series_pattern=r"/(?P<index>\d+)/")) == ("a/#/v2.ts", 7)
    named = Names(series_pattern=r"/(?P<series>\w+)/(?P<index>\w+)?-")
    assert [place(path, named) for path in ("/a/7-f0.ts", "/a/x-1.ts", "/a/-1.ts")] == [
        ("a", 7),
        (None, None),
        (None, None),
    ]


PIECES = st.lists(st.sampled_from(["a", "/", ".", "%", "%2F", "%3F", "%61", "+", ";", " ", "é"]), max_size=4)


@given(st.lists(st.tuples(PIECES, PIECES), max_size=60))
def test_one_key_is_one_url_at_the_origin_whoever_asks(targets):
    urls = {}
    for path, query in targets:
        try:
            name = NAMES.name("/" + "".join(path), "".join(query))
        except RequestError:
            continue
        url = BASE.for_target(name.target)
        assert urls.setdefault(name.key, url) == url
        if name.key.startswith("./"):
            with pytest.raises(RequestError):
                BASE.for_key(name.key)
        else:
            assert BASE.for_key(name.key) == url


def test_no_signature_is_in_a_key():
    assert "hunter2" not in NAMES.name("/1.ts", "sig=hunter2").key


@pytest.mark.parametrize(
    ("payload", "seconds"),
    [
        ("", 0),
        ("dl=(", 0),
        ("dl=30000", 3),
        ("bl=(30000),v=2", 3),
        ("dl=12000,bl=30000", 1),
        ("dl=10000", 0),
        ("dl=30000,su", 0),
        ("dl=30000,bs", 0),
        ("dl=30000,d=2000", 0.5),
        ("dl=30000,d=2000,pr=2", 0.25),
        ("dl=30000,d=2000,br=1000,mtp=50000", 0.5),
        ("dl=30000,d=2000,br=1000,mtp=1900", 0),
        ("dl=30000,d=2000,br=1000,tb=4000,mtp=16000", 0.125),
        ("dl=30000,d=2000,br=0,tb=0,mtp=0", 0.5),
    ],
)
def test_patience(payload, seconds):
    assert patience(parse(payload), Options(max_wait=3, min_buffer=10)) == seconds


@pytest.mark.parametrize(
    "target", ["/film/1.ts", "/film/3.ts?v=1", "/film/my%20clip.ts", "/film/a+b.ts?v=1&t=2"]
)
def test_an_invalidation_means_the_key_of_the_url_or_the_key_itself(target):
    names = Names(frozenset(["t"]))
    path, _, query = target.partition("?")
    key = names.name(path, query).key
    for text in (target, target[1:], key, target + ("&" if query else "?") + "CMCD=su"):
        assert key in names.spellings(text, False)
    for prefix in ("/", "/film/", "film/", path, target):
        assert key.startswith(tuple(names.spellings(prefix, True)))
    assert not key.startswith(tuple(names.spellings("/films/", True)))
    assert key not in names.spellings(f"{path}?v=2", False)
