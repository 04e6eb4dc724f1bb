"""Loading ahead of viewers, through a real nginx."""

import time

import pytest

from support.origin import Origin
from support.servers import wait_until
from support.steering import ranged, steered
from support.video import cmcd


def wait_for(pair, *keys):
    wait_until(lambda: set(keys) <= set(pair.stored()), f"{keys} to be loaded")


def test_nothing_is_loaded_ahead_by_default():
    with Origin(ranged()) as origin, steered(origin.url) as pair:
        pair.get("/film/1.ts?" + cmcd('nor="2.ts"'))
        wait_until(lambda: pair.duecache.metric("requests_total") == 1, "its line")
        time.sleep(0.3)
        assert [seen.target for seen in origin.requests] == ["/film/1.ts"]


def test_a_viewer_finds_each_segment_there_and_is_told_to_the_policy_once():
    names = [f"/film/seg-{n:03}.ts?token=a" for n in range(8, 14)]
    with (
        Origin(ranged(headers={"Vary": "Origin"})) as origin,
        steered(origin.url, "--read-ahead=2") as pair,
    ):
        for n in range(4):
            assert pair.status(names[n], Origin="https://page.test") == ("HIT" if n else "MISS")
            wait_for(pair, *names[n + 1 : n + 3])
        assert sorted(seen.target for seen in origin.requests) == names
        assert pair.duecache.metric("requests_total") == len(names)


@pytest.mark.parametrize("query", ["", "?" + cmcd("bl=3000")])
def test_only_a_player_that_is_filling_its_buffer_is_read_further_ahead(query):
    with Origin(ranged()) as origin, steered(origin.url, "--read-ahead=1") as pair:
        for n in range(8):
            pair.get(f"/film/{n}.ts{query}")
        wait_for(pair, "/film/9.ts" if query else "/film/8.ts")
        time.sleep(0.3)
        assert len(pair.stored()) in (range(10, 22) if query else [9])


def test_hints_are_followed_from_the_query_and_from_headers():
    with Origin(ranged()) as origin, steered(origin.url, "--read-ahead=1") as pair:
        pair.get("/film/low/1.ts?token=a&" + cmcd('bl=9000,nor="..%2Fhigh%2F2.ts"'))
        pair.get("/other/first.ts", CMCD_Request='bl=(9000),nor=("second.ts")')
        pair.get("/odd/a.ts", CMCD_Request='nor="..%2F..%2F..%2F..%2Fb.ts"')
        wait_for(pair, "/film/high/2.ts?token=a", "/other/second.ts")
        assert len(origin.requests) == 5


def test_indexes_that_are_times():
    with (
        Origin(ranged(exists=lambda key: int(key[5:-4]) % 90_000 == 0)) as origin,
        steered(origin.url, "--read-ahead=1") as pair,
    ):
        for moment in (0, 90_000):
            pair.get(f"/dash/{moment}.m4s")
        for moment in (180_000, 270_000, 360_000):
            wait_for(pair, f"/dash/{moment}.m4s")
            assert pair.status(f"/dash/{moment}.m4s") == "HIT"


def test_slices_of_a_segment_and_of_a_long_file():
    with Origin(ranged()) as origin, steered(origin.url, "--read-ahead=1", slice_size=8192) as pair:
        pair.get("/film/1.ts")
        wait_for(pair, *(f"/film/2.tsbytes={start}-{start + 8191}" for start in (0, 8192, 16384)))
        pair.get("/film.mp4", Range="bytes=100-200")
        wait_for(pair, "/film.mp4bytes=8192-16383")
        assert (origin.count("film/2.ts"), origin.count("film.mp4"), len(origin.requests)) == (3, 2, 8)


@pytest.mark.parametrize("failing", [True, False])
def test_guesses_that_fail_or_are_never_used_are_given_up(failing):
    """Each segment has a signature of its own, which the origin may or may not check."""

    def answer(seen):
        return None if failing and "duecache-load" in seen.headers else bytes(100)

    with Origin(lambda _: answer) as origin, steered(origin.url, "--read-ahead=1") as pair:
        for n in range(24):
            assert pair.get(f"/film/{n}.ts?signature={n}").status == 200
            time.sleep(0.15)
        assert 1 <= sum("duecache-load" in seen.headers for seen in origin.requests) <= 8
