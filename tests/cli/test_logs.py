"""What compare, replay and offline tell an operator about a log."""

import json
import random
import subprocess

import pytest

from support.logs import HITS, START, text_of
from support.servers import DUECACHE


def run(*words, status=0):
    done = subprocess.run([*DUECACHE, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done


def result(*words):
    return json.loads(run(*words, "--json").stdout)


def write(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def test_compare_needs_only_a_files_name(tmp_path):
    hits = [HITS[0]._replace(time=START + 999 - n, path=f"/{n % 200}/a", sent=1000) for n in range(1000)]
    (tmp_path / "access.log").write_text(text_of("nginx", [*hits, HITS[1], HITS[4]]))
    done = run("compare", tmp_path / "access.log")
    assert done.stderr.splitlines() == [
        f"duecache: {tmp_path}/access.log: read as an access log, using path=request, time=time_local, "
        "status, bytes=body_bytes_sent",
        "duecache: entries left out, as they are not a GET or HEAD: 1",
        "duecache: entries left out, as their status is not 2xx or 304: 1",
        "duecache: records put back in order of time: 999",
    ]
    titles = [line for line in done.stdout.splitlines() if " requests, capacity " in line]
    assert titles == [f"1,000 requests, capacity {size} kB" for size in (4, 20, 80)]
    assert "200 different objects, 200 kB in all" in done.stdout and "Everything fits" not in done.stdout


def test_the_report_says_what_was_read_and_left_out_and_that_everything_fits(tmp_path):
    (tmp_path / "log").write_text(text_of("caddy", HITS[::-1]).replace('"ts"', '"<b>ts"'))
    flags = ["--capacity", "1MB", "--columns", "time=<b>ts", "--policies", "fast", "--html", tmp_path / "r"]
    done, page = run("compare", tmp_path / "log", *flags), (tmp_path / "r").read_text()
    assert "Everything fits" in done.stdout
    for words in ("Everything fits", "a Caddy log", "time=&lt;b&gt;ts", "or 304: 1", "in order of time: 4"):
        assert words in page
    assert "hits by bytes" in page and "sized by a 206, 304 or HEAD alone" in page


def test_hit_ratios_and_the_saving_with_no_waiting(tmp_path):
    """There is room for one. With waiting, each pair of a and b takes two loads; without, four."""
    records = [
        {"key": key, "time": 100 * (n // 4) + n % 4, "size": 70 if key == "a" else 50, "within": 10}
        for n, key in enumerate("abab" + "cdcd" + "dd")
    ]
    path = write(tmp_path / "log", records)
    [table] = result("compare", path, "--capacity", "80B", "--policies", "lru-wait")["capacities"]
    assert [each["total_cost"] for each in table["policies"]] == [4, 8]
    assert table["no_waiting"] == {"policy": "lru-wait", "total_cost": 8, "saving_over_lru": 0}
    assert table["hit_ratios"] == {
        "lru": {"requests": pytest.approx(0.2), "bytes": pytest.approx(100 / 540)},
        "lru-wait": {"requests": pytest.approx(0.6), "bytes": pytest.approx(320 / 540)},
    }


def test_what_passes_through_counts_in_every_cost(tmp_path):
    sizes = {"a": 40, "b": 50, "huge": 1000}
    keys = ["a", "huge", "b", "a", "huge", "b"]
    path = write(
        tmp_path / "log", [{"key": k, "time": n, "size": sizes[k], "within": 2} for n, k in enumerate(keys)]
    )
    flags = [path, "--capacity", "100B", "--weight-by", "size", "--pass-through"]
    [table] = result("compare", *flags)["capacities"]
    assert {(each["total_cost"], each["requests"], each["rejected"]) for each in table["policies"]} == {
        (2090, 6, 0)
    }
    assert (table["lower_bound"], table["too_large"]) == (2090, 2)
    assert table["hit_ratios"]["lru"]["bytes"] == pytest.approx(90 / 2180)
    assert result("offline", *flags, "--method", "bound") == {"lower_bound": 2090}
    for command in (["replay"], ["offline", "--method", "exact"]):
        assert result(*command, *flags, "--commands", tmp_path / "out")["total_cost"] == 2090
        log = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
        assert [each["id"] for each in log if each["op"] == "drop"] == [1, 4]
        assert [each["time"] for each in log] == sorted(each["time"] for each in log)


def test_a_video_log_costs_what_its_requests_cost_with_their_series(tmp_path):
    rng = random.Random(2)
    views = [(rng.randrange(300), rng.randrange(3)) for _ in range(30)]
    segments = sorted((START + start + 4 * n, film, n) for start, film in views for n in range(40))
    hits = [HITS[0]._replace(time=time, path=f"/film{film}/{n}.ts") for time, film, n in segments]
    (tmp_path / "log").write_text(text_of("nginx", hits))
    bare = [{"key": hit.path, "time": hit.time} for hit in hits]
    placed = [
        {**record, "series": film, "index": n} for record, (_, film, n) in zip(bare, segments, strict=True)
    ]

    def cost(path, *flags):
        return result("replay", path, "--capacity", 20, *flags)["total_cost"]

    with_series = cost(write(tmp_path / "placed", placed))
    assert cost(tmp_path / "log") == with_series < cost(tmp_path / "log", "--series-pattern", "x(?P<index>1)")


def test_missing_sizes_and_times_are_said_with_their_flags(tmp_path):
    (tmp_path / "log").write_text("url,octets,seen\n/a,5,1\n/b,7,2\n")
    said = run("replay", tmp_path / "log", "--capacity", "1kB").stderr
    assert "read as CSV, using path=url" in said
    assert "--columns size=NAME names its column): 2" in said and "--columns time=NAME" in said
    mended = run("replay", tmp_path / "log", "--capacity", "1kB", "--columns", "size=octets,time=seen")
    assert mended.stderr.count("\n") == 1
