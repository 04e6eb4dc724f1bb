"""A real nginx with the configuration that `duecache steer` prints, and a real `duecache steer` beside it."""

import os
import re
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from random import Random

from duecache.stream.address import Address
from duecache.video.steering.config import example
from duecache.video.steering.options import Options

from .nginx import Nginx, open_folder
from .origin import Reply
from .servers import DUECACHE, free_port, running, wait_until
from .sidecar import Sidecar
from .video import fetch


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def file_sizes(root):
    """Of every file below a directory that is changing."""
    sizes = {}
    for folder, _, names in os.walk(root):
        for name in names:
            with suppress(FileNotFoundError):
                sizes[f"{folder}/{name}"] = os.lstat(f"{folder}/{name}").st_size
    return sizes


def printed(cache, feed, port, origin, slice_size=None):
    options = Options(cache_dir=cache, feed=Address("127.0.0.1", feed), nginx=Address("127.0.0.1", port))
    return example(options, 1 << 30, origin, slice_size)


class Steered:
    """`nginx` and `duecache` can each be stopped and started. `capacity` is in bytes."""

    def __init__(self, folder, capacity, flags):
        self.cache, self.capacity, self._flags = folder / "cache", capacity, list(map(str, flags))
        self.port, self.feed, self.metrics_port = free_port(), free_udp_port(), free_port()
        self._listen_port = free_port()
        self.url, self.listen = f"http://127.0.0.1:{self.port}", f"tcp://127.0.0.1:{self._listen_port}"
        self._messages, self._life = folder / "duecache.log", ExitStack()

    def start(self):
        command = [*DUECACHE, "steer", "--capacity", f"{self.capacity}B", "--cache-dir", self.cache]
        command += ["--feed", f"udp://127.0.0.1:{self.feed}", "--nginx", self.url, "--listen", self.listen]
        command += ["--metrics", f"127.0.0.1:{self.metrics_port}", "--no-optimum", *self._flags]
        enter = self._life.enter_context
        output = {"stdout": subprocess.DEVNULL, "stderr": enter(self._messages.open("a"))}
        process = enter(running(command, self._listen_port, **output))
        link = enter(socket.create_connection(("127.0.0.1", self._listen_port), 60))
        self.duecache = Sidecar(process, link, self.metrics_port)
        enter(self.duecache._lines)

    def stop(self):
        self._life.close()

    @property
    def messages(self):
        return self._messages.read_text()

    @property
    def used(self):
        return sum(file_sizes(self.cache).values())

    def stored(self):
        """The key of each file, in order."""
        keys = []
        for path in file_sizes(self.cache):
            with suppress(FileNotFoundError), open(path, "rb") as file:
                if "." not in Path(path).name and (match := re.search(rb"\nKEY: (.*)", file.read(9000))):
                    keys.append(match[1].decode("latin-1"))
        return sorted(keys)

    def get(self, target, method="GET", **headers):
        return fetch(self.url, target, method, **headers)

    def status(self, target, **headers):
        return self.get(target, **headers).headers["X-Cache-Status"]

    def settle(self):
        wait_until(lambda: self.used <= self.capacity, "the directory to be within the capacity")

    def wait_for_message(self, text):
        wait_until(lambda: text in self.messages, f"duecache to say {text!r}")

    def purge(self, *arguments):
        command = [*DUECACHE, "purge", *arguments, "--to", self.listen]
        return subprocess.run(command, capture_output=True, text=True)


@contextmanager
def steered(origin, *flags, capacity=50_000_000, slice_size=None, edit=None, start=True, **nginx):
    """`edit` is given nginx's configuration and the Steered, and returns the configuration to use."""
    with open_folder() as folder:
        pair = Steered(folder, capacity, flags)
        text = printed(pair.cache, pair.feed, pair.port, origin, slice_size)
        with Nginx(edit(text, pair) if edit else text, pair.port, **nginx) as pair.nginx:
            try:
                if start:
                    pair.start()
                yield pair
            finally:
                pair.stop()
        if start and "Traceback" in pair.messages:
            raise AssertionError(pair.messages)


def replacing(*pairs):
    """An `edit` that replaces each text with the one after it."""

    def edit(text, _):
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            if old not in text:
                raise LookupError(f"the printed configuration has no {old!r}")
            text = text.replace(old, new)
        return text

    return edit


def content(path, size):
    return Random(path).randbytes(size)


def ranged(size=20_000, exists=lambda path: True, **reply):
    """Objects for an Origin: `size` bytes that differ from path to path, and can be had by ranges."""

    def answer(seen):
        if not exists(seen.key):
            return None
        body, headers = content(f"/{seen.key}", size), reply.get("headers", {})
        if (match := re.fullmatch(r"bytes=(\d+)-(\d+)", seen.headers.get("range", ""))) is None:
            return Reply(body, **reply)
        start, end = int(match[1]), min(int(match[2]), size - 1)
        headers = {**headers, "Content-Range": f"bytes {start}-{end}/{size}"}
        return Reply(body[start : end + 1], **{**reply, "status": 206, "headers": headers})

    return lambda _: answer
