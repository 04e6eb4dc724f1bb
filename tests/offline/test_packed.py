from duecache.offline.packed import Packed
from duecache.stream.engine.moments import agreed
from duecache.stream.model import Capacity, Request

from support.offline import tiny_trace


def fields(requests):
    return [
        (
            r.key,
            r.time,
            r.deadline,
            r.weight,
            r.size,
            r.penalty,
            r.series,
            r.index,
            r.delay and r.delay.cost(3),
        )
        for r in requests
    ]


def test_requests_come_back_as_they_went_in():
    odd = [
        Request("é", 99, size=2**63 - 1, series="", index=1 - 2**63, penalty=0),
        Request("0", 99, series="film", index=0, delay=2),
    ]
    requests = tiny_trace("wild", 1, most=50)[0] * 200 + odd
    assert fields(Packed.of(iter(requests))) == fields(requests)


def test_a_packed_trace_is_replayed_as_a_file_is():
    for seed in range(200):
        requests, _ = tiny_trace("wild", seed, most=30, keys=2)
        packed = Packed.of(requests)
        assert fields(packed.as_replayed(Capacity(2))) == fields(agreed(requests))
        fitting = agreed(request for request in requests if request.size <= 2)
        assert fields(packed.as_replayed(Capacity(2, True))) == fields(fitting)


def test_slack_moves_deadlines_onto_the_arrivals_that_they_should_meet():
    packed = Packed.of([Request("a", 0.7), Request("b", 0.8, delay=1), Request("c", 1772323200.7)])
    assert [request.deadline for request in packed.with_slack(0.1)] == [0.8, float("inf"), 1772323200.8]
