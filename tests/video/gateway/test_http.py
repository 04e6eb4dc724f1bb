"""It is a correct HTTP cache, alone and behind nginx."""

import gzip
import http.client
import random
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from support.origin import Reply
from support.servers import wait_until
from support.video import cmcd, connect

BODY = random.Random(0).randbytes(1000)
THEN, BEFORE = "Tue, 02 Jan 2024 00:00:00 GMT", "Mon, 01 Jan 2024 00:00:00 GMT"
HEADERS = {
    "Content-Type": "video/mp2t",
    "ETag": '"v1"',
    "Last-Modified": THEN,
    "Cache-Control": "public, max-age=3600",
    "Content-Language": "en",
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "Date",
    "Timing-Allow-Origin": "*",
    "Cross-Origin-Resource-Policy": "cross-origin",
}


def test_a_miss_a_hit_and_a_head_have_the_origins_headers(site):
    site.put("1.ts", Reply(BODY, headers=HEADERS | {"Age": "100"}))
    answers = [site.get("1.ts", method) for method in ("HEAD", "GET", "GET", "HEAD")]
    assert [(a.status, a.source, a.body) for a in answers] == [
        (200, "bypass", b""),
        (200, "miss", BODY),
        (200, "hit", BODY),
        (200, "hit", b""),
    ]
    for answer in answers:
        assert {name: answer.headers.get_all(name) for name in HEADERS} == {
            k: [v] for k, v in HEADERS.items()
        }
        assert answer.headers["Content-Length"] == "1000"
        assert 100 <= int(answer.headers["Age"]) < 200
        assert "X-Accel-Redirect" not in answer.headers
    assert answers[2].headers.get_all("Accept-Ranges") == ["bytes"]
    assert [seen.method for seen in site.seen] == ["HEAD", "GET"]


def test_no_validator_is_made_up(site):
    site.put("1.ts", b"")
    answer = site.get("1.ts", Range="bytes=0-")
    assert (answer.status, answer.body) == (200, b"")
    assert not {"ETag", "Last-Modified"} & set(answer.headers)


@pytest.mark.parametrize(
    ("headers", "status", "part"),
    [
        ({"Range": "bytes=0-"}, 206, (0, 999)),
        ({"Range": "bytes=10-19"}, 206, (10, 19)),
        ({"Range": "bytes=990-5000"}, 206, (990, 999)),
        ({"Range": "bytes=-5"}, 206, (995, 999)),
        ({"Range": "bytes=-5000"}, 206, (0, 999)),
        ({"Range": "bytes=1000-"}, 416, None),
        ({"Range": "bytes=-0"}, 416, None),
        ({"Range": "bytes=9-3"}, 200, None),
        ({"Range": "bytes=0-1,5-6"}, 200, None),
        ({"Range": "seconds=1-2"}, 200, None),
        ({"Range": "bytes=1-2", "If-Range": '"v1"'}, 206, (1, 2)),
        ({"Range": "bytes=1-2", "If-Range": THEN}, 206, (1, 2)),
        ({"Range": "bytes=1-2", "If-Range": '"v0"'}, 200, None),
        ({"Range": "bytes=1-2", "If-Range": 'W/"v1"'}, 200, None),
        ({"Range": "bytes=1-2", "If-Range": BEFORE}, 200, None),
        ({"If-None-Match": '"a,b", W/"v1"'}, 304, None),
        ({"If-None-Match": "*", "Range": "bytes=5000-"}, 304, None),
        ({"If-None-Match": '"v0"', "If-Modified-Since": THEN}, 200, None),
        ({"If-Modified-Since": THEN}, 304, None),
        ({"If-Modified-Since": BEFORE}, 200, None),
        ({"If-Modified-Since": "yesterday"}, 200, None),
        ({"If-Match": '"v1"', "If-Unmodified-Since": BEFORE}, 200, None),
        ({"If-Match": 'W/"v1"'}, 412, None),
        ({"If-Unmodified-Since": THEN}, 200, None),
        ({"If-Unmodified-Since": BEFORE}, 412, None),
    ],
    ids=str,
)
def test_ranges_and_conditions_cold_and_warm(site, headers, status, part):
    site.put("1.ts", Reply(BODY, headers=HEADERS))
    for _ in range(2):
        answer = site.get("1.ts", **headers)
        assert answer.status == status
        assert answer.body == (BODY[part[0] : part[1] + 1] if part else BODY if status == 200 else b"")
        extent = "bytes {}-{}/1000".format(*part) if part else "bytes */1000" if status == 416 else None
        assert answer.headers["Content-Range"] == extent
        assert (answer.headers["ETag"], answer.headers["Access-Control-Allow-Origin"]) == ('"v1"', "*")
    [seen] = site.seen
    assert not {name.lower() for name in headers} & set(seen.headers)


@pytest.mark.parametrize("status", [401, 403, 404, 410, 451, 503])
def test_the_origins_status_is_passed_on_and_not_remembered(site, status):
    pause = "0" if status == 503 else "3"  # With a 503 it would be obeyed.
    site.put("1.ts", Reply(status=status, headers={"Access-Control-Allow-Origin": "*", "Retry-After": pause}))
    answer = site.get("1.ts", Origin="https://a.example")
    assert answer.status == status
    assert (answer.headers["Access-Control-Allow-Origin"], answer.headers["Retry-After"]) == ("*", pause)
    if status in (404, 410):
        assert len(site.seen) == 1
    site.put("1.ts", BODY)
    assert (site.get("1.ts").body, site.get("1.ts").source) == (BODY, "hit")


@pytest.mark.parametrize(
    ("name", "body", "theirs", "ours"),
    [
        ("1.ts", b"", {"Cache-Control": "no-store"}, {}),
        ("1.ts", b"", {"Cache-Control": "max-age=60, Private"}, {}),
        ("1.ts", b"", {"Cache-Control": "no-cache"}, {}),
        ("1.ts", b"", {"Cache-Control": "max-age=60, s-maxage=0"}, {}),
        ("1.ts", b"", {"Cache-Control": "max-age=60", "Age": "60"}, {}),
        ("1.ts", b"", {"Expires": "0"}, {}),
        ("1.ts", b"", {"Set-Cookie": "viewer=1"}, {}),
        ("1.ts", b"", {"Vary": "*"}, {}),
        ("1.ts", b"", {"Vary": "Accept-Language"}, {"Accept-Language": "fr"}),
        ("1.ts", b"", {}, {"Authorization": "Bearer a"}),
        ("1.ts", b"", {}, {"Cookie": "viewer=1"}),
        ("live.m3u8", b"", {"Cache-Control": "max-age=60"}, {}),
        ("live.MPD", b"", {}, {}),
        ("live", b"", {}, {"CMCD-Object": "ot=m"}),
        ("live", b"", {"Content-Type": "audio/x-mpegURL"}, {}),
        ("live", b"#EXTM3U\n", {"Content-Type": "text/plain"}, {}),
        ("live", b'<?xml version="1.0"?>\n<MPD type="dynamic">', {}, {}),
    ],
    ids=str,
)
def test_what_must_not_be_shared_is_not(site, name, body, theirs, ours):
    for version in (b"one", b"two", b"three"):
        site.put(name, Reply(body + version, headers=theirs))
        answer = site.get(name, **ours)
        assert (answer.body, answer.source) == (body + version, "bypass")
        assert theirs.items() <= dict(answer.headers).items()
        assert {name.lower(): value for name, value in ours.items()}.items() <= site.seen[-1].headers.items()
    assert len(site.seen) <= 4


def test_a_manifest_is_revalidated_at_the_origin(site):
    site.put("a.m3u8", Reply(status=304, headers={"ETag": '"v1"', "Connection": "X-Hop", "X-Hop": "1"}))
    answer = site.get(f"a.m3u8?{cmcd('ot=m')}&_HLS_msn=7", If_None_Match='"v1"', Accept_Encoding="br")
    assert (answer.status, answer.headers["ETag"], answer.headers["X-Hop"]) == (304, '"v1"', None)
    assert site.targets == ["a.m3u8?_HLS_msn=7"]
    headers = site.seen[0].headers
    assert (headers["if-none-match"], headers["accept-encoding"]) == ('"v1"', "br")
    assert "duecache-accel" not in headers


def test_credentials_neither_fill_the_cache_nor_read_it(site):
    site.put("1.ts", b"for members")
    assert site.get("1.ts", Cookie="member=1").body == b"for members"
    site.put("1.ts", b"for all")
    assert site.get("1.ts").body == b"for all"
    site.put("1.ts", b"for members")
    assert site.get("1.ts", Authorization="Basic YTpi").body == b"for members"
    assert site.get("1.ts").body == b"for all"


def test_a_stale_copy_is_replaced_by_one_fetch(site):
    site.put("1.ts", Reply(b"old", headers={"Cache-Control": "max-age=1"}))
    assert site.get("1.ts").body == b"old"
    site.put("1.ts", Reply(b"new", headers={"Cache-Control": "max-age=600"}))
    time.sleep(1.05)
    with ThreadPoolExecutor(20) as viewers:
        assert set(viewers.map(lambda _: site.get("1.ts").body, range(20))) == {b"new"}
    assert len(site.seen) == 2


def test_the_query_less_cmcd_is_in_the_key_and_reaches_the_origin(site):
    site.put("1.ts", BODY)
    assert site.get(f"1.ts?sig=a%2fb+c&{cmcd('bl=0')}&x").source == "miss"
    assert site.get(f"1.ts?{cmcd('broken=(')}&sig=a%2fb+c&x").source == "hit"
    assert site.targets == ["1.ts?sig=a%2fb+c&x"]
    site.put("1.ts", Reply(status=403))
    for other in ("1.ts", "1.ts?sig=forged&x", "1.ts?sig=a/b+c&x", f"1.ts?{cmcd('bl=0')}"):
        assert site.get(other).status == 403
    assert site.get("1.ts%3Fsig=a%2fb+c&x").status == 404


def test_an_ignored_argument_is_out_of_the_key_but_reaches_the_origin(site):
    site.put("1.ts", BODY)
    queries = ("checked=a&v=1", "v=1&checked=b", "checked=a&v=2", "v=1&checked=a;v=3")
    assert [site.get(f"1.ts?{query}").source for query in queries] == ["miss", "hit", "miss", "miss"]
    assert site.targets[0] == "1.ts?checked=a&v=1"


@pytest.mark.parametrize(
    ("sent", "name"),
    [
        ("a%20b%3F%23%25.ts", "a b?#%.ts"),
        ("%C3%A9+;x=1.ts", "é+;x=1.ts"),
        ("a%0D%0AX-Injected:%201", "a\r\nX-Injected: 1"),
        ("a//b..c.ts", "a//b..c.ts"),
        ("%24uri$host", "$uri$host"),
    ],
)
def test_odd_names_are_only_names(site, sent, name):
    site.put(name, BODY)
    answers = [site.get(sent), site.get(sent)]
    assert [(answer.body, answer.source) for answer in answers] == [(BODY, "miss"), (BODY, "hit")]
    assert "X-Injected" not in answers[1].headers
    assert site.targets == [sent]


def test_a_name_too_long_for_a_key_is_passed_on(site):
    site.put("a" * 5000, BODY)
    assert site.get("a" * 5000).body == BODY


@pytest.mark.parametrize("path", ["../x", "%2e%2e/x", "a/..%2f..%2fx", "%252e%252e/x", "./x", "a/..;/x"])
def test_no_path_leaves_the_origins_base(site, path):
    before = len(site.origin.requests)
    assert site.get(path).status == site.get(path, Cookie="a=1").status == 400
    assert len(site.origin.requests) == before


def test_other_methods_are_refused(site):
    answer = site.get("1.ts", "DELETE")
    assert (answer.status, answer.headers["Allow"], site.seen) == (405, "GET, HEAD, OPTIONS", [])


def test_encoded_bytes_stay_as_the_origin_has_them(site):
    site.put("1.vtt", Reply(gzip.compress(BODY), headers={"Content-Encoding": "gzip"}))
    for answer in (site.get("1.vtt", Accept_Encoding="gzip"), site.get("1.vtt", Cookie="a=1")):
        assert (gzip.decompress(answer.body), answer.headers["Content-Encoding"]) == (BODY, "gzip")
    assert site.seen[0].headers["accept-encoding"] == "identity"


@pytest.mark.parametrize("name", ["1.ts", "a.m3u8"])
def test_the_origin_cannot_instruct_nginx_or_break_a_header(site, name):
    headers = {"X-Accel-Redirect": "/_duecache/.duecache-format-1", "Content-Disposition": "inline; a=\xff"}
    site.put(name, Reply(BODY, headers=headers))
    answer = site.get(name)
    assert (answer.body, answer.headers["X-Accel-Redirect"]) == (BODY, None)


def test_the_viewer_follows_redirects(site):
    inside = f"{site.origin.url}/base{site.folder}/2.ts?a=1"
    for location, expected in ((inside, f"{site.folder}/2.ts?a=1"), ("https://cdn.example/x",) * 2):
        site.put("1.ts", Reply(status=302, headers={"Location": location}))
        answer = site.get("1.ts")
        assert (answer.status, answer.headers["Location"]) == (302, expected)
    assert set(site.targets) == {"1.ts"}


@pytest.mark.parametrize("chunked", [False, True])
def test_an_object_too_large_to_cache_is_passed_through(site, chunked):
    film = BODY * 6000
    site.put("film.mp4", Reply(film, chunked=chunked))
    assert [site.get("film.mp4").body == film for _ in range(2)] == [True, True]
    site.put("film.mp4", Reply(b"ab", status=206, headers={"Content-Range": "bytes 1-2/6000000"}))
    answer = site.get("film.mp4", Range="bytes=1-2")
    assert (answer.status, answer.body, site.seen[-1].headers["range"]) == (206, b"ab", "bytes=1-2")
    assert len(site.seen) == 4


def test_a_range_does_not_wait_for_the_whole_of_a_slow_file(site):
    gate = threading.Event()
    site.put("film.mp4", Reply(BODY, gate=gate))
    with ThreadPoolExecutor(1) as viewer:
        asked = viewer.submit(site.get, "film.mp4", Range="bytes=1-2")
        wait_until(lambda: site.seen, "the load")
        site.put("film.mp4", Reply(BODY[1:3], status=206, headers={"Content-Range": "bytes 1-2/1000"}))
        assert asked.result().body == BODY[1:3]
    gate.set()
    wait_until(lambda: site.get("film.mp4", Range="bytes=1-2").source == "hit", "the load to end")
    assert sum("range" not in seen.headers for seen in site.seen) == 1


@pytest.mark.parametrize("chunked", [False, True])
def test_half_an_object_never_looks_whole(site, chunked):
    site.put("1.ts", Reply(BODY * 100, cut=True, chunked=chunked))
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        site.get("1.ts")
    site.put("1.ts", BODY)
    assert (site.get("1.ts").body, site.get("1.ts").source) == (BODY, "hit")


def test_a_viewer_who_leaves_costs_the_others_nothing(site):
    gate = threading.Event()
    site.put("1.ts", Reply(BODY * 3000, gate=gate))
    first, second = connect(site.cache.url), connect(site.cache.url)
    first.request("GET", f"{site.folder}/1.ts")
    wait_until(lambda: site.seen, "the load")
    second.request("GET", f"{site.folder}/1.ts")
    first.close()
    gate.set()
    assert second.getresponse().read(10) == BODY[:10]
    second.close()  # in mid-body
    assert site.get("1.ts").body == BODY * 3000
    assert len(site.seen) == 1


def test_one_connection_carries_every_kind_of_answer(site):
    site.put("1.ts", Reply(BODY, headers=HEADERS))
    site.put("a.m3u8", Reply(BODY, chunked=True))
    connection = connect(site.cache.url)
    for method, name, headers, body in [
        ("GET", "1.ts", {}, BODY),
        ("HEAD", "1.ts", {}, b""),
        ("HEAD", "a.m3u8", {}, b""),
        ("GET", "a.m3u8", {}, BODY),
        ("GET", "1.ts", {"If-None-Match": "*"}, b""),
        ("GET", "1.ts", {"Range": "bytes=0-0"}, BODY[:1]),
    ] * 2:
        connection.request(method, f"{site.folder}/{name}", headers=headers)
        response = connection.getresponse()
        assert (response.read(), response.will_close) == (body, False)
    connection.close()


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("GET http://elsewhere.example{}/1.ts?a=1 HTTP/1.1", b"200"),
        ("GET {}/1.ts?a=\xff HTTP/1.1", b"400"),
        ("GET {}/1.ts#a HTTP/1.1", b"400"),
        ("\x16\x03\x01{}", b"400"),
    ],
)
def test_unusual_request_lines(site, line, status):
    site.put("1.ts", BODY)
    with socket.create_connection(("127.0.0.1", urlsplit(site.cache.url).port), 60) as link:
        link.sendall(f"{line.format(site.folder)}\r\nHost: a\r\n\r\n".encode("latin-1"))
        assert status in link.recv(100)
