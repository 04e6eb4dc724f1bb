"""What players say they will ask for next: requests that may be dropped, kept until their viewers come.

The policy must hear of each step of a viewer once. Told twice, it learns that every segment is soon wanted
again, and ranks them all wrongly. So a hint that loads stands in for its viewer, whose own request then goes
past the policy. One that may not load has no place in a series, and leaves the step to its viewer.
"""

import asyncio
from dataclasses import dataclass
from functools import partial

from ..stream.model import Request, RequestError
from ..stream.pipeline.pipeline import Pipeline
from ..stream.pipeline.slots import Ticket
from ..stream.wire.cmcd import Cmcd
from .names import Name, Names

_SHARE_OF_CACHE = 0.25  # Kept objects cannot be evicted, and viewers' own loads must always find room.
_MOST_HINTS = 16_384
_PENALTY = 2  # times the weight of the object before, so that one known to be far larger may be dropped
_USUAL_SEGMENT = 2.0
_SHORTEST_KEEP, _LONGEST_KEEP = 2.0, 60.0

_Claim = tuple[str, str | None]  # a key, and the session of the viewer who will come for it


@dataclass(slots=True, eq=False)
class _Hinted:
    ticket: Ticket
    room: int
    lapse: asyncio.TimerHandle


class Hints:
    def __init__(self, pipeline: Pipeline, names: Names, prefetch: bool) -> None:
        self._pipeline, self._names, self._prefetch = pipeline, names, prefetch
        self._by_size = pipeline.settings.weight_by == "size"
        self._counts = self._pipeline.counters.gateway_hints
        self._free = self._pipeline.budget.limit * _SHARE_OF_CACHE
        self._open: dict[_Claim, _Hinted] = {}
        self._loop = asyncio.get_running_loop()

    def take(self, name: Name, cmcd: Cmcd, size: int) -> None:
        """A viewer who has just got `size` bytes expects to want `name` next."""
        pipeline, claim = self._pipeline, (name.key, cmcd.session)
        if claim in self._open:
            return
        room = size if pipeline.budget.in_bytes else 1
        if room > self._free or len(self._open) >= _MOST_HINTS or pipeline.busy:
            self._counts["dropped"] += 1
            return
        # A viewer comes back before its buffer runs out, or not at all.
        keep = (cmcd.within or 0) + (cmcd.duration or _USUAL_SEGMENT)
        keep = min(max(keep, _SHORTEST_KEEP), _LONGEST_KEEP)
        weight = size if self._by_size else 1
        series, index = self._names.place(name) if self._prefetch else (None, None)
        slack, penalty = (0.0, _PENALTY * weight) if self._prefetch else (keep, 0)
        request = Request(name.key, size=size, weight=weight, penalty=penalty, series=series, index=index)
        try:
            ticket = pipeline.request_nowait(request, slack, partial(self._reply, claim), target=name.target)
        except RequestError:
            self._counts["dropped"] += 1
            return
        self._open[claim] = _Hinted(ticket, room, self._loop.call_later(keep, self._end, claim, "unused"))
        self._free -= room

    def announced(self, name: Name, cmcd: Cmcd) -> bool:
        """Whether a hint has told the policy of this request already."""
        return self._prefetch and (name.key, cmcd.session) in self._open

    def came(self, name: Name, cmcd: Cmcd) -> None:
        """A viewer's own request has been answered."""
        if (name.key, cmcd.session) in self._open:
            self._end((name.key, cmcd.session), "used")

    def close(self) -> None:
        for claim in list(self._open):
            self._end(claim, "unused")

    def _reply(self, claim: _Claim, ticket: Ticket) -> None:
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
