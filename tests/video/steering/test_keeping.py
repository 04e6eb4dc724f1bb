"""What stays in the directory of a real nginx, and what goes."""

import os
import re
import socket
import threading
import time
from contextlib import contextmanager, suppress
from itertools import count
from random import Random

import pytest

from support.origin import Origin, Reply
from support.servers import wait_until
from support.steering import content, file_sizes, free_udp_port, ranged, replacing, steered

SIZE = 20_000
ROOM = 21 * SIZE  # for twenty, with their headers


def watch(pair, paths):
    for path in paths:
        answer = pair.get(path)
        assert (answer.status, answer.body) == (200, content(path, SIZE))


def wait_for_requests(pair, number):
    wait_until(lambda: pair.duecache.metric("requests_total") >= number, f"{number} requests")


@pytest.mark.parametrize(("levels", "slice_size"), [("levels=1:2", None), ("", None), ("levels=2:1:2", 8192)])
def test_what_is_popular_outlasts_a_scan_that_would_flush_lru(levels, slice_size):
    popular, rare = [f"/popular/{name}.ts" for name in "abcdefgh"], (f"/rare{n}/a.ts" for n in count())
    options = {"capacity": ROOM, "slice_size": slice_size, "edit": replacing("levels=1:2", levels)}
    with Origin(ranged()) as origin, steered(origin.url, workers=2, **options) as pair:
        for _ in range(12):
            watch(pair, popular * 2 + [next(rare) for _ in range(25)])
            pair.settle()
            time.sleep(0.1)
        assert [pair.status(path) for path in popular] == ["HIT"] * len(popular)
        assert pair.used > ROOM * 0.8
        wait_until(lambda: pair.duecache.metric("resident_bytes") == pair.used, "true sizes")


def test_a_key_that_is_not_worth_its_room_goes_and_displaces_nothing():
    sizes = {"large.bin": 15 * SIZE, "huge.bin": 30 * SIZE}
    paths = [f"/{name}.ts" for name in "abcdefghijklmnopqrst"]
    with (
        Origin(lambda key: content(f"/{key}", sizes.get(key, SIZE))) as origin,
        steered(origin.url, capacity=ROOM) as pair,
    ):
        watch(pair, paths * 3)
        wait_for_requests(pair, 60)
        for name, size in sizes.items():
            assert len(pair.get(f"/{name}").body) == size
            wait_until(lambda: pair.stored() == paths, f"{name} to go, and no other")


def test_variants_count_and_go_together():
    with (
        Origin(ranged(headers={"Vary": "Accept-Language"})) as origin,
        steered(origin.url, capacity=ROOM) as pair,
    ):
        for language in "abc":
            assert pair.status("/a.ts", Accept_Language=language) == "MISS"
        wait_until(lambda: pair.duecache.metric("resident_bytes") == pair.used > 3 * SIZE, "three files")
        assert pair.status("/a.ts", Accept_Language="b") == "HIT"
        for language in range(40):
            pair.get("/b.ts", Accept_Language=str(language))
        pair.settle()


def test_expired_and_uncacheable_responses():
    objects = {
        "live.m3u8": Reply(bytes(100), headers={"Cache-Control": "max-age=1"}),
        "private.ts": Reply(bytes(100), headers={"Cache-Control": "private"}),
    }
    with Origin(objects) as origin, steered(origin.url) as pair:
        assert [pair.get(path).status for path in ("/private.ts", "/none.ts", "/live.m3u8")] == [
            200,
            404,
            200,
        ]
        objects["live.m3u8"].body = bytes(9000)
        wait_until(lambda: len(pair.get("/live.m3u8").body) == 9000, "the copy to expire")
        wait_until(lambda: pair.duecache.metric("resident_bytes") == pair.used > 9000, "its new size")
        assert pair.stored() == ["/live.m3u8"]
        assert [origin.count(key) for key in ("private.ts", "none.ts", "live.m3u8")] == [1, 1, 2]


def test_only_nginxs_files_below_the_directory_are_touched(tmp_path):
    with Origin(ranged()) as origin, steered(origin.url, capacity=ROOM, start=False) as pair:
        watch(pair, ["/a.ts"])
        [real] = map(type(tmp_path), file_sizes(pair.cache))
        name, first = real.name, real.parent.parent.name
        others = {
            real.with_name(f"{name}.0000000007"): real.read_bytes(),  # a download under way
            real.with_name("0" * 29 + name[-3:]): real.read_bytes(),  # not named for its key
            real.with_name("1" * 29 + name[-3:]): b"notes",
            pair.cache / "backup" / name: real.read_bytes(),
            tmp_path / name: real.read_bytes(),
        }
        for path, data in others.items():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(data)
        links = {pair.cache / name[-2:]: tmp_path, pair.cache / first / name: tmp_path / name}
        for link, target in links.items():
            link.symlink_to(target)
        pair.start()
        assert pair.purge("/", "--prefix").stdout == "removed 1 copy\n"
        assert not real.exists()
        assert {path: path.read_bytes() for path in others} == others
        assert all(link.is_symlink() for link in links)


@contextmanager
def lossy_relay(to, share):
    """Passes datagrams on to a port, less a share of them. Yields its own port."""
    chance, stop = Random(1), threading.Event()
    with socket.socket(type=socket.SOCK_DGRAM) as relay:
        relay.bind(("127.0.0.1", 0))
        relay.settimeout(0.05)

        def run():
            while not stop.is_set():
                with suppress(TimeoutError):
                    datagram = relay.recv(65536)
                    if chance.random() >= share:
                        relay.sendto(datagram, ("127.0.0.1", to[0]))

        thread = threading.Thread(target=run)
        thread.start()
        try:
            yield relay.getsockname()[1]
        finally:
            stop.set()
            thread.join()


@pytest.mark.parametrize("slice_size", [None, 8192])
def test_viewers_notice_no_mishap_and_the_cache_comes_back_within_its_capacity(slice_size):
    chance, feed = Random(2), [free_udp_port()]

    def some():
        return [f"/title{chance.randrange(10)}/{chance.randrange(10)}.ts" for _ in range(80)]

    def through_relay(text, pair):
        feed[0] = pair.feed
        return text.replace(f"server=127.0.0.1:{pair.feed}", f"server=127.0.0.1:{relay}")

    with (
        lossy_relay(feed, 0.2) as relay,
        Origin(ranged()) as origin,
        steered(origin.url, capacity=ROOM, slice_size=slice_size, edit=through_relay, workers=2) as pair,
    ):
        watch(pair, some())
        pair.settle()
        pair.duecache.process.kill()
        watch(pair, some())
        assert pair.used > 2 * ROOM
        pair.stop()
        pair.start()
        pair.settle()
        for mishap in (pair.nginx.reload, lambda: (pair.nginx.stop(), pair.nginx.start())):
            mishap()
            watch(pair, some())
            pair.settle()
            wait_until(lambda: pair.duecache.metric("resident_bytes") == pair.used, "every file to be known")
            assert pair.used > ROOM * 0.8


def test_files_that_another_removes_are_forgotten():
    with Origin(ranged()) as origin, steered(origin.url) as pair:
        watch(pair, ["/a.ts", "/b.ts"])
        wait_for_requests(pair, 2)
        for path in file_sizes(pair.cache):
            os.unlink(path)
        wait_until(lambda: pair.duecache.metric("resident_bytes") == 0, "both to be missed")
        assert [pair.status("/a.ts"), pair.status("/a.ts")] == ["MISS", "HIT"]


def test_nginx_logs_each_removed_file_once_when_it_forgets_the_key():
    edit = replacing("inactive=30d", "inactive=3s")
    with Origin(ranged()) as origin, steered(origin.url, edit=edit, level="warn") as pair:
        watch(pair, ["/a.ts", "/b.ts"])
        pair.duecache.send({"op": "invalidate", "prefix": "/", "id": 1})
        assert pair.duecache.answer()["removed"] == 2
        wait_until(lambda: pair.nginx.error_log.read_text().count("\n") >= 2, "nginx to miss the files")
        lines = pair.nginx.error_log.read_text().splitlines()
        assert ["[crit]" in line and "unlink()" in line for line in lines] == [True, True]


def test_observing_changes_nothing_and_shows_the_saving():
    paths = [f"/{name}.ts" for name in "abcde"]
    with (
        Origin(ranged()) as origin,
        steered(origin.url, "--observe", "--read-ahead=1", capacity=ROOM) as pair,
    ):
        watch(pair, paths)
        wait_for_requests(pair, 5)
        for path in file_sizes(pair.cache):  # as if by nginx's own LRU
            os.unlink(path)
        watch(pair, paths + [f"/film/{n}.ts" for n in range(40)])
        wait_for_requests(pair, 50)
        refused = pair.purge("/a.ts")
        assert (refused.returncode, "--observe" in refused.stderr) == (1, True)
        pair.stop()
        assert (len(pair.stored()), len(origin.requests)) == (45, 50)
        assert f"fetched {50 * SIZE:,} bytes; steered, it would have fetched {45 * SIZE:,}" in pair.messages


def test_a_full_keys_zone_and_an_absent_duecache_cost_only_the_lines_that_the_manual_names():
    edit = replacing("duecache:16m", "duecache:64k")  # room for some 400 keys
    with Origin(ranged()) as origin, steered(origin.url, capacity=ROOM, edit=edit, level="warn") as pair:
        for n in range(600):
            watch(pair, ["/popular.ts"] * (n % 5 == 0) + [f"/rare{n}/a.ts"])
        pair.settle()
        assert pair.status("/popular.ts") == "HIT"
        pair.stop()
        watch(pair, ["/popular.ts"] * 10)
        lines = pair.nginx.error_log.read_text().splitlines()
    kinds = {re.sub(r'.*?\] \S+ (\*\d+ )?|"/.*?" |, .*', "", line) for line in lines}
    assert kinds == {
        "unlink() failed (2: No such file or directory)",
        "send() failed (111: Connection refused)",
        "send() to syslog failed while logging request",
    }
