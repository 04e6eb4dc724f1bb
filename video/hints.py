"""What viewers are expected to ask for next: requests that may be dropped, kept until their viewers come.

The policy must hear of each step of a viewer once. Told twice, it learns that every segment is soon wanted
again, and ranks them all wrongly. So a hint that loads stands in for its viewer, whose own request then goes
past the policy. One that may not load has no place in a series, and leaves the step to its viewer.
"""

import asyncio
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

from ..stream.model import Request, RequestError
from ..stream.pipeline.pipeline import Pipeline
from ..stream.pipeline.slots import Ticket
from .strikes import Strikes

_SHARE_OF_CACHE = 0.25  # Kept objects cannot be evicted, and viewers' own loads must always find room.
_MOST_HINTS = 16_384
_PENALTY = 2  # times the weight of the object before, so that one known to be far larger may be dropped
_FAILURES_IN_A_ROW = 3
_SHORTEST_KEEP, _LONGEST_KEEP = 2.0, 60.0

_Claim = tuple[str, Hashable]  # a key, and the viewer who will come for it


@dataclass(slots=True, eq=False)
class _Hinted:
    ticket: Ticket
    room: int
    lapse: asyncio.TimerHandle


class Hints:
    def __init__(
        self, pipeline: Pipeline, counts: dict[str, int], prefetch: bool = True, largest: int | None = None
    ) -> None:
        """Each hint ends up in `counts`, as used, unused or dropped. None loads over `largest` bytes."""
        self._largest = largest
        self._pipeline, self._counts, self._prefetch = pipeline, counts, prefetch
        self._by_size = pipeline.settings.weight_by == "size"
        self._strikes = Strikes(_FAILURES_IN_A_ROW)
        self._free = self._pipeline.budget.limit * _SHARE_OF_CACHE
        self._open: dict[_Claim, _Hinted] = {}
        self._loop = asyncio.get_running_loop()

    def take(
        self,
        key: str,
        viewer: Hashable,
        *,
        target: str,
        size: int,
        place: tuple[str | None, int | None],
        keep: float,
        slack: float = 0.0,
        source: Hashable,
    ) -> None:
        """Load `key` within `slack` seconds, and keep it for `viewer` for up to `keep` more.

        `size` is a guess, and `place` its series and index. Hints of one `source` are given up together.
        """
        pipeline, claim = self._pipeline, (key, viewer)
        if claim in self._open:
            return
        room = size if pipeline.budget.in_bytes else 1
        crowded = room > self._free or len(self._open) >= _MOST_HINTS or pipeline.busy
        if crowded or (self._strikes.given_up(key, source) and not pipeline.holds(key)):
            self._counts["dropped"] += 1
            return
        keep = slack + min(max(keep, _SHORTEST_KEEP), _LONGEST_KEEP)
        weight = size if self._by_size else 1
        series, index = place if self._prefetch else (None, None)
        slack, penalty = (slack, _PENALTY * weight) if self._prefetch else (keep, 0)
        request = Request(key, size=size, weight=weight, penalty=penalty, series=series, index=index)
        if pipeline.holds(key):
            source = None  # It costs no fetch, and so says nothing of how fetches fare.
        try:
            ticket = pipeline.request_nowait(
                request, slack, partial(self._reply, claim, source), target=target, largest=self._largest
            )
        except RequestError:
            self._counts["dropped"] += 1
            return
        self._open[claim] = _Hinted(ticket, room, self._loop.call_later(keep, self._end, claim, "unused"))
        self._free -= room

    def announced(self, key: str, viewer: Hashable) -> bool:
        """Whether a hint has told the policy of this request already."""
        return self._prefetch and (key, viewer) in self._open

    def came(self, key: str, viewer: Hashable) -> None:
        """A viewer's own request has been answered."""
        if (key, viewer) in self._open:
            self._end((key, viewer), "used")

    def close(self) -> None:
        for claim in list(self._open):
            self._end(claim, "unused")

    def _reply(self, claim: _Claim, source: Hashable, ticket: Ticket) -> None:
        if source is not None and ticket.op == "serve":
            self._strikes.succeeded(source)
        elif source is not None and ticket.op == "error":
            self._strikes.failed(ticket.key, source)
        self._loop.call_soon(self._answered, claim, ticket)  # A reply may not call the pipeline.

    def _answered(self, claim: _Claim, ticket: Ticket) -> None:
        hinted = self._open.get(claim)
        if hinted is not None and hinted.ticket is ticket and not self._keep(hinted):
            self._end(claim, "dropped")
        self._pipeline.release_nowait(ticket)

    def _keep(self, hinted: _Hinted) -> bool:
        """By a pin, not a hold: then the policy chooses what makes room for it, and headroom is not used."""
        pipeline, stored = self._pipeline, hinted.ticket.stored
        if stored is None or not pipeline.holds(stored.key):
            return False
        if pipeline.budget.in_bytes:
            room = stored.size or 0
            self._free, hinted.room = self._free + hinted.room - room, room
        if self._free < 0:
            return False
        try:
            pipeline.pin_nowait(hinted.ticket, lambda _: None, hinted)
        except RequestError:
            return False
        return True

    def _end(self, claim: _Claim, result: str) -> None:
        hinted = self._open.pop(claim)
        hinted.lapse.cancel()
        self._free += hinted.room
        self._counts[result] += 1
        self._pipeline.unpin_nowait(claim[0], hinted)
