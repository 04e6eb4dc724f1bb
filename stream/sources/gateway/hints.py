"""What players say they will ask for next: requests that may be dropped, kept until their viewers come."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ...formats.cmcd import Cmcd
from ...model import Request, RequestError
from ...pipeline.pipeline import Pipeline
from ...pipeline.slots import Ticket
from .names import Name

_SHARE_OF_CACHE = 0.25  # Kept objects cannot be evicted, and viewers' own loads must always find room.
_MOST_HINTS = 65_536
_USUAL_SEGMENT = 2.0
_LONGEST_KEEP = 60.0
_SHORTEST_KEEP = 2.0

_Claim = tuple[str, str | None]  # a key, and the session of the viewer who will come for it


@dataclass(slots=True)
class _Hinted:
    ticket: Ticket
    room: int
    lapse: asyncio.TimerHandle


class Hints:
    def __init__(self, pipeline: Pipeline, prefetch: bool) -> None:
        self._scheduler, self._prefetch = pipeline.scheduler, prefetch
        self._by_size = pipeline.settings.weight_by == "size"
        self._counts = self._scheduler.stats.gateway_hints
        self._free = self._scheduler.budget.limit * _SHARE_OF_CACHE
        self._open: dict[_Claim, _Hinted] = {}
        self._loop = asyncio.get_running_loop()

    def take(self, name: Name, cmcd: Cmcd, size: int) -> None:
        """A viewer who has just got `size` bytes expects to want `name` next."""
        scheduler, claim = self._scheduler, (name.key, cmcd.session)
        if claim in self._open:
            return
        room = size if scheduler.budget.in_bytes else 1
        if room > self._free or len(self._open) >= _MOST_HINTS or scheduler.congested:
            self._counts["dropped"] += 1
            return
        # A viewer comes back within a segment's duration, and at the latest when its buffer runs out.
        interval = cmcd.duration or _USUAL_SEGMENT
        keep = min(max((cmcd.within or 0) + interval, _SHORTEST_KEEP), _LONGEST_KEEP)
        weight = size if self._by_size else 1
        if not self._prefetch:
            slack, penalty = keep, 0
        else:
            slack, penalty = 0.0 if cmcd.urgent else min(interval, cmcd.within or 0, keep) / 2, weight
        with suppress(RequestError):
            # It has no series: the policy would take the hint and the viewer's request for two readers.
            request = Request(name.key, size=size, weight=weight, penalty=penalty)
            reply = partial(self._reply, claim)
            ticket = scheduler.submit(request, slack, reply, hold=keep, target=name.target)
            self._open[claim] = _Hinted(ticket, room, self._loop.call_later(keep, self._end, claim, "unused"))
            self._free -= room

    def came(self, name: Name, cmcd: Cmcd) -> None:
        """A viewer's own request has been answered."""
        if (name.key, cmcd.session) in self._open:
            self._end((name.key, cmcd.session), "used")

    def close(self) -> None:
        for claim in list(self._open):
            self._end(claim, "unused")

    def _reply(self, claim: _Claim, ticket: Ticket) -> None:
        self._loop.call_soon(self._answered, claim, ticket)  # A reply may not call the scheduler.

    def _answered(self, claim: _Claim, ticket: Ticket) -> None:
        hinted = self._open.get(claim)
        if hinted is None or hinted.ticket is not ticket:
            self._scheduler.release(ticket)
        elif ticket.stored is None:
            self._end(claim, "dropped")
        elif self._scheduler.budget.in_bytes:
            room = ticket.stored.size or 0
            self._free, hinted.room = self._free + hinted.room - room, room
            if self._free < 0:
                self._end(claim, "dropped")

    def _end(self, claim: _Claim, result: str) -> None:
        hinted = self._open.pop(claim)
        hinted.lapse.cancel()
        self._free += hinted.room
        self._counts[result] += 1
        self._scheduler.release(hinted.ticket)
