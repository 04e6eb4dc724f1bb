"""Origins that refuse, fail and change, on the fake clock."""

import time
from email.utils import formatdate
from functools import partial

import pytest

from duecache.stream import AdapterError

from support.cases import START, do, outcome, send, times, world

REVALIDATES = {"can": ["revalidate"], "ttl": 2}


def fail(w, status, count=10**6, **headers):
    """Have the origin answer so many loads with this status. The back end stays well."""
    w.load_call = partial(failing, w, status, headers, [count])


def failing(w, status, headers, left, jobs, keys):
    if not left[0]:
        return (yield from type(w).load_call(w, jobs, keys))
    left[0] -= 1
    w.fetches.append((w.now, keys))
    yield w.latency()
    return [AdapterError(f"status {status}", retry=status >= 429, status=status, headers=headers)]


@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_leaves_the_origin_alone_and_only_those_who_can_wait_do(status):
    w = world(wait="if-it-pays", concurrency=1)
    hot = send(w, "hot", wait=1)
    fail(w, status, 1, **{"retry-after": "3"})
    early = [send(w, "a"), send(w, "a", within=5), send(w, "b", within=1), send(w, "c", within=5, wait=0.1)]
    later = [send(w, "d", within=1), send(w, "e", within=5), send(w, "e"), send(w, "hot", wait=0.02)]
    assert [outcome(ticket) for ticket in early] == ["origin", None, "origin", None]
    assert [outcome(ticket) for ticket in later] == ["origin", None, "origin", outcome(hot)]
    w.run(6)
    assert [outcome(ticket) for ticket in (early[1], early[3], later[1])] == ["on time"] * 3
    assert w.loads == 5 and w.fetches[2][0] - START > 4


@pytest.mark.parametrize(
    ("status", "header", "seconds"),
    [(503, " 7 ", 7), (429, "soon", None), (429, "-1", None), (500, "7", None), (503, formatdate(0), 0)],
)
def test_retry_after_is_read_from_the_answers_that_it_belongs_to(status, header, seconds):
    assert AdapterError("", status=status, headers={"retry-after": header}).retry_after == seconds


def test_retry_after_may_be_a_date():
    header = formatdate(time.time() + 600, usegmt=True)
    assert 500 < AdapterError("", status=503, headers={"retry-after": header}).retry_after <= 600


def test_an_expired_copy_is_confirmed_without_a_load_and_only_when_it_is_asked_for():
    w = world(**REVALIDATES)
    send(w, "a", wait=10)
    ticket = send(w, "a", wait=1)
    assert ticket.hit and ticket.stored.unchanged and send(w, "a", wait=0.5).hit
    assert (w.loads, w.stats.summary.loads, w.stats.unchanged, times(w, "evict", "a")) == (2, 1, 1, [])


@pytest.mark.parametrize("size", [20, 90])
def test_a_changed_copy_is_replaced_once_its_readers_are_done_even_without_room_for_both(size):
    sizes = {"a": 50}
    w = world("100B", size_of=sizes.get, hold=4, **REVALIDATES)
    send(w, "a", wait=3)
    w.changed, sizes["a"] = 1, size
    ticket = send(w, "a", wait=1.5)
    assert (ticket.stored.size, ticket.hit, w.stats.resident_bytes) == (size, False, size)
    assert times(w, "serve", "a")[1] > 4


def test_an_expired_copy_with_nothing_to_confirm_it_by_is_evicted():
    w = world(**REVALIDATES)
    w.headers = {}
    send(w, "a", wait=3)
    assert not w.disk


@pytest.mark.parametrize(
    ("ours", "control", "results"),
    [
        (0, "", ["origin", "origin"]),
        (5, "", ["stale", "origin"]),
        (0, "max-age=2, stale-if-error=5", ["stale", "origin"]),
        (5, "Stale-If-Error=60", ["stale", "stale"]),
        (60, "max-age=2, must-revalidate", ["origin", "origin"]),
    ],
)
def test_a_stale_copy_stands_in_for_a_failing_origin_as_long_as_is_allowed(ours, control, results):
    w = world(stale_if_error=ours, **REVALIDATES)
    w.answered = lambda *_: None  # Its check knows nothing of the origin's own allowance.
    w.headers = {"etag": "1", "cache-control": control}
    send(w, "a", wait=3)
    fail(w, 503)
    assert [outcome(send(w, "a", wait=5)) for _ in results] == results
    fail(w, 503, 0)
    assert outcome(send(w, "a", wait=1)) == "on time" and w.stats.summary.loads == 1


def test_a_busy_stale_key_does_not_hammer_the_origin():
    w = world(stale_if_error=60, **REVALIDATES)
    send(w, "a", wait=3)
    fail(w, 500)
    assert {outcome(send(w, "a", wait=0.1)) for _ in range(100)} == {"stale"} and w.loads < 15


def test_a_copy_that_the_origin_no_longer_has_is_never_served_stale():
    w = world(stale_if_error=60, **REVALIDATES)
    send(w, "a", wait=3)
    fail(w, 404)
    assert outcome(send(w, "a", wait=1)) == "not_found" and not w.disk


@pytest.mark.parametrize("can", [["revalidate"], []])
def test_a_suspect_copy_is_never_served_without_the_origins_word(can):
    w = world(can=can, stale_if_error=60)
    w.disk["a"] = (1, 0)
    w.scheduler.begin_listing()
    w.listed([w.stored("a", suspect=True)])
    fail(w, 503)
    assert outcome(send(w, "a", wait=2)) == "origin"


@pytest.mark.parametrize(("seconds", "loads"), [(0, 50), (60, 1), (2.5, 2)])
def test_a_missing_key_is_remembered(seconds, loads):
    w = world(negative_ttl=seconds)
    fail(w, 404)
    assert {outcome(send(w, "a", wait=0.1)) for _ in range(50)} == {"not_found"} and w.loads == loads
    assert w.stats.failures["not_found"] == 50


@pytest.mark.parametrize("prefix", [False, True])
def test_an_invalidation_ends_that_memory(prefix):
    w = world(negative_ttl=60)
    fail(w, 404, 1)
    send(w, "ab", wait=1)
    do(w, partial(w.invalidate, prefix=prefix), "a" if prefix else "ab", wait=1)
    assert outcome(send(w, "ab", wait=1)) == "on time"


def test_a_pin_is_retried():
    w = world()
    fail(w, 503, 3)
    do(w, w.pin, "p", wait=2)
    assert (w.told, w.pin_error, w.stats.pinned) == (1, None, 1)


def test_a_pin_fails_when_the_outage_lasts_but_one_that_has_been_granted_outlasts_it():
    w = world(ttl=2)
    do(w, w.pin, "granted", wait=1)
    fail(w, 503)
    do(w, w.pin, "new", wait=30)
    assert str(w.pin_error) == "status 503"
    fail(w, 503, 0)
    w.run(3)
    assert len(times(w, "load", "granted")) > 1 and (w.stats.pinned, w.stats.pins_lost) == (1, 0)


@pytest.mark.parametrize("can", [["revalidate"], []])
def test_a_pinned_key_that_goes_missing_is_logged_and_counted(can):
    w = world(can=can, ttl=2)
    do(w, w.pin, "p", wait=1)
    fail(w, 404, 1)
    w.run(5)
    assert w.warnings == ["key 'p' is no longer pinned: status 404"]
    assert (w.stats.pinned, w.stats.pins_lost) == (0, 1)


def test_a_load_that_is_late_from_standing_in_the_queue_is_still_retried():
    w = world(concurrency=1, latency=3)
    send(w, "slow", wait=0.1)
    w.latency = lambda: 0.05
    fail(w, 500, 2)
    assert outcome(send(w, "a", within=1, wait=5)) == "late"
