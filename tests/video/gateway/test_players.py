"""Real players, through nginx and the gateway."""

import pytest

from support.browser import chromium
from support.origin import Origin, Reply
from support.video import LADDER, ffmpeg, make_dash, make_hls, stack
from support.video_player import hls_js, outcome, play, published


@pytest.fixture(scope="module")
def titles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("titles")
    make_hls(folder / "hls", 36)
    make_dash(folder / "dash", 8)
    return folder


@pytest.fixture
def served(titles):
    with Origin(published(titles)) as origin, stack(origin.url, nginx=True, capacity="100MB") as cache:
        yield origin, cache


@pytest.mark.parametrize(("folder", "manifest"), [("hls", "master.m3u8"), ("dash", "title.mpd")])
def test_ffmpeg_reads_every_segment_as_the_origin_has_it(titles, served, folder, manifest):
    origin, cache = served

    def packets(url):
        return ffmpeg("-i", f"{url}/a/{folder}/{manifest}", "-map", 0, "-c", "copy", "-f", "framemd5", "-")

    cold, warm = packets(cache.url), packets(cache.url)
    segments = [file for file in (titles / folder).rglob("*") if file.suffix in (".ts", ".m4s")]
    assert len(segments) >= 20
    for file in segments:
        key = f"a/{file.relative_to(titles)}"
        answer = cache.get(f"/{key}")
        assert (answer.source, origin.count(key)) == ("hit", 1)
        assert answer.body == file.read_bytes()
    assert cold == warm == packets(origin.url)
    assert cold.count("\n") > 500


def test_hls_js_plays_as_well_as_straight_from_the_origin(served):
    hls_js()
    origin, cache = served
    modes = {
        "query": {},
        "headers": {"useHeaders": True, "version": 2},
        "unhinted": {"includeKeys": ["bl", "d", "su", "bs", "ot"]},  # as before hls.js 1.7, and so it is held
    }
    with Origin(lambda _: Reply(headers={"Content-Type": "text/html"})) as site, chromium() as browser:
        pages = [play(browser, site.url, f"{origin.url}/direct/hls/master.m3u8", {}, rate=2)]
        pages += [
            play(browser, site.url, f"{cache.url}/{mode}/hls/master.m3u8", {"cmcd": cmcd}, rate=2)
            for mode, cmcd in modes.items()
        ]
        direct, *through = map(outcome, pages)
    assert direct["levels"][-1] == len(LADDER) - 1
    for report in through:
        assert (report["stalls"], report["errors"], report["levels"][-1]) == (0, [], direct["levels"][-1])
    assert not any("CMCD" in seen.target for seen in origin.requests)
    assert cache.duecache.metric("gateway_hints_total", result="used") >= 20
    assert cache.duecache.metric("slack_seconds_sum") > 0
