"""A sample of the keys, with every request for each, which behaves in a small cache as the whole does.

A key is chosen by its hash. A series is thinned instead: of each one, every n-th segment is chosen. Whole
series would be a poor sample, since a few popular ones bring most of the hits, and keys at random would
hide from the policy that viewers go through them in order. Thinned, each series keeps its true share, and
its viewers still go step by step. As n is prime, that holds whatever the step of the index, and where the
step is a multiple of n the series is merely chosen whole or not at all.
"""

from collections.abc import Sequence
from math import inf, isqrt
from typing import Any

from ..stream.model import Capacity
from ..stream.pipeline.slots import Ticket

Fields = dict[str, Any]
"""The arguments of a Request, in a form that another process can be sent."""

_USUAL_ONE_IN = 37
_FEWEST_OBJECTS, _MOST_OBJECTS = 32, 1024  # that the sample's share of the cache should hold


def one_in_for(objects: float) -> int:
    """How sparse a sample suits a cache that has room for so many objects."""
    most = int(min(objects / _FEWEST_OBJECTS, max(_USUAL_ONE_IN, objects / _MOST_OBJECTS), 2**31))
    return next((n for n in range(most, 1, -1) if all(n % d for d in range(2, isqrt(n) + 1))), 1)


def choose(tickets: Sequence[Ticket], one_in: int) -> list[Ticket]:
    return [
        ticket
        for ticket in tickets
        if not (
            hash(ticket.key)
            if ticket.series is None or ticket.index is None
            else hash(ticket.series) + ticket.index
        )
        % one_in
    ]


def scaled(capacity: Capacity, times: float) -> Capacity:
    return Capacity(max(1, min(round(capacity.limit * times), 2**62)), capacity.in_bytes)


def fields_of(ticket: Ticket, one_in: int, *, by_size: bool) -> Fields:
    """A sampled request, with the size that its load has shown, if it has had one."""
    size, weight, delay = ticket.size, ticket.weight, ticket.delay
    if ticket.stored is not None and ticket.stored.size is not None:
        size = max(ticket.stored.size, 1)
        if by_size and (weight == ticket.size or ticket.guessed):
            weight = size
    return {
        "key": ticket.key,
        "time": ticket.time,
        "deadline": ticket.due if ticket.due < inf else None,
        "weight": weight,
        "size": size,
        "penalty": ticket.penalty,
        "delay": None if delay is None else list(zip(delay.times, delay.costs, strict=True))[1:],
        "series": ticket.series,
        "index": None if ticket.index is None else ticket.index // one_in,
    }
