"""What a wait does to a real player: `python bench/video_player.py`.

hls.js plays one title in real time in headless Chromium, many times over, on throttled links. First an
origin makes it wait for every segment by a fixed rule. Then it plays through nginx and the gateway with the
default settings and a cold cache. A cell is the share of segments played at the top rendition, and the
stalls. Needs the development install and hls.js (`make test` installs both).
"""

import argparse
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from duecache.stream.wire.cmcd import from_request

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.browser import chromium
from support.origin import Origin, Reply
from support.video import LADDER, make_hls, stack
from support.video_player import outcome, play, published

TOP_KBPS = 1.135 * LADDER[-1]  # as the manifest declares it
# The wait as a share of a segment's duration, and the seconds of buffer from which it is imposed.
RULES = [(0, 0), (0.25, 10), (0.5, 10), (1, 10), (0.25, 0), (1, 0)]
UNHINTED = ["bl", "br", "bs", "d", "dl", "mtp", "ot", "sid", "su", "tb"]


def slow_origin(objects, share, from_buffer):
    def reply(key):
        cmcd, _ = from_request({}, origin.requests[-1].target.partition("?")[2])
        waits = cmcd.duration and (cmcd.buffer or 0) >= from_buffer
        return replace(objects(key), delay=share * cmcd.duration if waits else 0)

    origin = Origin(reply)
    return origin


def column(browser, site, objects, link):
    """Every case at once, on links of `link` times the top bitrate."""
    with ExitStack() as parts:
        cases = {}
        for share, from_buffer in RULES:
            name = f"{share:g} of a segment, from {from_buffer} s of buffer" if share else "none"
            cases[name] = (parts.enter_context(slow_origin(objects, share, from_buffer)).url + "/a", {})
        origin = parts.enter_context(Origin(objects))
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        cache = parts.enter_context(stack(origin.url, "--wait=always", nginx=True, capacity="500MB", **quiet))
        cases["the gateway, without hints"] = (cache.url + "/a", {"includeKeys": UNHINTED})
        cases["the gateway"] = (cache.url + "/b", {})
        pages = {
            name: play(
                browser,
                site.url,
                f"{base}/master.m3u8",
                {"cmcd": cmcd, "maxMaxBufferLength": 30},  # as it is at real bitrates
                kbps=link * TOP_KBPS,
            )
            for name, (base, cmcd) in cases.items()
        }
        return {name: outcome(page) for name, page in pages.items()}


def cell(report):
    levels = report["levels"]
    failure = f", {report['errors'][0]}" if report["errors"] else ""
    return f"{levels.count(len(LADDER) - 1) / max(len(levels), 1):.0%}, {report['stalls']}{failure}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=90, help="the title's length")
    parser.add_argument("--segment", type=int, default=4, help="a segment's duration")
    parser.add_argument("--links", type=float, nargs="+", default=[2, 4, 20], help="times the top bitrate")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as name,
        Origin(lambda _: Reply(headers={"Content-Type": "text/html"})) as site,
        chromium() as browser,
    ):
        make_hls(Path(name), options.seconds, options.segment)
        columns = [column(browser, site, published(Path(name)), link) for link in options.links]
    print("| wait |", " | ".join(f"link of {link:g}x" for link in options.links), "|")
    print("|---" * (1 + len(columns)) + "|")
    for case in columns[0]:
        print(f"| {case} |", " | ".join(cell(reports[case]) for reports in columns), "|")


if __name__ == "__main__":
    main()
