"""Requests that arrive at the same time."""

from collections.abc import Iterable, Iterator

from ..model import MAX_WINDOWS, Request


def agreed(requests: Iterable[Request]) -> Iterator[Request]:
    """Give the requests for one key at one time the weight and size of the last of them.

    A key is loaded as its latest request describes it, and all arrivals at a time count as having come.
    """
    moment: list[Request] = []
    for request in requests:
        if moment and (request.time != moment[0].time or len(moment) >= MAX_WINDOWS):
            yield from moment if len(moment) == 1 else _agree(moment)
            moment.clear()
        moment.append(request)
    yield from _agree(moment)


def _agree(moment: list[Request]) -> Iterator[Request]:
    latest = {request.key: request for request in moment}
    for request in moment:
        last = latest[request.key]
        same = last.weight == request.weight and last.size == request.size
        yield request if same else request._replace(weight=last.weight, size=last.size)
