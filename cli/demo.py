"""duecache demo."""

import time
from collections.abc import Callable

import anyio

from ..adapters import open_adapter
from ..stream.model import Capacity, Request
from ..stream.pipeline.pipeline import Pipeline
from ..stream.pipeline.settings import Settings
from ..stream.pipeline.stats import Stats
from .compare import print_comparison
from .output import number, progress
from .traffic import video_traffic

_VIEWERS = 250
_CAPACITY = 200
_LIVE_SECONDS = 6.0


def demo() -> None:
    """Run made-up video traffic through the live pipeline, then compare every policy on it."""
    requests = video_traffic(_VIEWERS, seconds=400)
    speed = requests[-1].time / _LIVE_SECONDS
    print(
        f"{_VIEWERS} viewers ask for {len(requests):,} video segments, each due before it is played.\n"
        f"The cache holds {_CAPACITY}. Running the live pipeline at {speed:.0f} times real speed...",
        flush=True,
    )
    with progress("live") as show:
        stats = anyio.run(_play, requests, speed, show)
    summary = stats.summary
    print(
        f"\n  {summary.served:,} served, {summary.late:,} late, {summary.loads:,} loads from the origin\n"
        f"  total cost {number(summary.total_cost)}, where LRU would have paid {number(stats.lru_cost)}\n\n"
        "The same requests replayed through every policy, with loads that take no time:\n",
        flush=True,
    )
    print_comparison(requests, Capacity(_CAPACITY), seconds=2.0)


async def _play(requests: list[Request], speed: float, show: Callable[[float], None]) -> Stats:
    async with Pipeline(Settings(_CAPACITY), open_adapter("memory://")) as pipeline:
        start = time.monotonic()
        for position, request in enumerate(requests):
            if (early := start + request.time / speed - time.monotonic()) > 0 or not position % 32:
                show(position / len(requests))
                await anyio.sleep(max(early, 0))
            pipeline.request_nowait(request, (request.deadline - request.time) / speed)
        await pipeline.until_answered()
    return pipeline.stats
