import json

from hypothesis import given
from hypothesis import strategies as st

from duecache.stream.logs import ordering

from support.formats import read


def trace(*times, **fields):
    return "".join(json.dumps({"key": "a", "time": time, **fields}) + "\n" for time in times)


def test_within_the_window_records_are_sorted_and_keep_their_ids(tmp_path):
    reading = read(tmp_path, trace(100, 105, 100, 95, 105))
    assert reading.column("time") == [95, 100, 100, 105, 105]
    assert reading.column("id") == [3, 0, 2, 1, 4]
    assert (reading.trace.reordered, reading.trace.too_late) == (2, 0)


def test_beyond_the_window_a_record_arrives_now_with_its_slack(tmp_path):
    reading = read(tmp_path, trace(100, 89, 101, within=2), reorder_window=10)
    assert [(r.id, r.time, r.deadline) for r in reading.requests] == [
        (0, 100, 102),
        (1, 100, 102),
        (2, 101, 103),
    ]
    assert (reading.trace.reordered, reading.trace.too_late, reading.trace.expired) == (0, 1, 0)


def test_a_deadline_already_past_means_now(tmp_path):
    reading = read(tmp_path, trace(10, 20, 100, 5, deadline=20), reorder_window=10)
    assert reading.column("deadline") == [20, 20, 100, 100]
    assert reading.trace.expired == 2


def test_one_mistyped_time_does_not_make_the_rest_late(tmp_path):
    reading = read(tmp_path, trace(1, 2, 9e6, 3, 50, 4e5, 4e5 + 1), reorder_window=10)
    assert reading.column("time") == [1, 2, 3, 50, 4e5, 4e5 + 1, 9e6]
    assert reading.trace.too_late == 0


def test_the_window_holds_a_bounded_number(tmp_path, monkeypatch):
    monkeypatch.setattr(ordering, "MAX_HELD", 2)
    reading = read(tmp_path, trace(2, 3, 4, 1, 3))
    assert (reading.column("time"), reading.trace.too_late) == ([2, 3, 3, 4, 4], 1)


def test_the_window_holds_a_bounded_size(tmp_path, monkeypatch):
    monkeypatch.setattr(ordering, "MAX_HELD_BYTES", 2500)
    reading = read(tmp_path, trace(2, 3, 4, 1, 3, series="x" * 1000))
    assert (reading.column("time"), reading.trace.too_late) == ([2, 3, 3, 4, 4], 1)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=30), st.sampled_from([0, 3, 10, float("inf")]))
def test_against_a_plain_sort(tmp_path_factory, times, window):
    arrivals = [
        time if time >= max(times[: n + 1]) - window else max(times[:n]) for n, time in enumerate(times)
    ]
    reading = read(tmp_path_factory.getbasetemp(), trace(*times), reorder_window=window)
    assert [(r.time, r.id) for r in reading.requests] == sorted((time, n) for n, time in enumerate(arrivals))


@given(st.lists(st.sampled_from([None, 0, 1, 5, 50, 1e5, 2e5, 2e5 + 1, 9e5]), min_size=1, max_size=12))
def test_time_never_runs_backwards_and_nothing_is_lost(tmp_path_factory, times):
    reading = read(tmp_path_factory.getbasetemp(), trace(*times))
    assert reading.column("time") == sorted(reading.column("time"))
    assert sorted(reading.column("id")) == list(range(len(times)))
