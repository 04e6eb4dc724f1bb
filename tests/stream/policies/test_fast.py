"""`fast` learns what the traffic rewards, with no settings and at any scale."""

from random import Random

import pytest

from duecache.stream import Controller, Request
from duecache.stream.model import Delay

from support.traffic import plain, replay, video, web, zipf


def ratio(requests, capacity, baseline):
    return replay(requests, capacity, "fast") / replay(requests, capacity, baseline)


@pytest.mark.parametrize("capacity", [100, "800B"])
def test_steady_popularity(capacity):
    assert ratio(web(1, count=12_000), capacity, "gdsf-wait") < 0.97


def test_popularity_that_keeps_moving_on():
    rng = Random(1)
    requests = plain(n // 20 + rng.randrange(80) for n in range(12_000))
    assert (
        ratio(requests, 100, "lru") < 1.15 < 2 < replay(requests, 100, "gdsf") / replay(requests, 100, "lru")
    )


@pytest.mark.parametrize(("keys", "most"), [(51, 0.1), (75, 0.45), (150, 0.8)])
def test_a_loop_that_defeats_lru(keys, most):
    assert ratio(plain(n % keys for n in range(10_000)), 50, "lru") < most


def test_a_scan_leaves_the_popular_keys_in_place():
    popular = zipf(Random(1), 4000, 40)
    requests = plain(key for n, hot in enumerate(popular) for key in (hot, f"scan{n}"))
    assert replay(requests, 50, "fast") < 4000 + 250 < 4000 + 1000 < replay(requests, 50, "lru")


def test_light_keys_with_slack_share_the_room_that_one_heavy_key_gives_up():
    requests = []
    for step in range(600):
        requests += [Request(f"heavy{n}", 10 * step + n, weight=1000) for n in range(4)]
        requests.append(Request(f"light{step}", 10 * step + 5, within=2000))
    assert ratio(requests, 4, "gdsf-wait") < 0.02


@pytest.mark.parametrize("pace", [0.7, 3, 10])
def test_series_tell_it_where_readers_are_going_at_any_pace(pace):
    requests = video(1, pace=pace)
    blind = [request._replace(series=None, index=None) for request in requests]
    assert replay(requests, 250, "fast") < 0.96 * replay(blind, 250, "fast")
    assert ratio(requests, 250, "lru") < 0.87


def test_series_that_are_not_read_in_order_do_little_harm():
    requests = web(1)
    placed = [r._replace(series=r.key[-1], index=int(r.key[1:]) // 10) for r in requests]
    assert replay(placed, 100, "fast") < 1.05 * replay(requests, 100, "fast")


@pytest.mark.parametrize("requests", [web(1, count=3000), video(1, viewers=60)], ids=["web", "video"])
@pytest.mark.parametrize(("clock", "money"), [(2**-20, 2**30), (2**12, 2**-30)])
def test_the_units_of_time_and_cost_do_not_matter(requests, clock, money):
    scaled = [
        r._replace(time=r.time * clock, deadline=r.deadline * clock, weight=r.weight * money)
        for r in requests
    ]
    assert replay(scaled, 80, "fast") / money == pytest.approx(replay(requests, 80, "fast"))


def test_a_penalty_is_paid_only_while_that_is_cheaper_than_a_load():
    assert replay([Request("a", weight=9, penalty=2)], 1, "fast") == 2
    assert replay([Request("a", weight=9, penalty=20)], 1, "fast") == 9
    assert replay(plain("aaaaa", deadline=9, weight=9, penalty=2), 1, "fast") == 9


@pytest.mark.parametrize("others", [0, 1, 5])
def test_a_key_that_is_always_wanted_is_loaded_however_small_each_penalty(others):
    """Among keys that are asked for once, and dropped."""
    keys = ("hot" if n % (others + 1) == 0 else n for n in range(3000))
    assert replay(plain(keys, weight=50, penalty=1), 10, "fast") < 3000 * others / (others + 1) + 200


def test_it_waits_while_waiting_is_free_and_not_when_it_is_dear():
    def load_time(delay):
        return next(Controller(1, policy="fast").run([Request("a", 1, delay=delay)])).time

    assert load_time([[2, 0], [3, 100]]) == 3
    assert load_time(100) == 1


@pytest.mark.parametrize("rate", [1e-4, 1e-2, 1])
def test_with_delay_costs_it_beats_both_loading_at_once_and_waiting(rate):
    requests = [r._replace(deadline=float("inf"), delay=Delay(rate)) for r in web(1)]
    assert ratio(requests, 100, "gdsf") < 1
    assert ratio(requests, 100, "gdsf-wait") < 1


def pages_and_files(pages, sizes):
    """Pages of 100 bytes are all asked for every second. Files wait from the start, one due each second."""
    requests = [Request(f"file{n}", deadline=n + 1.95, size=size) for n, size in enumerate(sizes)]
    for second in range(1, len(sizes) + 2):
        requests += [Request(f"page{n}", second + 0.9 * n / pages, size=100) for n in range(pages)]
    return requests


@pytest.mark.parametrize(
    ("pages", "sizes"),
    [
        (100, [2000] * 60),
        (100, [10_000] * 20),
        (20, [200] * 200),
        (100, range(3000, 6000, 50)),
        (100, [Random(n).randrange(100, 9000) for n in range(60)]),
    ],
    ids=["a fifth", "the whole", "two pages", "growing", "mixed"],
)
def test_waiting_files_do_not_each_flush_the_hot_pages(pages, sizes):
    each_once = pages + len(sizes)
    assert replay(pages_and_files(pages, sizes), f"{100 * pages}B", "fast") < 3 * each_once


@pytest.mark.parametrize("penalty", [2, 20, 100])
@pytest.mark.parametrize("heavy_penalty", [None, 1000])
def test_light_keys_with_a_penalty_share_the_room_too(penalty, heavy_penalty):
    requests = [Request(f"light{n}", deadline=n + 1.5, penalty=penalty) for n in range(300)]
    for lap in range(1, 302):
        requests += [Request(f"heavy{n}", lap, weight=30, penalty=heavy_penalty) for n in range(4)]
    assert ratio(requests, 4, "lru") < 2.5


def test_a_key_that_would_push_out_more_than_it_is_worth_is_declined():
    """Each weight is the size, and so is each penalty: a miss can be relayed without being kept."""
    keys = [(f"big{n}", 900) if n % 50 == 49 else (f"small{n % 50}", 20) for n in range(5000)]
    requests = [Request(key, n, size=size, weight=size, penalty=size) for n, (key, size) in enumerate(keys)]
    each_once = sum(dict(keys).values())
    assert replay(requests, "1000B", "fast") < 1.1 * each_once < 0.6 * replay(requests, "1000B", "lru")


def test_a_key_is_not_declined_while_there_is_room_or_for_good():
    def relayed(keys, start):
        return [Request(key, start + n, penalty=1) for n, key in enumerate(keys)]

    first = relayed("abcd" * 500, 0)
    assert replay(first, 4, "fast") == 4
    assert replay(first + relayed("wxyz" * 500, 2000), 4, "fast") < 40


def uneven(series, index):
    """Times at 90 kHz of segments that last from 1.6 to 2.4 seconds."""
    return 180_000 * index + Random(f"{series} {index}").randrange(36_000)


@pytest.mark.parametrize(
    "numbering",
    [
        lambda _, index: 10**15 + 180_000 * index,
        lambda series, index: index * Random(series).choice([1, 2, 7, 4004]),
        lambda _, index: 3 * index // 2,
        uneven,
    ],
    ids=["by time", "each its own", "1 and 2 in turn", "uneven"],
)
def test_a_series_may_step_by_any_amount(numbering):
    requests = video(1)
    stepped = [r._replace(index=numbering(r.series, r.index)) for r in requests]
    assert replay(stepped, 250, "fast") < 1.02 * replay(requests, 250, "fast")


def test_the_keys_of_a_loop_outlast_a_scan_that_interrupts_it():
    """Every lap has 100 old keys and 60 new ones, and every sixth is followed by 400 more new ones."""
    keys = []
    for lap in range(18):
        keys += [*range(100), *(f"{lap}/{n}" for n in range(460 if lap % 6 == 5 else 60))]
    assert replay(plain(keys), 130, "fast") < len(set(keys)) + 150


def test_keys_that_are_read_just_twice_make_way_after_the_second_time():
    rng = Random(1)
    reads = sorted((n + again * rng.expovariate(1 / 100), n) for n in range(12_000) for again in (0, 1))
    assert ratio(plain(key for _, key in reads), 100, "lru") < 0.8


def test_the_census_has_the_latest_request_of_each_sampled_key_and_no_other():
    controller = Controller(20, policy="guarded")
    for request in web(1, count=20_000, keys=50_000):  # more keys than the history has room for
        controller.submit(request)
    plan = controller._plan._fast
    entries = plan.table.records.values()
    counted = {(kind, tick) for kind in plan._ranking._kinds.all if kind for tick in kind.census}
    assert counted == {(entry.home.kind, entry.tick) for entry in entries if entry.sampled}
    assert len(counted) > 100 and all(entry.known for entry in entries if entry.sampled)
    assert len(entries) < controller.summary.loads / 2
