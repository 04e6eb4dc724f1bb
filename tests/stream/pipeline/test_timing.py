"""Worked cases on the fake clock."""

import random

import pytest

from duecache.stream import AdapterError, Settings

from support.simulation import World


def world(capacity=100, latency=0.05, size_of=lambda key: 1, **settings):
    settings = Settings(capacity, **{"policy": "lru-wait", "wait": "always", **settings})
    return World(settings, random.Random(0), latency=lambda: latency, size_of=size_of)


def send(w, *keys, wait=0.0, **fields):
    for key in keys:
        w.after(0, lambda key=key: w.request(key, **fields))
    w.run(wait)
    return w.tickets[-1]


def do(w, action, key, wait=0.0):
    w.after(0, action, key)
    w.run(wait)


def times(w, op, key):
    return [line["time"] - 1000 for line in w.log if (line["op"], line["key"]) == (op, key)]


def test_a_load_starts_just_early_enough():
    w = world()
    send(w, "warm-up", wait=1)
    ticket = send(w, "a", within=5, wait=6)
    assert not ticket.late and 5.7 < times(w, "serve", "a")[0] < 6


@pytest.mark.parametrize("capacity", [100, 5000])
@pytest.mark.parametrize("warm", [False, True])
def test_a_thousand_deadlines_that_fall_together_are_all_met(capacity, warm):
    w = world(capacity)
    if warm:
        send(w, "warm-up", wait=1)
    send(w, *(f"k{n}" for n in range(1000)), within=20, wait=21)
    assert [(t.op, t.late) for t in w.tickets] == [("serve", False)] * len(w.tickets)
    assert not warm or min(times(w, "serve", "k0")) > 10


def test_loads_go_by_earliest_deadline():
    w = world(policy="lru", concurrency=1)
    send(w, "first")
    for key, within in [("c", 9), ("a", 3), ("b", 6)]:
        send(w, key, within=within)
    w.run(1)
    assert [line["key"] for line in w.log if line["op"] == "load"] == ["first", "a", "b", "c"]


def test_a_late_request_is_served_and_counted_and_an_urgent_one_is_never_late():
    w = world(latency=2)
    late, urgent = send(w, "a", within=1), send(w, "b", wait=3)
    assert (late.op, late.late, urgent.op, urgent.late) == ("serve", True, "serve", False)
    assert (w.scheduler.stats.summary.late, w.scheduler.stats.urgent) == (1, 1)


def test_a_hold_keeps_a_key_until_it_ends_or_is_released():
    w = world(1, hold=2)
    send(w, "a", wait=0.1)
    b = send(w, "b", wait=3)
    assert 2.05 <= times(w, "evict", "a")[0] < 2.1
    send(w, "c", wait=0.1)
    w.safe_until.clear()
    do(w, w.scheduler.release, b, wait=0.1)
    assert times(w, "serve", "c")[0] < 3.3


def test_an_eviction_overtaken_by_a_new_request_is_never_made():
    w = world(2, headroom=0.5, hold=1)
    for key in "aba":
        send(w, key, wait=0.1)
    w.run(5)
    assert w.loads == 2 and set(w.disk) == {"a"}


def test_a_failed_load_is_retried_while_the_deadline_allows():
    w = world(policy="lru")
    w.fault = lambda: AdapterError("origin down") if w.now < 1003 else None
    urgent, patient = send(w, "a"), send(w, "a", within=8, wait=9)
    assert (urgent.op, str(urgent.error)) == ("error", "origin down")
    assert (patient.op, patient.late) == ("serve", False)
    assert 4 < w.loads < 12 and w.scheduler.stats.summary.loads == 1


def test_a_load_that_fails_for_good_is_not_retried_and_leaves_the_plan():
    w = world(2, policy="lru")
    send(w, "a", wait=1)
    w.fault = lambda: AdapterError("not found", retry=False)
    assert send(w, "missing", within=5, wait=1).op == "error"
    w.fault = lambda: None
    send(w, "b", wait=1)
    assert set(w.disk) == {"a", "b"} and w.loads == 3


def test_true_sizes_overrule_declared_ones_and_set_the_weight():
    w = world("100B", size_of=lambda key: 60, weight_by="size")
    send(w, "a", size=2, weight=2, wait=1)
    send(w, "b", size=2, weight=2, wait=1)
    assert set(w.disk) == {"b"} and w.scheduler.stats.summary.load_cost == 120


def test_an_object_that_turns_out_too_large_evicts_nothing_and_is_then_refused_at_once():
    w = world("100B", size_of={"a": 10, "big": 500}.get)
    send(w, "a", wait=1)
    assert "at least 500 bytes" in str(send(w, "big", wait=1).error)
    assert w.request("big") is None and set(w.disk) == {"a"}


def test_a_request_after_an_invalidation_never_gets_the_load_that_was_in_flight():
    w = world(latency=1)
    send(w, "a", wait=0.5)
    do(w, w.invalidate, "a")
    send(w, "a", wait=5)
    assert [line["op"] for line in w.log] == ["load", "serve", "evict", "load", "serve"]


def test_a_time_to_live_discards_an_object_and_refreshes_a_pinned_one():
    w = world(ttl=2)
    send(w, "a")
    do(w, w.pin, "p", wait=3)
    assert set(w.disk) == {"p"} and len(times(w, "load", "p")) == 2


def test_drift_is_noticed_counted_and_mended():
    w = world()
    send(w, "hit", "listed", wait=1)
    w.disk.clear()
    w.disk["new"] = (1, 0)
    assert send(w, "hit", wait=1).op == "serve" and "hit" in w.disk
    for _ in range(2):  # What the first listing finds has not "appeared": it is the warm start.
        do(w, w.list, None, wait=1)
        w.disk["newer"] = (1, 0)
    stats = w.scheduler.stats
    assert (stats.vanished, stats.appeared, stats.resident_objects) == (2, 1, 3)
    assert send(w, "new", wait=0.01).op == "serve"


def test_failing_evictions_give_errors_without_emptying_the_plan_and_then_recover():
    w = world(10, hold=0)
    send(w, *(f"k{n}" for n in range(10)), wait=1)
    w.fault = lambda: AdapterError("back end down")
    assert "evictions fail: back end down" in str(send(w, "x", wait=5).error)
    w.fault = lambda: None
    w.run(5)
    assert send(w, "x", wait=1).op == "serve" and len(w.disk) >= 9


def test_an_idle_cache_does_not_tick():
    w = world()
    send(w, "a", within=3600, wait=3000)
    assert sum(w.scheduler.stats.tick_duration.counts) < 5
