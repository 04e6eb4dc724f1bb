"""Real players, through a steered nginx and through a plain one that slices."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from support.browser import chromium
from support.nginx import Nginx, open_folder
from support.origin import Origin, Reply
from support.servers import free_port, need, wait_until
from support.steering import steered
from support.video import ffmpeg, make_hls
from support.video_player import hls_js, outcome, play, published

SLICE = 65536
PLAIN = """
proxy_cache_path {folder}/plain keys_zone=plain:1m max_size=1g;
server {{
    listen 127.0.0.1:{port};
    proxy_cache plain;
    proxy_cache_lock on;
    proxy_http_version 1.1;
    location / {{
        slice {slice};
        proxy_cache_key $uri$slice_range;
        proxy_set_header Range $slice_range;
        proxy_cache_valid 200 206 1d;
        proxy_pass {origin}/plain/;
    }}
}}"""
ORIGIN = """
log_format sent '$uri $body_bytes_sent';
server {{
    listen 127.0.0.1:{port};
    access_log {folder}/sent.log sent;
    location ~ ^/[a-z]+/(live/.*m3u8)$ {{ alias {folder}/titles/$1; expires 1s; }}
    location ~ ^/[a-z]+/(.*)$ {{ alias {folder}/titles/$1; }}
}}"""
HLS = "-f hls -hls_time 1 -hls_playlist_type vod"
TITLES = {
    "fmp4/title.m3u8": f"{HLS} -hls_segment_type fmp4",
    "ranges/title.m3u8": f"{HLS} -hls_flags single_file",
    "time/title.mpd": "-f dash -seg_duration 1 -media_seg_name s$RepresentationID$-$Time$.m4s",
    "base/title.mp4": "-an -movflags dash+global_sidx+frag_keyframe",
    "large/title.mp4": "",
}
SEGMENT_BASE = """<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT12S"
profiles="urn:mpeg:dash:profile:isoff-on-demand:2011" minBufferTime="PT1S"><Period>
<AdaptationSet mimeType="video/mp4" contentType="video"><Representation id="0" bandwidth="2000000">
<BaseURL>title.mp4</BaseURL>
<SegmentBase indexRange="{}-{}"><Initialization range="0-{}"/></SegmentBase>
</Representation></AdaptationSet></Period></MPD>"""


@contextmanager
def both(folder):
    port, plain_port = free_port(), free_port()
    with (
        Nginx(ORIGIN.format(folder=folder, port=port), port) as origin,
        Nginx(
            PLAIN.format(folder=folder, port=plain_port, slice=SLICE, origin=origin.url), plain_port
        ) as plain,
        steered(f"{origin.url}/steered", slice_size=SLICE) as pair,
    ):
        yield f"{origin.url}/direct", plain.url, pair.url


@pytest.fixture(scope="module")
def site():
    with open_folder() as folder:
        source = folder / "source.mp4"
        words = (
            "-f lavfi -i testsrc2=size=160x90:rate=10:duration=12 -f lavfi -i sine=duration=12 -c:v libx264"
        )
        words += " -preset ultrafast -g 10 -b:v 2M -maxrate 2M -bufsize 2M -x264-params nal-hrd=cbr:filler=1"
        ffmpeg(*words.split(), source)
        for name, how in TITLES.items():
            (folder / "titles" / name).parent.mkdir(parents=True)
            ffmpeg("-i", source, "-c", "copy", *how.split(), folder / "titles" / name)
        data = (folder / "titles/base/title.mp4").read_bytes()
        start = data.index(b"sidx") - 4
        end = start + int.from_bytes(data[start : start + 4]) - 1
        (folder / "titles/base/title.mpd").write_text(SEGMENT_BASE.format(start, end, start - 1))
        with both(folder) as urls:
            yield folder, urls


def packets(url, *before):
    return ffmpeg(*before, "-i", url, "-map", 0, "-c", "copy", "-f", "framemd5", "-")


def sent(folder, prefix, ending=""):
    lines = [line.split() for line in (folder / "sent.log").read_text().splitlines()]
    return sum(int(size) for uri, size in lines if uri.startswith(prefix) and uri.endswith(ending))


@pytest.mark.parametrize(
    "title", ["fmp4/title.m3u8", "ranges/title.m3u8", "time/title.mpd", "base/title.mpd", "large/title.mp4"]
)
def test_ffmpeg_reads_it_right_for_no_more_traffic(site, title):
    folder, (direct, plain, ours) = site
    for seek in [("-ss", 9), ("-ss", 3), ()] if title.startswith("large") else [(), ()]:
        right = packets(f"{direct}/{title}", *seek)
        assert right.count("\n") > 25
        assert packets(f"{ours}/{title}", *seek) == packets(f"{plain}/{title}", *seek) == right
    name = title.partition("/")[0]
    # Only the playlist may have been fetched again, since the example keeps one for just a second.
    again = sent(folder, f"/steered/{name}", title[-4:]) if not title.endswith(".mp4") else 0
    assert 10 * SLICE < sent(folder, f"/steered/{name}") - again <= sent(folder, f"/plain/{name}")


def test_ffmpeg_follows_a_live_stream(site):
    folder, urls = site
    live = folder / "titles" / "live"
    live.mkdir()
    command = [
        need("ffmpeg", "ffmpeg"),
        "-nostdin",
        "-v",
        "error",
        "-readrate",
        "2",
        "-i",
        folder / "source.mp4",
    ]
    command += [
        *["-c", "copy", "-f", "hls", "-hls_time", "1", "-hls_list_size", "0", "-hls_flags", "temp_file"],
        live / "title.m3u8",
    ]
    with subprocess.Popen(command), ThreadPoolExecutor(4) as viewers:
        wait_until((live / "title.m3u8").exists, "the stream to begin")
        read = list(
            viewers.map(lambda url: packets(f"{url}/live/title.m3u8", "-live_start_index", 0), urls[1:] * 2)
        )
    assert set(read) == {packets(f"{urls[0]}/live/title.m3u8")}
    once = sum(file.stat().st_size for file in live.glob("*.ts"))
    assert once == sent(folder, "/steered/live", ".ts") <= sent(folder, "/plain/live", ".ts")
    shutil.rmtree(live)


def test_hls_js_plays_a_cold_title_with_read_ahead(tmp_path):
    hls_js()
    make_hls(tmp_path / "hls", 24)
    with (
        Origin(published(tmp_path)) as origin,
        steered(origin.url, "--read-ahead=1") as pair,
        Origin(lambda _: Reply(headers={"Content-Type": "text/html"})) as page,
        chromium() as browser,
    ):
        short = {"maxBufferLength": 6, "maxMaxBufferLength": 6}
        modes = {"hinted": {**short, "cmcd": {}}, "silent": short}
        pages = [
            play(browser, page.url, f"{pair.url}/{mode}/hls/master.m3u8", config, rate=2)
            for mode, config in modes.items()
        ]
        for report in map(outcome, pages):
            assert (report["stalls"], report["errors"], len(report["levels"]) >= 10) == (0, [], True)
    for mode in modes:
        assert (
            sum(seen.key.startswith(mode) and "duecache-load" in seen.headers for seen in origin.requests)
            >= 5
        )
