"""Closed-loop viewers for bench/video.py: what each one watches, and the player that fetches it."""

import asyncio
import json
from collections import defaultdict, deque
from dataclasses import dataclass, field
from math import inf
from random import Random
from urllib.parse import quote

SEGMENT = 3.0  # seconds
START_UP = 1.0  # from the first request until playback may begin


@dataclass
class Viewing:
    """One stretch of a series, from a start or a seek to an exit or a seek. Times are the title's."""

    start: float
    series: str
    first: int
    sizes: list[int] = field(default_factory=list)
    buffer: float = SEGMENT * 4


def read_viewings(path):
    """Find the viewings in a JSON Lines trace with time, deadline, series, index and size.

    A request continues the viewing whose last one was for the index before, and due one segment earlier.
    """
    viewings, expected = [], defaultdict(deque)
    with open(path) as lines:
        for request in map(json.loads, lines):
            series, index, due = request["series"], request["index"], request["deadline"]
            if waiting := expected[series, index, round(due * 1000)]:
                viewing = waiting.popleft()
            else:
                viewings.append(viewing := Viewing(request["time"], series, index))
            viewing.sizes.append(request["size"])
            viewing.buffer = max(viewing.buffer, due - request["time"] + START_UP / 2)
            expected[series, index + 1, round((due + SEGMENT) * 1000)].append(viewing)
    return viewings


def made_up_viewings(viewers, seconds, seed):
    """200 titles of falling popularity, in three renditions. Most exits are early; a few viewers seek."""
    chance = Random(seed)
    lengths = [chance.choice([75, 150, 300, 450]) for _ in range(200)]
    viewings = []
    for title in chance.choices(range(200), [rank**-0.9 for rank in range(1, 201)], k=viewers):
        [kbps] = chance.choices([1000, 3000, 6000], [1, 2, 5])
        series, buffer = f"title{title}/{kbps}k", chance.choice([12, 30, 60])
        viewings.append(viewing := Viewing(chance.uniform(0, seconds), series, 0, buffer=buffer))
        while (index := viewing.first + len(viewing.sizes)) < lengths[title]:
            viewing.sizes.append(int(kbps * 125 * SEGMENT * Random(f"{title} {index}").uniform(0.6, 1.4)))
            if chance.random() < (0.06 if index < 4 else 0.008):
                break
            if chance.random() < 0.005:
                start = viewing.start + max(SEGMENT, len(viewing.sizes) * SEGMENT - buffer)
                viewings.append(
                    viewing := Viewing(start, series, chance.randrange(lengths[title]), [], buffer)
                )
    return viewings


def segments(viewings):
    """Each path's size."""
    return {
        f"/{viewing.series}/{index}.m4s": size
        for viewing in viewings
        for index, size in enumerate(viewing.sizes, viewing.first)
    }


class Connection:
    """As little HTTP as will do: the viewers share a machine with what they measure."""

    def __init__(self, reader, writer):
        self._reader, self._writer = reader, writer

    async def get(self, target):
        self._writer.write(f"GET {target} HTTP/1.1\r\nHost: video\r\n\r\n".encode())
        head = (await self._reader.readuntil(b"\r\n\r\n")).lower()
        if not head.startswith(b"http/1.1 200"):
            raise RuntimeError(f"{target}: {head!r}")
        return await self._reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))

    def close(self):
        self._writer.close()


async def connect(port):
    return Connection(*await asyncio.open_connection("127.0.0.1", port))


@dataclass
class Audience:
    """Plays viewings `speed` times as fast as life. Each asks for a segment only when it has the last."""

    port: int
    sizes: dict[str, int]
    speed: float
    hints: bool
    fetched_until: dict[str, float]  # by the loop's clock, when the origin last finished sending each path
    until: float = inf  # in the title's seconds, when everyone stops watching
    requests: int = 0
    waits: int = 0  # requests during which the origin was still sending their segment, for whomever
    stalls: int = 0
    start_ups: list[float] = field(default_factory=list)  # real seconds until the first segment

    async def watch(self, viewings):
        loop = asyncio.get_running_loop()
        began = loop.time()
        self._now = lambda: (loop.time() - began) * self.speed
        async with asyncio.TaskGroup() as tasks:
            for number, viewing in enumerate(sorted(viewings, key=lambda viewing: viewing.start)):
                if viewing.start > self.until:
                    break
                await self._until(viewing.start)
                tasks.create_task(self._play(viewing, number))

    async def _until(self, moment):
        await asyncio.sleep(max(0, moment - self._now()) / self.speed)

    async def _play(self, viewing, session):
        connection, started = await connect(self.port), self._now()
        runs_out, stalled = None, False  # when the buffer will be empty
        for index in range(viewing.first, viewing.first + len(viewing.sizes)):
            if runs_out is None:
                cmcd = "bl=0,su"
            elif runs_out - viewing.buffer > self.until:
                break
            else:
                await self._until(runs_out - viewing.buffer)
                cmcd = f"bl={self._milliseconds(runs_out - self._now())}" + ",bs" * stalled
            cmcd += f',d={self._milliseconds(SEGMENT)},sid="{session}"'
            if self.hints:
                cmcd += f',nor="{index + 1}.m4s"'
            path, asked = f"/{viewing.series}/{index}.m4s", asyncio.get_running_loop().time()
            if len(await connection.get(f"{path}?CMCD={quote(cmcd)}")) != self.sizes[path]:
                raise RuntimeError(f"{path} is not the origin's")
            now = self._now()
            self.requests += 1
            self.waits += self.fetched_until.get(path, 0) >= asked
            if runs_out is None:
                self.start_ups.append((now - started) / self.speed)
                runs_out = max(now, started + START_UP)
            stalled = now > runs_out
            self.stalls += stalled
            runs_out = max(runs_out, now) + SEGMENT
        connection.close()

    def _milliseconds(self, seconds):
        return max(0, round(1000 * seconds / self.speed))
