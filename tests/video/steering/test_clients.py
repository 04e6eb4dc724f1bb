"""Warming, pinning and purging by URL."""

import subprocess
import time

import pytest

from duecache.stream import connect_blocking

from support.origin import Origin, Reply
from support.servers import DUECACHE, free_port, running, wait_until
from support.steering import content, ranged, replacing, steered

SIZE = 20_000


@pytest.mark.parametrize(("slice_size", "files"), [(None, 1), (8192, 3)])
def test_warming_loads_every_slice_by_the_deadline(slice_size, files):
    with Origin(ranged()) as origin, steered(origin.url, slice_size=slice_size) as pair:
        urls = {"/film/1.ts": "/film/1.ts", "film/2.ts?v=1": "/film/2.ts?v=1", "/é b.ts": "/%C3%A9%20b.ts"}
        for key, url in urls.items():
            answer = pair.duecache.ask(key, within=5)
            assert answer == {"op": "serve", "id": key, "key": key, "late": False, "size": SIZE}
            assert pair.status(url) == "HIT"
        assert pair.get("/film/1.ts").body == content("/film/1.ts", SIZE)
        assert len(origin.requests) == len(pair.stored()) == 3 * files


def test_failures_are_answered_with_their_cause():
    objects = {
        "a.ts": bytes(9),
        "private.ts": Reply(bytes(9), headers={"Cache-Control": "no-store"}),
        "old.ts": Reply(bytes(9), headers={"Cache-Control": "max-age=1"}),
        "slow.ts": Reply(bytes(9), delay=2),
    }
    edit = replacing("proxy_cache_valid 200 206 30d;", "proxy_cache_valid 200 404 30d;")
    with Origin(objects) as origin, steered(origin.url, edit=edit) as pair:
        client = pair.duecache
        assert client.ask("/a.ts")["op"] == client.ask("/old.ts")["op"] == "serve"
        codes = [client.ask(key)["code"] for key in ("/none.ts", "/private.ts", "/a/%2e%2e/b.ts", "")]
        assert codes == ["not_found", "uncacheable", "bad_record", "bad_record"]
        assert client.ask("/a.ts", within="soon")["code"] == "bad_record"
        assert pair.stored() == ["/a.ts", "/old.ts"]  # nginx kept the 404 only because we asked.
        client.send({"key": "/slow.ts", "id": 7}, {"op": "cancel", "id": 7})
        assert client.answer()["code"] == "cancelled"
        wait_until(lambda: client.ask("/old.ts") and origin.count("old.ts") == 2, "a fresh copy")
        pair.nginx.stop()
        assert "--nginx" in client.ask("/b.ts")["reason"]


def test_a_pinned_url_stays_whole_until_it_is_unpinned():
    pinned = [f"/trailer.mp4bytes={start}-{start + 8191}" for start in (0, 16384, 8192)]
    with Origin(ranged()) as origin, steered(origin.url, capacity=6 * SIZE, slice_size=8192) as pair:

        def crowd(title):
            for name in "abcdefgh" * 4:
                pair.get(f"/{title}/{name}.ts")
            time.sleep(0.1)
            pair.settle()
            return [key for key in pair.stored() if "trailer" in key]

        assert pair.duecache.ask("/trailer.mp4", op="pin")["op"] == "ok"
        assert crowd("one") == pinned
        assert pair.purge("/trailer.mp4").stdout == "removed 3 copies\n"
        wait_until(lambda: origin.count("trailer.mp4") == 6, "it to be loaded again")
        pair.duecache.send(*({"op": op, "key": "/trailer.mp4", "id": op} for op in ("pin", "unpin")))
        assert [pair.duecache.answer()["id"] for _ in range(2)] == ["pin", "unpin"]
        assert pair.duecache.metric("pinned_objects") == 0
        wait_until(lambda: not crowd("two"), "it to make way")


def test_purge_takes_every_slice_and_variant_and_nothing_else():
    urls = ["/film/1.ts", "/film/1.ts?v=2", "/film/1.tsx", "/film/my%20clip.ts", "/films/1.ts"]
    with (
        Origin(ranged(headers={"Vary": "Accept-Language"})) as origin,
        steered(origin.url, slice_size=8192) as pair,
    ):
        for url in urls:
            pair.get(url)
        pair.get("/film/1.ts?CMCD=su", Accept_Language="fr")
        assert pair.purge("/film/1.ts").stdout == "removed 6 copies\n"
        assert [pair.status(url) for url in urls] == ["MISS", "HIT", "HIT", "HIT", "HIT"]
        for url in ("/film/1.ts?CMCD=bl%3D100&v=2", "/film/my%20clip.ts"):
            assert pair.duecache.ask(url, op="invalidate")["removed"] == 3
        assert pair.duecache.ask("/none", op="invalidate")["removed"] == 0
        assert pair.purge("/film/", "--prefix").stdout == "removed 6 copies\n"
        assert {key.partition("bytes")[0] for key in pair.stored()} == {"/films/1.ts"}


def test_a_key_of_the_operators_own():
    edit = replacing("_key $duecache_uri;", "_key $scheme$host$uri;")
    with Origin(ranged()) as origin, steered(origin.url, edit=edit) as pair:
        pair.get("/my%20film/a.ts?token=1", Host="video.test")
        wait_until(lambda: pair.duecache.metric("requests_total") == 1, "its line")
        assert pair.duecache.ask("/my%20film/b.ts?token=2")["op"] == "serve"
        assert origin.requests[-1].target == "/my%20film/b.ts?token=2"
        assert pair.stored() == ["httpvideo.test/my film/a.ts", "httpvideo.test/my film/b.ts"]
        assert pair.duecache.ask("/my%20film/a.ts?token=3", op="invalidate")["removed"] == 1


def test_purge_talks_to_serve_too():
    port = free_port()
    to = f"tcp://127.0.0.1:{port}"

    def purge(*arguments):
        return subprocess.run([*DUECACHE, "purge", *arguments, "--to", to], capture_output=True, text=True)

    with running([*DUECACHE, "serve", "--capacity", 9, "--listen", to], port), connect_blocking(to) as cache:
        for key in ("film/my clip.ts", "/film/2.ts", "film/3.ts", "other/1.ts"):
            cache.request(key)
        assert purge("/film/my%20clip.ts").stdout == "removed 1 copy\n"
        assert purge("/film/", "--prefix").stdout == "removed 2 copies\n"
        assert purge("other/1.ts").stdout == "removed 1 copy\n"
    gone = purge("/a")
    assert (gone.returncode, "--to" in gone.stderr) == (1, True)
