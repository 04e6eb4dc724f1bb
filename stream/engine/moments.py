"""Requests that arrive at the same time."""

from collections.abc import Iterable, Iterator

from ..model import MAX_WINDOWS, Request

_LONGEST = MAX_WINDOWS


def agreed(requests: Iterable[Request]) -> Iterator[Request]:
    """Give the requests for one key at one time the weight and size of the last of them.

    A key is loaded as its latest request describes it, and all arrivals at a time count as having come.
    """
    moment: list[Request] = []
    for request in requests:
        if moment and _ends(moment, request):
            if len(moment) == 1:
                yield moment.pop()
            else:
                yield from _agree(moment)
                moment.clear()
        moment.append(request)
    yield from _agree(moment)


def _ends(moment: list[Request], request: Request) -> bool:
    return request.time != moment[0].time or len(moment) >= _LONGEST


def _agree(moment: list[Request]) -> list[Request]:
    latest = {request.key: request for request in moment}
    agreeing = []
    for request in moment:
        last = latest[request.key]
        same = last.weight == request.weight and last.size == request.size
        agreeing.append(request if same else request._replace(weight=last.weight, size=last.size))
    return agreeing
