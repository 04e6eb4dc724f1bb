import posixpath
from urllib.parse import unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.model import RequestError, UsageError
from duecache.stream.urls import BaseUrl, redacted

BASE = BaseUrl("http://origin.test/media")
PIECES = [
    "..",
    ".",
    "/",
    "\\",
    "%2e",
    "%2E",
    "%2f",
    "%5c",
    "%25",
    "2e",
    "?",
    "#",
    "a",
    "@",
    ":",
    " ",
    "\t",
    ";",
]


@pytest.mark.parametrize(
    ("key", "rest"),
    [
        ("a/b.ts", "a/b.ts"),
        ("/a/b.ts", "a/b.ts"),
        ("a b?c#d%41+", "a%20b%3Fc%23d%2541%2B"),
        ("é\r\n\\", "%C3%A9%0D%0A%5C"),
        ("..a/b../.../.hidden", "..a/b../.../.hidden"),
        ("http://other.test/x", "http://other.test/x"),
    ],
)
def test_a_key_is_a_literal_path(key, rest):
    assert BASE.for_key(key) == "http://origin.test/media/" + rest


def test_a_target_keeps_its_escapes_and_query():
    assert BASE.for_target("/a%2Cb+c?sig=a%2fb+c&up=../x") == BASE.url + "a%2Cb+c?sig=a%2fb+c&up=../x"
    assert BASE.for_target("a b\r\n#c\\") == BASE.url + "a%20b%0D%0A%23c%5C"


@pytest.mark.parametrize(
    "path",
    [
        "..",
        "../x",
        "a/../../x",
        "a/./x",
        "a\\..\\x",
        "%2e%2E/x",
        ".%2e%2fx",
        "%252e%252e%252fx",
        "..%5cx",
        "..;/x",
        "..%00/x",
        "%c0%ae%c0%ae/x",
        "%u002e%u002e/x",
        "\uff0e\uff0e/x",
        "%" + "25" * 20 + "2e./x",
    ],
)
def test_dot_segments_are_refused_in_any_encoding(path):
    for method in (BASE.for_key, BASE.for_target):
        with pytest.raises(RequestError, match="outside the origin"):
            method(path)


@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_whatever_is_accepted_stays_inside(text):
    for method in (BASE.for_key, BASE.for_target, lambda to: BASE.for_redirect(BASE.url + "a/b", to)):
        try:
            parts = urlsplit(method(text))
        except RequestError:
            continue
        assert (parts.netloc, parts.fragment) == ("origin.test", "")
        path = parts.path
        for _ in range(4):
            assert (posixpath.normpath(path.replace("\\", "/")) + "/").startswith("/media/")
            path = unquote(path)


@pytest.mark.parametrize("location", ["../c?x=1", "/media/c?x=1#y", "HTTP://me@ORIGIN.test:80/media/c?x=1"])
def test_redirects_inside_the_base(location):
    assert BASE.for_redirect(BASE.url + "a/b", location) == BASE.url + "c?x=1"


@pytest.mark.parametrize(
    "location",
    [
        "../../x",
        "/media-private/x",
        "/media/%2e%2e/x",
        "//other.test/media/x",
        "http://origin.test:81/media/x",
        "https://origin.test/media/x",
        "http://origin.test@other.test/media/x",
        "file:///media/x",
        "http://[",
    ],
)
def test_redirects_outside_the_base(location):
    with pytest.raises(RequestError, match="outside"):
        BASE.for_redirect(BASE.url + "a/b", location)


@pytest.mark.parametrize(
    "url",
    [
        "http://me:secret@",
        "http://me:secret@host:port",
        "http://me:secret/x@host",
        "http://me:secret?x@host",
        "http://host/?token=secret",
        "http://host/?a=@&token=secret",
        "me:secret@host",
        "http://me:secret\udcff@host",
        "http://me:secret@h/..",
    ],
)
def test_a_bad_base_is_refused_without_its_secrets(url):
    with pytest.raises(UsageError) as failure:
        BaseUrl(url)
    assert "secret" not in str(failure.value)


def test_credentials_move_to_a_header():
    base = BaseUrl("https://me:p%40ss@[::1]:8443/a b/")
    assert (base.url, base.headers) == ("https://[::1]:8443/a%20b/", {"Authorization": "Basic bWU6cEBzcw=="})
    assert redacted("redis://:pw@host/0?namespace=a") == "redis://host/0"
    assert redacted("dir:///cache/a@b") == "dir:///cache/a@b"
