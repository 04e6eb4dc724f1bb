"""hls.js in headless Chromium."""

import os
from pathlib import Path

import pytest

from .origin import Reply
from .video import TYPES

_HLS_JS = Path(__file__).parents[1] / "video/node_modules/hls.js/dist/hls.min.js"
_PLAY = """([url, config, rate]) => {
    const video = document.querySelector("video"), hls = new Hls(config);
    const report = window.report = {stalls: 0, levels: [], errors: [], started: false, ended: false};
    const buffered = () => video.buffered.length ? video.buffered.end(video.buffered.length - 1) : 0;
    video.onplaying = () => { report.started = true; video.playbackRate = rate; };
    video.onended = () => report.ended = true;
    // A busy machine can starve the decoder. That is no fault of the network's.
    video.onwaiting = () => report.stalls += report.started && buffered() - video.currentTime < 0.5
        && buffered() < video.duration - 0.5;
    hls.on(Hls.Events.FRAG_CHANGED, (_, {frag}) => report.levels.push(frag.level));
    hls.on(Hls.Events.ERROR, (_, error) => {
        const failed = error.type == "networkError" && error.details != "aborted";
        if (error.fatal || failed) report.errors.push(error.details);
        report.ended ||= error.fatal;
    });
    hls.loadSource(url);
    hls.attachMedia(video);
    video.play();
}"""


def hls_js():
    if not _HLS_JS.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs hls.js: install npm, and run make test")
    return _HLS_JS


def published(folder):
    """A folder's files as an origin's objects, open to every site. Any first step of a path is ignored."""

    def reply(key):
        file = folder / key.partition("/")[2]
        if not file.is_file():
            return None
        headers = {"Content-Type": TYPES[file.suffix], "Access-Control-Allow-Origin": "*"}
        return Reply(file.read_bytes(), headers=headers)

    return reply


def play(browser, site, url, config, *, rate=1, kbps=None):
    """Start to play in a page from the origin `site`, over a link of `kbps`. Returns the page."""
    page = browser.new_page()
    page.goto(site)
    page.set_content("<video muted></video>")
    page.add_script_tag(path=hls_js())
    if kbps is not None:
        link = {"offline": False, "latency": 20, "downloadThroughput": kbps * 125, "uploadThroughput": -1}
        session = page.context.new_cdp_session(page)
        session.send("Network.enable")
        session.send("Network.emulateNetworkConditions", link)
    page.evaluate(_PLAY, [url, config, rate])
    return page


def outcome(page):
    """Wait for the end: the stalls after start-up, the errors, and each segment's rendition."""
    page.wait_for_function("report.ended", timeout=280_000, polling=200)
    report = page.evaluate("report")
    page.close()
    return report
