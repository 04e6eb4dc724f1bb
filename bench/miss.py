"""The CPU time that a sidecar spends on one miss into dir://, beside that of another build.

    python bench/miss.py /path/to/other/venv/bin/duecache

Every request is for a new key, in a cache that is full or has room, from one client that keeps some number
of requests outstanding. The two builds take many short turns, and the figures are medians. The time of the
origin and of the client is not counted. It needs Linux.
"""

import argparse
import asyncio
import json
import os
import re
import shlex
import sys
import tempfile
import time
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count
from statistics import median

CASES = [("room", 32), ("full", 32), ("room", 1), ("full", 1)]
WARM_UP = 300


async def start_origin(size):
    head = (
        f'HTTP/1.1 200 OK\r\nContent-Length: {size}\r\nContent-Type: video/mp2t\r\nETag: "5f3a-{size:x}"\r\n'
        "Date: Tue, 02 Jan 2024 00:00:00 GMT\r\nLast-Modified: Mon, 01 Jan 2024 00:00:00 GMT\r\n\r\n"
    )
    answer = head.encode() + os.urandom(size)

    class Answering(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport, self.unread = transport, b""

        def data_received(self, data):
            *requests, self.unread = (self.unread + data).split(b"\r\n\r\n")
            self.transport.write(answer * len(requests))

    return await asyncio.get_running_loop().create_server(Answering, "127.0.0.1", 0)


class Sidecar:
    def __init__(self, process, reader, writer):
        self.process, self.reader, self.writer, self.numbers = process, reader, writer, count()

    def cpu_seconds(self):
        return time.clock_gettime(~self.process.pid << 3 | 2)  # As clock_getcpuclockid gives it.

    async def misses(self, total, outstanding):
        """Returns the CPU seconds for each."""
        start = self.cpu_seconds()
        for step in range(total + outstanding):
            if step >= outstanding and (answer := json.loads(await self.reader.readline()))["op"] != "serve":
                raise SystemExit(f"a miss failed: {answer}")
            if step < total:
                number = next(self.numbers)
                self.writer.write(b'{"key": "film/%d.ts", "id": %d, "within": 0}\n' % (number, number))
        return (self.cpu_seconds() - start) / total


@asynccontextmanager
async def sidecar(command, origin, capacity, folder):
    with tempfile.TemporaryDirectory(dir=folder) as cache:
        flags = ["--listen", "tcp://127.0.0.1:0", "--adapter", f"dir://{cache}", "--origin", origin]
        flags += ["--capacity", f"{capacity}B", "--hold", "0"]
        pipes = {"stdout": asyncio.subprocess.DEVNULL, "stderr": asyncio.subprocess.PIPE}
        process = await asyncio.create_subprocess_exec(*command, "serve", *flags, **pipes)
        try:
            said = b""
            while not (port := re.search(rb"listening on tcp://127.0.0.1:(\d+)", said)):
                if not (line := await process.stderr.readline()):
                    raise SystemExit(f"{shlex.join(command)} did not start: {said.decode()}")
                said += line
            reader, writer = await asyncio.open_connection("127.0.0.1", int(port[1]))
            yield Sidecar(process, reader, writer)
            writer.close()
        finally:
            if process.returncode is None:
                process.terminate()
            await process.communicate()


async def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", help="the command that runs the other build's duecache")
    parser.add_argument("--size", type=int, default=20_000, help="bytes in an object")
    parser.add_argument("--misses", type=int, default=250, help="misses in each turn")
    parser.add_argument("--turns", type=int, default=21)
    parser.add_argument("--folder", help="where to put the cache directories")
    options = parser.parse_args()
    commands = [shlex.split(options.other), [sys.executable, "-m", "duecache.cli"]]
    origin = f"http://127.0.0.1:{(await start_origin(options.size)).sockets[0].getsockname()[1]}"
    print("cache  outstanding  other, ms  this, ms  ratio")
    for state, outstanding in CASES:
        objects = WARM_UP if state == "full" else 2 * (WARM_UP + options.turns * options.misses)
        async with AsyncExitStack() as stack:
            starts = [sidecar(one, origin, objects * options.size, options.folder) for one in commands]
            builds = [await stack.enter_async_context(start) for start in starts]
            for build in builds:
                await build.misses(WARM_UP, outstanding)
            turns = [
                [await build.misses(options.misses, outstanding) for build in builds]
                for _ in range(options.turns)
            ]
        other, this = (1000 * median(times) for times in zip(*turns, strict=True))
        print(f"{state:5}  {outstanding:11}  {other:9.2f}  {this:8.2f}  {this / other:5.2f}", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
