"""Origins that want headers, send unusual ones, or have more than segments."""

import time
from email.utils import formatdate, parsedate_to_datetime

import pytest

from support.origin import Origin, Reply
from support.servers import wait_until
from support.video import cmcd, stack


def guarded(origin, allows):
    """The origin answers 403 unless `allows` says yes to the request."""
    origin.objects = lambda key: key.encode() if allows(origin.requests[-1]) else Reply(status=403)


@pytest.mark.parametrize("flags", [[], ["--ignore-arg", "t"]])
def test_an_origin_that_wants_a_referer_is_not_asked_twice_for_long(flags):
    with Origin() as origin, stack(origin.url, *flags) as cache:
        guarded(origin, lambda seen: "referer" in seen.headers or seen.key.startswith(("open/", "a/free")))
        assert cache.get("/a/free.ts").source == "miss"
        for number in [0, 0, 0, *range(1, 18)]:
            answer = cache.get(f"/a/{number}.ts?t=1", Referer="https://a.example/")
            assert (answer.body, answer.source) == (f"a/{number}.ts".encode(), "bypass")
        assert len(origin.requests) == 1 + 20 + 2
        assert cache.get("/a/1.ts?t=1").status == 403
        assert (cache.get("/a/free.ts").source, cache.get("/open/1.ts").source) == ("hit", "miss")


def test_viewers_who_are_refused_do_not_turn_the_cache_off(site):
    site.put("1.ts", Reply(status=403))
    assert {site.get(f"1.ts?forged={number}").status for number in range(5)} == {403}
    site.put("2.ts", b"two")
    assert site.get("2.ts").source == "miss"


def test_hints_that_have_lost_the_signature_are_given_up():
    with Origin() as origin, stack(origin.url) as cache:
        guarded(origin, lambda seen: "sig=" in seen.target)
        for number in range(20):
            assert cache.get(f"/a/{number}.ts?sig=1&" + cmcd(f'nor="{number + 1}.ts"')).status == 200
            cache.wait_for("gateway_hints_total", number + 1, result="dropped")
        assert len(origin.requests) == 20 + 3
        cache.get("/a/19.ts?sig=1", CMCD_Request='nor="20.ts%3Fsig%3D1"')
        wait_until(lambda: origin.requests[-1].target == "/a/20.ts?sig=1", "a hint with the signature")


@pytest.mark.parametrize("name", ["CDN-Cache-Control", "Surrogate-Control"])
@pytest.mark.parametrize("value", ["no-store", "max-age=60, private"])
def test_what_is_forbidden_to_cdns_is_passed(site, name, value):
    for version in (b"one", b"two"):
        site.put("1.ts", Reply(version, headers={name: value, "Cache-Control": "max-age=60"}))
        answer = site.get("1.ts")
        assert (answer.body, answer.source) == (version, "bypass")


def test_a_lifetime_for_cdns_comes_first(site):
    site.put("1.ts", Reply(headers={"CDN-Cache-Control": "max-age=0", "Cache-Control": "max-age=60"}))
    site.put("2.ts", Reply(headers={"CDN-Cache-Control": "max-age=60", "Cache-Control": "max-age=0"}))
    assert [site.get(name).source for name in ("1.ts", "2.ts", "2.ts")] == ["bypass", "miss", "hit"]


@pytest.mark.parametrize(
    "headers",
    [
        {"Link": "<2.ts>; rel=prefetch", "CMSD-Static": "ot=v,d=4000", "X-Frame-Options": "DENY"},
        {"X-Never-Heard-Of": "1", "x-amz-meta-title": "Film", "Link": "<2.ts>; rel=prefetch"},
    ],
)
def test_end_to_end_headers_are_kept(site, headers):
    site.put("1.ts", Reply(b"bytes", headers=headers | {"Connection": "X-Hop", "X-Hop": "1"}))
    for source in ("miss", "hit"):
        answer = site.get("1.ts")
        assert (answer.source, answer.body, answer.headers["X-Hop"]) == (source, b"bytes", None)
        assert {name: answer.headers.get_all(name) for name in headers} == {
            k: [v] for k, v in headers.items()
        }


def test_nginx_is_left_to_send_a_file_only_if_it_knows_its_headers():
    with Origin({"1.ts": Reply(b"bytes", headers={"X-Trace-Id": "7"})}) as origin, stack(origin.url) as cache:
        bodies = [
            cache.get("/1.ts", Duecache_Accel=known).body for known in ("1", "link, x-trace-", "x-trace-id")
        ]
    assert bodies == [b"bytes", b"", b""]


@pytest.mark.parametrize("age", [0, 400])
def test_a_copy_with_expires_has_the_same_lifetime_downstream(site, age):
    expires = time.time() + 1000
    site.put("1.ts", Reply(headers={"Expires": formatdate(expires, usegmt=True), "Age": age}))
    for _ in range(2):
        headers = site.get("1.ts").headers
        date, until = (parsedate_to_datetime(headers[name]).timestamp() for name in ("Date", "Expires"))
        now = time.time()
        left = until - date - max(int(headers.get("Age", 0)), now - date)  # RFC 9111, 4.2
        assert now + left == pytest.approx(expires - age, abs=4)


def test_a_long_header_gets_through_and_so_it_does_without_duecache():
    headers = {"Content-Security-Policy": "x" * 9000}
    objects = {name: Reply(b"bytes", headers=headers) for name in ("1.ts", "a.m3u8")}
    with Origin(objects) as origin, stack(origin.url, nginx=True) as cache:
        answers = [cache.get("/1.ts"), cache.get("/a.m3u8")]
        cache.duecache.process.kill()
        cache.duecache.process.wait()
        answers.append(cache.get("/1.ts"))
    assert [answer.source for answer in answers[1:]] == ["bypass", None]
    for answer in answers:
        assert (answer.body, answer.headers["Content-Security-Policy"]) == (b"bytes", "x" * 9000)
