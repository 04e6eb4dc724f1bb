"""Origins that want headers, send unusual ones, or have more than segments."""

import os
import threading
import time
from contextlib import closing
from email.utils import formatdate, parsedate_to_datetime

import pytest

from support.origin import Origin, Reply
from support.servers import wait_until
from support.video import cmcd, connect, stack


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


@pytest.mark.parametrize("asked", [{}, {"Range": "bytes=0-999"}])
def test_a_film_is_passed_at_once_and_displaces_no_segment(asked):
    gate, film = threading.Event(), bytes(9_000_000)
    segments = {f"{number}.ts": bytes(100_000) for number in range(80)}
    with (
        Origin({**segments, "film.mp4": Reply(film, gate=gate)}) as origin,
        stack(origin.url, capacity="10MB") as cache,
        closing(connect(cache.url)) as viewer,
    ):
        assert {cache.get(f"/{name}").source for name in segments} == {"miss"}
        viewer.request("GET", "/film.mp4", headers=asked)
        answer = viewer.getresponse()
        assert (answer.read(1000), answer.headers["Cache-Status"]) == (film[:1000], "duecache; fwd=bypass")
        gate.set()
        assert {cache.get(f"/{name}").source for name in segments} == {"hit"}
        assert cache.duecache.metric("loads_total") == 80


def test_the_size_of_a_segment_can_be_set_and_binds_hints_but_not_clients():
    objects = {
        "1.ts": bytes(1000),
        "2.ts": bytes(1001),
        "3.ts": Reply(bytes(1001), chunked=True),
        "4.ts": bytes(1001),
    }
    with Origin(objects) as origin, stack(origin.url, "--max-segment", "1kB") as cache:
        assert cache.get("/1.ts", CMCD_Request='nor="2.ts"').source == "miss"
        cache.wait_for("gateway_hints_total", 1, result="dropped")
        assert [cache.get(name).source for name in ("/2.ts", "/3.ts")] == ["bypass"] * 2
        assert cache.duecache.ask("4.ts")["op"] == "serve"
        assert cache.get("/4.ts").source == "hit"


def test_a_stale_copy_is_revalidated_or_served_if_the_origin_fails_and_allows_it(site):
    controls = {"same": "", "lenient": ", stale-if-error=600", "strict": ""}
    for name, more in controls.items():
        site.put(name, Reply(b"bytes", headers={"ETag": '"1"', "Cache-Control": "max-age=1" + more}))
        assert site.get(name).source == "miss"
        site.put(name, Reply(status=503))
    site.put("same", Reply(status=304, headers={"ETag": '"1"', "Cache-Control": "max-age=600"}))
    time.sleep(1.05)
    confirmed = site.get("same")
    assert (confirmed.body, confirmed.source) == (b"bytes", "stale; fwd-status=304")
    assert (site.seen[-1].headers["if-none-match"], confirmed.headers["Cache-Control"]) == (
        '"1"',
        "max-age=600",
    )
    assert (site.get("same").source, site.targets.count("same")) == ("hit", 2)
    stale = site.get("lenient")
    assert (stale.body, stale.source, int(stale.headers["Age"]) >= 1) == (
        b"bytes",
        "stale; detail=stale-if-error",
        True,
    )
    assert site.get("strict").status == 503


def test_the_operator_can_allow_stale_copies_unless_the_origin_forbids_it():
    controls = {"a": "max-age=1", "b": "max-age=1, must-revalidate"}
    objects = {
        name: Reply(b"bytes", headers={"Cache-Control": control}) for name, control in controls.items()
    }
    with Origin(objects) as origin, stack(origin.url, "--stale-if-error", 600) as cache:
        assert [cache.get(path).status for path in ("/a", "/b")] == [200, 200]
        origin.stop()
        time.sleep(1.05)
        assert [cache.get(path).status for path in ("/a", "/a", "/b")] == [200, 200, 502]


def test_origin_headers_go_with_loads_passed_requests_and_probes():
    with Origin() as origin, stack(origin.url, "--origin-header", "X-Token: sesame") as cache:
        guarded(origin, lambda seen: seen.headers.get("x-token") == "sesame")
        answers = [cache.get("/1.ts", Origin="https://a.example"), cache.get("/a.m3u8", X_Token="mine")]
    assert [(answer.status, answer.source) for answer in answers] == [(200, "miss"), (200, "bypass")]
    assert len(origin.requests) == 3


def test_a_viewer_who_leaves_while_held_causes_no_fetch():
    with Origin() as origin, stack(origin.url, "--max-wait", 1000, "--wait", "always") as cache:
        with closing(connect(cache.url)) as viewer:
            viewer.request("GET", f"/1.ts?{cmcd('dl=3600000')}")
            cache.wait_for("waiting_requests", 1)
        cache.wait_for("waiting_requests", 0)
    assert origin.requests == []


def test_a_bucket_is_asked_with_our_signature_and_never_with_the_viewers_query(tmp_path):
    pytest.importorskip("botocore")
    with Origin(lambda key: key.encode()) as s3:
        env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        env |= {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_REGION": "us-east-1"}
        env |= {"AWS_ENDPOINT_URL": s3.url, "AWS_EC2_METADATA_DISABLED": "true", "HOME": str(tmp_path)}
        with stack("s3://bucket", env=env) as cache:
            answers = [cache.get("/a/1.ts?acl"), cache.get("/a.m3u8?versionId=1", Authorization="mine")]
            assert cache.get("/?list-type=2").status >= 400
    assert [(a.body, a.source) for a in answers] == [(b"bucket/a/1.ts", "miss"), (b"bucket/a.m3u8", "bypass")]
    assert [seen.target for seen in s3.requests] == ["/bucket/a/1.ts", "/bucket/a.m3u8"]
    assert all(seen.headers["authorization"].startswith("AWS4-HMAC-SHA256 ") for seen in s3.requests)


def test_an_origin_that_asks_for_a_pause_gets_one():
    with (
        Origin({"1.ts": Reply(status=503, headers={"Retry-After": "60"})}) as origin,
        stack(origin.url) as cache,
    ):
        answers = [cache.get(f"/{number}.ts") for number in (1, 1, 2)]
    assert [(answer.status, 0 < int(answer.headers["Retry-After"]) <= 60) for answer in answers] == [
        (503, True)
    ] * 3
    assert len(origin.requests) == 1
