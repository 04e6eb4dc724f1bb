import pytest

from duecache.stream import Controller, Request, RequestError, UsageError
from duecache.stream.policies import POLICIES

from support.schedule import check_schedule


def told(commands):
    """Commands as a transcript."""
    return [
        " ".join(str(word) for word in (f"{c.time:g}", c.op, c.key, c.id) if word is not None)
        for c in commands
    ]


def test_one_load_at_the_earliest_deadline_serves_everyone_waiting():
    cache = Controller(1, policy="lru-wait")
    assert cache.submit(Request("a", 0, within=5, id=1)) == []
    assert cache.submit(Request("b", 1, within=1, id=2)) == []
    assert cache.submit(Request("a", 1.5, within=1.5, id=3)) == []
    assert (cache.waiting, cache.next_due) == (3, 2)
    assert told(cache.advance(2)) == ["2 load b", "2 serve b 2"]
    assert told(cache.submit(Request("b", 2.5, id=4))) == ["2.5 serve b 4"]
    assert told(cache.finish()) == ["3 evict b", "3 load a", "3 serve a 1", "3 serve a 3"]
    assert cache.summary.as_dict() == {
        **dict.fromkeys(["dropped", "failed", "late", "rejected", "penalty_cost", "delay_cost"], 0),
        "requests": 4,
        "served": 4,
        "loads": 2,
        "evictions": 1,
        "load_cost": 2,
        "eviction_cost": 1,
        "total_cost": 2,
    }


def test_a_key_can_be_evicted_on_the_way_to_its_own_request():
    cache = Controller(1, policy="lru-wait")
    list(cache.run([Request("a", 0)]))
    cache.submit(Request("b", 1, within=1))
    assert told(cache.submit(Request("a", 3, within=1))) == ["2 evict a", "2 load b", "2 serve b"]
    assert told(cache.finish()) == ["4 evict b", "4 load a", "4 serve a"]
    assert "a" in cache and told(cache.submit(Request("a", 5))) == ["5 serve a"]


def test_arrivals_at_a_time_come_before_its_deadlines():
    requests = [Request("a", 0.7, within=0.1), Request("b", 0.8), Request("a", 0.8)]
    cache = Controller(1, policy="lru-wait")
    assert check_schedule(requests, list(cache.run(requests)), 1) == 2


@pytest.mark.parametrize("policy", POLICIES)
def test_a_load_has_the_weight_of_the_latest_request_at_its_time(policy):
    cache = Controller(1, policy=policy)
    list(cache.run([Request("a", 1, weight=3), Request("a", 1, weight=7)]))
    assert cache.summary.load_cost == 7


def test_lead_moves_deadlines_earlier():
    cache = Controller(1, policy="lru-wait")
    cache.submit(Request("a", 0, within=5))
    assert cache.advance(3.9, lead=1) == []
    assert told(cache.advance(4.5, lead=1)) == ["4 load a", "4 serve a"]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_refused_request_changes_nothing(policy):
    cache = Controller("100B", policy=policy)
    list(cache.run([Request("a", 5, size=60)]))
    with pytest.raises(RequestError, match="'big' has 101 bytes, more than the cache's capacity of 100"):
        cache.submit(Request("big", 6, size=101))
    with pytest.raises(RequestError, match="before the controller's clock"):
        cache.submit(Request("b", 4))
    assert "a" in cache and cache.summary.requests == 1 and cache.summary.evictions == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_at_the_limit_on_windows_the_earliest_are_served_early_and_none_dropped(policy):
    requests = [Request(f"k{n}", n, within=1000, penalty=0.1) for n in range(50)]
    cache = Controller(3, policy=policy, max_windows=10)
    commands = []
    for request in requests:
        commands += cache.submit(request)
        assert cache.waiting <= 10
    assert cache.summary.served >= 40
    check_schedule(requests, commands + cache.finish(), 3)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_request_that_can_wait_for_ever_is_answered_at_the_end(policy):
    cache = Controller(1, policy=policy)
    commands = list(cache.run([Request("a", 1, delay=0)]))
    assert [c.op for c in commands] == ["load", "serve"] and commands[-1].time < float("inf")


def test_the_same_request_object_twice_is_answered_twice():
    request = Request("a", within=1)
    assert told(Controller(1, policy="lru-wait").run([request, request])).count("1 serve a") == 2


@pytest.mark.parametrize("policy", POLICIES)
def test_pinned_keys_stay_and_a_full_house_is_refused(policy):
    cache = Controller(2, policy=policy)
    assert told(cache.pin("a"))[0].endswith("load a")
    commands = list(cache.run([Request(f"k{n % 3}", n) for n in range(12)]))
    assert "a" not in [c.key for c in commands] and cache.summary.served == 12
    cache.pin("b")
    with pytest.raises(RequestError, match="pinned keys take 2 of 2 objects"):
        cache.submit(Request("c", 20))
    cache.unpin("a")
    assert told(cache.run([Request("c", 21)])) == ["21 evict a", "21 load c", "21 serve c"]


def test_a_request_that_pins_have_since_crowded_out_gets_an_error():
    cache = Controller(1, policy="lru-wait")
    cache.submit(Request("a", 0, within=1, id=9))
    cache.pin("b")
    assert told(cache.finish()) == ["1 error a 9"]


def test_outcomes_correct_the_plan():
    cache = Controller("100B", policy="lru")
    assert cache.adopt("old", size=50) == []
    assert told(cache.submit(Request("old", 0))) == ["0 serve old"]
    cache.submit(Request("a", 1, size=10))
    assert told(cache.resize("a", 80)) == ["1 evict old"]
    assert told(cache.resize("a", 101)) == ["1 evict a"]
    assert told(cache.adopt("huge", size=101)) == ["1 evict huge"]
    cache.submit(Request("b", 2))
    cache.forget("b")
    assert told(cache.submit(Request("b", 3))) == ["3 load b", "3 serve b"]


@pytest.mark.parametrize("options", [{"policy": "mru"}, {"rounding": "up"}, {"max_windows": 0}])
def test_bad_settings_are_refused(options):
    with pytest.raises(UsageError):
        Controller(1, **options)


@pytest.mark.parametrize("policy", ["guarded", "fast", "paper", "lru-wait"])
def test_waiting_keys_can_be_loaded_early_in_order_of_deadline(policy):
    cache = Controller(10, policy=policy)
    for key, within, penalty in [("c", 30, None), ("a", 10, None), ("d", 40, None), ("b", 20, 0.001)]:
        cache.submit(Request(key, 1, within=within, penalty=penalty))
    assert told(cache.load_early(2)) == ["1 load a", "1 serve a", "1 load b", "1 serve b"]
    assert told(cache.load_early(5, until=35)) == ["1 load c", "1 serve c"]
    assert cache.submit(Request("e", 2, within=50)) == []
    assert told(cache.load_early(5)) == ["2 load d", "2 serve d", "2 load e", "2 serve e"]
    assert cache.finish() == []


@pytest.mark.parametrize("policy", ["guarded", "paper", "lru-wait"])
def test_a_withdrawn_request_loads_nothing_and_spares_the_other_waiters(policy):
    cache = Controller(5, policy=policy)
    requests = [Request(key, 0, within=5, id=n) for n, key in enumerate("aab")]
    for request in requests:
        cache.submit(request)
    assert cache.withdraw(requests[0]) and cache.withdraw(requests[2]) and not cache.withdraw(requests[2])
    assert told(cache.advance(9)) == ["5 load a", "5 serve a 1"]
    assert (cache.waiting, cache.summary.failed, cache.free, cache.now) == (0, 2, 4, 9)


def test_hits_that_the_caller_served_count_with_the_policy():
    cache = Controller(2, policy="lru")
    list(cache.run([Request("a", 1), Request("b", 2)]))
    assert cache.touch(["a", "absent"]) == [] and cache.summary.served == 3
    assert told(cache.submit(Request("c", 3))) == ["3 evict b", "3 load c", "3 serve c"]
