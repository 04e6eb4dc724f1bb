"""The printed configuration, the manual's lines, and what a wrong set-up is told."""

import logging
import os
import re
import socket
import subprocess
from pathlib import Path

import pytest

from duecache.stream.address import Address
from duecache.video.steering.diagnosis import Diagnosis
from duecache.video.steering.feed import FIELDS
from duecache.video.steering.options import Options

from support.nginx import Nginx, open_folder
from support.origin import Origin
from support.servers import DUECACHE, free_port, wait_until
from support.steering import content, free_udp_port, ranged, replacing, steered
from support.video import fetch

MANUAL = Path(__file__).parents[3] / "docs" / "video.md"


def steer(cache, port, *more, prefix=()):
    command = [*prefix, *DUECACHE, "steer", "--capacity", "1GiB", "--cache-dir", cache]
    command += ["--feed", f"udp://127.0.0.1:{free_udp_port()}", "--nginx", f"http://127.0.0.1:{port}"]
    return subprocess.run([*command, *more], capture_output=True, text=True, timeout=60)


def test_the_printed_example_works_without_duecache():
    port = free_port()
    with Origin(ranged()) as origin, open_folder() as folder:
        url = origin.url.replace("//", "//user:secret@") + "/my $media;/"
        printed = steer(folder / 'a "cache"; $x', port, "--print-config", "--origin", url, "--slice", "8k")
        with Nginx(printed.stdout, port) as nginx:
            answers = [fetch(nginx.url, f"/a.ts?{query}") for query in ("v=1&CMCD=su", "CMCD=bs&v=1")]
            answers.append(fetch(nginx.url, "/a.ts?v=1", Authorization="Bearer mine"))
        assert [answer.headers["X-Cache-Status"] for answer in answers] == ["MISS", "HIT", "BYPASS"]
        assert {answer.body for answer in answers} == {content("/my $media;/a.ts", 20_000)}
        assert len(origin.requests) == 6
        assert origin.requests[0].headers["authorization"] == "Basic dXNlcjpzZWNyZXQ="
        assert [path.name for path in folder.iterdir()] == ['a "cache"; $x']


def test_the_manuals_lines_steer_a_configuration_that_exists():
    [block] = re.findall(r"```nginx\n(log_format.*?)```", MANUAL.read_text(), re.S)
    assert re.findall(r"duecache1|\$\w+", block.partition(";")[0]) == list(FIELDS)

    def edit(_, pair):
        in_http, _, location = block.partition("location")
        location = location.replace("127.0.0.1:5140", f"127.0.0.1:{pair.feed}")
        own = f"proxy_pass {origin.url}; proxy_cache own; proxy_cache_valid 1h;"
        location = re.sub(r"# Your proxy_pass.*", own, location)
        return (
            f"proxy_cache_path {pair.cache} keys_zone=own:1m; {in_http}"
            f"server {{ listen 127.0.0.1:{pair.port}; location {location} }}"
        )

    with Origin(ranged()) as origin, steered(origin.url, edit=edit) as pair:
        pair.get("/a.ts")
        pair.get("/a.ts")
        wait_until(lambda: pair.duecache.metric("requests_total") == 2, "both lines")
        assert len(origin.requests) == pair.duecache.metric("resident_objects") == 1


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("access_log syslog", "# ", "no log lines are arriving"),
        ("proxy_cache_key $duecache_uri", "proxy_cache_key $host$uri", "another cache key"),
        ("nohostname duecache", "nohostname combined", "another format"),
        ("/cache levels", "/elsewhere levels", "--cache-dir is its proxy_cache_path"),
    ],
)
def test_a_wrong_set_up_is_named(old, new, advice):
    with Origin(ranged()) as origin, steered(origin.url, capacity=50_000, edit=replacing(old, new)) as pair:
        for n in range(4):
            pair.get(f"/{n}.ts")
        pair.wait_for_message(advice)
        pair.settle()


def test_no_permission(tmp_path):
    cache = tmp_path / "cache"
    cache.mkdir(mode=0)
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * (os.geteuid() == 0)
    refused = steer(cache, free_port(), prefix=powerless)
    cache.chmod(0o700)
    assert "as the user of nginx's workers" in refused.stderr
    assert refused.returncode == 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--capacity", "500"], "give it a unit"),
        (["--feed", "tcp://127.0.0.1:0"], "udp://HOST:PORT"),
        (["--print-config"], "needs --origin"),
        (["--series-pattern", "("], "series-pattern"),
    ],
)
def test_bad_flags(tmp_path, flags, cause):
    refused = steer(tmp_path, free_port(), *flags)
    assert (refused.returncode, cause in refused.stderr) == (2, True)


def test_settings_can_come_from_a_file(tmp_path):
    port = free_port()
    (tmp_path / "steer.toml").write_text(
        f'origin = "http://127.0.0.1:{port}"\nslice = "2MiB"\nobserve = true\n'
    )
    printed = steer(tmp_path, free_port(), "--print-config", "--config", tmp_path / "steer.toml").stdout
    assert all(text in printed for text in ("slice 2097152;", f"max_size={1 << 30}", f"127.0.0.1:{port}"))


def test_odd_lines_and_long_keys_cost_nothing_else():
    fields = ["duecache1", "MISS", "/a.ts", "-", "200", "1", "9", "0", *"-" * 6]
    odd = [b"", b"\xff\t\t\t\t", "\t".join(fields).replace("\t9\t", "\tnan\t").encode()]
    odd += [
        "\t".join(fields).replace("/a.ts", key).encode() for key in ("../../x", "bytes=9-1", "-", "\\x00")
    ]
    with Origin(ranged()) as origin, steered(origin.url, "--read-ahead=1") as pair:
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for datagram in odd:
                sender.sendto(datagram, ("127.0.0.1", pair.feed))
        for url in ("/" + "long/" * 1000 + "1.ts", '/a"b\\c.ts'):
            assert pair.get(url).status == 200
        wait_until(lambda: pair.duecache.metric("requests_total") == 2, "both lines")
        assert pair.purge("/long/", "--prefix").stdout == "removed 1 copy\n"
        assert pair.stored() == ['/a"b\\c.ts']


@pytest.mark.parametrize(
    ("signs", "advice"),
    [
        ({"matched": 500, "logged file": 300, "unlogged file": 75, "unmatched": 100, "lost file": 9}, ""),
        ({"matched": 100, "logged file": 30, "unlogged file": 90}, "log_subrequest"),
        ({"matched": 100, "logged file": 80, "lost file": 60}, "max_size"),
        ({"keyless": 1}, "set $duecache_key"),
    ],
)
def test_signs_of_trouble(tmp_path, caplog, signs, advice):
    diagnosis = Diagnosis(Options(cache_dir=tmp_path, feed=Address(), nginx=Address()))
    for sign, times in {"line": 1, **signs}.items():
        for _ in range(times):
            diagnosis.note(sign)
    with caplog.at_level(logging.WARNING):
        problems = {diagnosis.problem(None) for _ in range(3)}
    assert [(advice in problem, bool(problem)) for problem in problems] == [(True, bool(advice))]
    assert len(caplog.records) == bool(advice)
