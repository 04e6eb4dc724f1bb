"""Floods, clients that vanish and disks that fill, on the fake clock."""

import pytest

from duecache.stream.pipeline import scheduler

from support.cases import do, outcome, send, times, world


def flood(w, seconds):
    """Ten times what 32 places can load."""
    for step in range(int(640 * seconds)):
        w.after(step / 640, w.request, f"flood{step}", 1)
    w.run(seconds)


def test_a_flood_does_not_make_another_client_late():
    w = world(5000, latency=0.5)
    flood(w, 3)
    send(w, *(f"k{n}" for n in range(20)), within=2, client=1, wait=2)
    assert {outcome(ticket) for ticket in w.tickets[-20:]} == {"on time"}


def test_a_key_in_a_flood_is_loaded_in_the_turn_of_anyone_else_who_asks():
    w = world(5000, latency=0.5)
    flood(w, 3)
    assert outcome(send(w, "flood1500", within=2, client=1, wait=2)) == "on time"


def test_loads_for_a_client_that_has_gone_are_not_started():
    w = world(5000, latency=0.5)
    flood(w, 3)
    shared, loads = send(w, "flood1900", within=9, client=1), w.loads
    do(w, w.vanish, None, wait=60)
    assert w.loads == loads + 1 and outcome(shared) == "on time"
    assert w.stats.failures["cancelled"] > 1700 and w.scheduler.quiet


@pytest.mark.parametrize("policy", ["guarded", "fast", "lru-wait"])
def test_a_request_cancelled_while_it_waits_loads_and_evicts_nothing(policy):
    w = world(2, policy=policy)
    send(w, "a", "b", wait=1)
    ticket = send(w, "c", within=5, wait=1)
    do(w, w.cancel_all, [ticket], wait=9)
    assert outcome(ticket) == "cancelled" and set(w.disk) == {"a", "b"} and w.loads == 2


def test_a_backlog_slows_only_its_sender_and_far_beyond_its_limit_only_hits_are_taken(monkeypatch):
    monkeypatch.setattr(scheduler, "_MAX_BACKLOG", 300)
    w = world(5000)
    send(w, "hot", wait=1)
    w.latency = lambda: 1
    send(w, *(f"k{n}" for n in range(600)))
    assert [w.scheduler.crowds(w.clients[number]) for number in (0, 1)] == [True, False]
    assert w.request("cold", client=1) is None
    assert outcome(send(w, "hot", client=1, wait=0.1)) == "on time"


def test_hits_do_not_wait_behind_evictions():
    w = world(1000, concurrency=2)
    send(w, "hot", *(f"k{n}" for n in range(500)), wait=30)
    do(w, lambda prefix: w.invalidate(prefix, prefix=True), "k")
    assert send(w, "hot", wait=0.01).op == "serve" and len(w.disk) > 400


def test_a_load_gives_up_on_room_that_is_held_for_too_long():
    w = world(1, hold=3600, timeout=5)
    send(w, "a", wait=1)
    assert outcome(send(w, "b", wait=7)) == "overloaded"


@pytest.mark.parametrize("capacity", ["1MB", 100])
def test_a_disk_that_another_writer_fills_costs_the_coldest_keys_and_keeps_its_minimum(capacity):
    w = world(capacity, size_of=lambda key: 10_000, min_free="30kB")
    for number in range(10):
        send(w, f"k{number}", wait=1)
    w.space = w.used  # Nothing has measured it yet, so the next write fails.
    assert outcome(send(w, "new", wait=1)) == "on time" and w.loads == 12
    assert set(w.disk) == {"new", *(f"k{n}" for n in range(4, 10))} and w.stats.room_withheld
    w.space = 10**9
    do(w, w.measure_space, None)
    send(w, "x", "y", wait=1)
    assert len(w.disk) == 9 and not w.stats.room_withheld


def test_a_key_that_the_disk_cannot_take_evicts_nothing():
    w = world("1MB", size_of={"a": 1000, "big": 500_000}.get)
    send(w, "a", wait=1)
    w.space = 100_000
    do(w, w.measure_space, None)
    assert "disk is too full" in str(send(w, "big", wait=2).error) and not times(w, "evict", "a")


def test_a_large_load_that_waits_for_anothers_room_holds_up_no_small_one():
    w = world("100MB", size_of=lambda key: 60_000_000 if key.startswith("big") else 1000)
    w.rate = 10e6
    send(w, "big1", "big2", size=60_000_000, wait=1)
    assert outcome(send(w, "small", size=1000, within=1, wait=1)) == "on time"
    assert outcome(send(w, "big2", wait=15)) == "on time" and w.loads == 3
