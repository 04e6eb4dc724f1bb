"""Made-up video traffic for the demo."""

from collections.abc import Iterator
from random import Random

from ..stream.model import Request

_SEGMENT_SECONDS = 4.0


def video_traffic(viewers: int, seconds: float, seed: int = 0) -> list[Request]:
    """Viewers start over `seconds`, choose among 60 titles by popularity, and keep a buffer filled.

    A segment is due shortly before it is played. One title in five comes from a dearer origin.
    """
    rng = Random(seed)
    titles = [(f"title{n}", rng.randrange(40, 120), 8.0 if n % 5 == 2 else 1.0) for n in range(60)]
    chosen = rng.choices(titles, [1 / rank for rank in range(1, len(titles) + 1)], k=viewers)
    requests = [request for title in chosen for request in _viewer(rng, rng.uniform(0, seconds), *title)]
    return sorted(requests, key=lambda request: request.time)


def _viewer(rng: Random, start: float, title: str, length: int, weight: float) -> Iterator[Request]:
    buffer = rng.uniform(10, 45)
    for index in range(min(length, 1 + int(rng.expovariate(1 / 70)))):
        needed = start + 1 + index * _SEGMENT_SECONDS
        asked = round(max(start + index / 10, needed - buffer), 3)
        deadline = round(needed - 1, 3)
        yield Request(
            f"{title}/{index}.m4s", asked, deadline=deadline, weight=weight, series=title, index=index
        )
