"""A real gateway, alone and behind nginx, and titles made by ffmpeg."""

import http.client
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit

from .nginx import front, open_folder
from .servers import free_port, need, wait_until
from .sidecar import Sidecar, sidecar

TYPES = {
    ".m3u8": "application/vnd.apple.mpegurl",
    ".mpd": "application/dash+xml",
    ".ts": "video/mp2t",
    ".m4s": "video/iso.segment",
}
LADDER = (150, 400, 1000)  # kbit/s


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def source(self):
        """hit, miss or bypass; None if duecache did not supply it."""
        return self.headers.get("Cache-Status", "").removeprefix("duecache; ").removeprefix("fwd=") or None


def connect(url):
    return http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)


def fetch(url, target, method="GET", **headers):
    """`target` is sent as it is. An underscore in a header's name stands for a hyphen."""
    connection = connect(url)
    try:
        connection.request(method, target, headers={k.replace("_", "-"): v for k, v in headers.items()})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()


def cmcd(payload):
    return "CMCD=" + quote(payload, safe="")


@dataclass
class Stack:
    url: str  # nginx's, or else the gateway's
    cache: Path
    duecache: Sidecar

    def get(self, target, method="GET", **headers):
        return fetch(self.url, target, method, **headers)

    def wait_for(self, metric, value, **labels):
        wait_until(lambda: self.duecache.metric(metric, **labels) == value, f"{metric} to be {value}")


@contextmanager
def stack(origin, *flags, nginx=False, capacity="50MB", base="", **options):
    """`origin` is a URL on loopback, or a file:// one."""
    port = free_port()
    with ExitStack() as parts:
        cache = parts.enter_context(open_folder()) / "cache"
        ours = ["--gateway", port, "--capacity", capacity, "--adapter", f"dir://{cache}"]
        ours += ["--origin", origin + base]
        duecache = parts.enter_context(sidecar(*ours, *flags, metrics=True, **options))
        url = f"http://127.0.0.1:{port}"
        if nginx:
            url = parts.enter_context(front(port, urlsplit(origin).port, cache, base))
        yield Stack(url, cache, duecache)


def ffmpeg(*arguments):
    command = [need("ffmpeg", "ffmpeg"), "-nostdin", "-v", "error", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def _encoding(seconds, segment):
    """Three renditions of constant bitrate, with sound."""
    words = f"-f lavfi -i testsrc2=size=160x90:rate=10:duration={seconds} -f lavfi -i sine=duration={seconds}"
    words += f" -c:v libx264 -preset ultrafast -pix_fmt yuv420p -g {10 * segment} -x264-params nal-hrd=cbr"
    for n, rate in enumerate(LADDER):
        words += f" -map 0:v -b:v:{n} {rate}k -maxrate:v:{n} {rate}k -bufsize:v:{n} {rate}k"
    return [*words.split(), "-c:a", "aac", "-b:a", "32k"]


def make_hls(folder, seconds, segment=2):
    """FOLDER/master.m3u8."""
    ffmpeg(
        *_encoding(seconds, segment),
        *["-map", "1:a"] * len(LADDER),
        *f"-f hls -hls_time {segment} -hls_playlist_type vod -master_pl_name master.m3u8".split(),
        *("-var_stream_map", " ".join(f"v:{n},a:{n}" for n in range(len(LADDER)))),
        *("-hls_segment_filename", folder / "v%v" / "seg%d.ts", folder / "v%v" / "index.m3u8"),
    )


def make_dash(folder, seconds, segment=2):
    """FOLDER/title.mpd."""
    folder.mkdir(parents=True)
    ffmpeg(
        *_encoding(seconds, segment),
        *f"-map 1:a -f dash -seg_duration {segment}".split(),
        *("-adaptation_sets", "id=0,streams=v id=1,streams=a", folder / "title.mpd"),
    )
