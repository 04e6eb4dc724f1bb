"""`duecache offline` and `duecache compare`, run as a user runs them."""

import json
import os
import random
import signal
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from duecache.offline.comparison import describe
from duecache.stream.model import Capacity, Command, Request
from duecache.stream.policies import POLICIES

from support.browser import chromium
from support.schedule import check_schedule
from support.servers import DUECACHE, running, wait_until

# Two slots. LRU pays 13. Loading b when its deadline comes, and dropping c, pays 5 + 1 + 0.5.
RECORDS = [
    {"key": "a", "time": 0, "weight": 5},
    {"key": "b", "time": 1, "within": 3},
    {"key": "c", "time": 2, "penalty": 0.5},
    {"key": "a", "time": 3, "weight": 5},
    {"key": "b", "time": 4},
]


def write(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def run(*words, status=0, without=()):
    """Run the command as if the modules in `without` were not installed."""
    start = (
        f"import sys; sys.modules.update(dict.fromkeys({without})); import duecache.cli.main as m; m.main()"
    )
    done = subprocess.run([sys.executable, "-c", start, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done


def interruptible():
    """A test run in a shell's background has SIGINT ignored, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture
def trace(tmp_path):
    return write(tmp_path / "trace.jsonl", RECORDS)


@pytest.mark.parametrize("method", ["approx", "exact"])
def test_a_schedule_is_written_as_a_command_log(method, trace, tmp_path):
    log = tmp_path / "commands.jsonl"
    done = run("offline", trace, "--capacity", 2, "--method", method, "--commands", log, "--json")
    requests = [Request(**record) for record in RECORDS]
    commands = [
        Command(line["time"], line["op"], line["key"], requests[line["id"]] if "id" in line else None)
        for line in map(json.loads, log.read_text().splitlines())
    ]
    assert check_schedule(requests, commands, 2) == json.loads(done.stdout)["total_cost"] == 6.5


def test_the_bound_and_the_table_need_no_extra(trace):
    core = ("scipy", "matplotlib")
    done = run("offline", trace, "--capacity", 2, "--method", "bound", "--json", without=core)
    assert json.loads(done.stdout) == {"lower_bound": pytest.approx(6.5)}
    rows = [line.split() for line in run("compare", trace, "--capacity", 2, without=core).stdout.splitlines()]
    assert ["lru", "13", "5", "0", "0.0%", "2.000"] in rows
    assert ["lower", "bound", "6.5", "50.0%", "1.000"] in rows
    assert set(POLICIES) <= {row[0] for row in rows if row}


def test_other_commands_do_not_load_numpy(trace):
    assert (
        json.loads(run("replay", trace, "--capacity", 2, "--json", without=("numpy",)).stdout)["requests"]
        == 5
    )


@pytest.mark.parametrize(
    ("words", "without", "message"),
    [
        ("offline --capacity 2 --method approx", ("scipy",), 'pip install ".[offline]"'),
        ("compare --capacity 2 --html {dir}/r.html", ("matplotlib",), 'pip install ".[report]"'),
        ("offline --capacity 2 --method bound --commands {dir}/out", (), "no --commands"),
        ("offline --capacity 2 --method exact --time-limit nan", (), "--time-limit must be"),
        ("compare --capacity 2,1MB", (), "all in objects or all in bytes"),
        ("compare --capacity 2 --policies lru,best", (), "unknown policy 'best'"),
        ("compare --capacity 2 --bound-seconds -1", (), "--bound-seconds must be"),
        ("compare --capacity 2 --html {dir}/absent/r.html", (), "cannot write"),
        ("compare --capacity 2 --html {dir}/trace.jsonl", (), "would overwrite the input"),
    ],
)
def test_a_wrong_call_gets_one_line(words, without, message, trace, tmp_path):
    done = run(*(word.format(dir=tmp_path) for word in words.split()), trace, status=2, without=without)
    [line] = done.stderr.splitlines()
    assert message in line and not done.stdout
    assert list(tmp_path.iterdir()) == [trace] and len(trace.read_text().splitlines()) == len(RECORDS)


def test_compare_agrees_with_replay_at_each_capacity(tmp_path):
    rng = random.Random(1)
    records = [
        {
            "key": f"k{n}",
            "time": now // 10,
            "within": rng.choice([0, 4]),
            "weight": rng.randint(1, 4),
            "size": n + rng.choice([0, 0, 9]),
        }
        for now, n in enumerate(rng.choices(range(1, 30), k=500))
    ]
    path = write(tmp_path / "sized.jsonl", [*records, {"key": ""}])
    words = ["compare", path, "--capacity", "20B,90B", "--policies", "guarded", "--seed", 3, "--json"]
    done = run(*words, "--jobs", 3)
    assert run(*words, "--jobs", 1).stdout == done.stdout
    small, large = json.loads(done.stdout)["capacities"]
    assert [(each["capacity"], each["unit"]) for each in (small, large)] == [(20, "bytes"), (90, "bytes")]
    for each in (small, large):
        guarded, lru = each["policies"]
        replayed = json.loads(
            run("replay", path, "--capacity", f"{each['capacity']}B", "--seed", 3, "--json").stdout
        )
        assert guarded == {
            "policy": "guarded",
            **replayed,
            "saving_over_lru": pytest.approx(1 - replayed["total_cost"] / lru["total_cost"]),
            "ratio_to_bound": pytest.approx(replayed["total_cost"] / each["lower_bound"]),
        }
        assert guarded["ratio_to_bound"] > 1 and each["bound_settled"]


def test_a_bound_that_was_cut_short_says_so(trace, tmp_path):
    done = run("offline", trace, "--capacity", 1, "--method", "bound", "--time-limit", 1e-9)
    assert "may be low: raise --time-limit" in done.stderr
    page = tmp_path / "r.html"
    done = run("compare", trace, "--capacity", 1, "--bound-seconds", 1e-9, "--json", "--html", page)
    assert json.loads(done.stdout)["capacities"][0]["bound_settled"] is False
    assert "may be low: raise --bound-seconds" in done.stderr and "may be low" in page.read_text()


@pytest.mark.parametrize(
    ("victim", "sent", "status"),
    [("parent", signal.SIGINT, 1), ("parent", signal.SIGKILL, -9), ("worker", signal.SIGKILL, 1)],
)
def test_no_worker_outlives_a_comparison(victim, sent, status, tmp_path):
    path = write(tmp_path / "t.jsonl", [{"key": now * now % 997} for now in range(5000)])
    capacities = ",".join(map(str, range(1, 400)))  # Far more work than the test waits for.
    words = ["compare", path, "--capacity", capacities, "--jobs", 2]
    with running([*DUECACHE, *words], stderr=subprocess.PIPE, text=True, preexec_fn=interruptible) as process:
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        second = wait_until(lambda: children.read_text().split()[1:], "two workers")
        if victim == "worker":  # Python 3.11's own pool prints a traceback if it breaks while being filled.
            stat = Path(f"/proc/{second[0]}/stat")
            wait_until(lambda: int(stat.read_text().rpartition(")")[2].split()[11]) > 50, "some work")
        os.kill(process.pid if victim == "parent" else int(second[0]), sent)
        said = process.communicate(timeout=60)[1]  # The pipe ends only when every worker has.
    assert process.returncode == status and "Traceback" not in said
    assert ("try --jobs 1" in said) == (victim == "worker")


def test_an_interrupt_does_not_wait_for_the_solver(tmp_path):
    records = [
        {"key": f"k{(now * now) % 37}", "time": now, "within": now % 9, "weight": 1 + now % 37}
        for now in range(500)
    ]
    words = ["offline", write(tmp_path / "t.jsonl", records), "--capacity", 3, "--method", "exact"]
    environment = {"TTY_COMPATIBLE": "1", "TERM": "xterm"}  # So that the progress bar shows at once.
    with running(
        [*DUECACHE, *words, "--time-limit", 600],
        stderr=subprocess.PIPE,
        env=environment,
        preexec_fn=interruptible,
    ) as process:
        seen = b""
        while b"exact" not in seen:
            more = process.stderr.read1()
            assert more, seen
            seen += more
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 1


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_stands_alone_and_shows_users_text_as_text(tmp_path):
    keys = ["<script>alert(1)</script>", "$x$", r"$\broken{$", "</td></table><img src=x>", "a&amp;b", "日本"]
    name = "<i>$x^$&lt;.jsonl"
    path = write(tmp_path / name, [{"key": keys[now % 6], "time": now} for now in range(120)])
    run("compare", path, "--capacity", 4, "--html", tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert {name, f"Cache cost of {name}", *keys} <= set(page.texts)
    assert not {"script", "img", "i", "link"} & set(page.tags)
    assert page.tags.count("svg") == 6 and all(link.startswith("#") for link in page.links)
    assert {"4 objects", "16", "10 s", "lower bound"} <= set(page.texts)
    assert any("LRU costs 120." in text for text in page.texts)
    assert not any(str(tmp_path) in text for text in page.texts)


def test_in_a_browser_the_report_fits_the_screen_and_runs_and_fetches_nothing(tmp_path):
    keys = ["<script>alert(1)</script>", "<img src=x onerror=alert(1)>", "/long" * 60]
    records = [{"key": keys[now % 3], "time": 1772323200 + now, "size": 10**11} for now in range(600)]
    path, report = write(tmp_path / "<script>.jsonl", [*records, {}]), tmp_path / "r.html"
    flags = ["--weight-by", "size", "--default-within", 1, "--html", report]
    run("compare", path, "--capacity", "200GB", *flags)
    with chromium() as browser:
        page, events = browser.new_page(), []
        for kind in ("dialog", "console", "request"):
            page.on(kind, lambda _, kind=kind: events.append(kind))
        page.goto(report.as_uri())
        assert page.inner_text("h1") == page.title() == "Cache cost of <script>.jsonl"
        assert page.locator(".keys td:first-child").all_inner_texts()[:2] == keys[:2]
        for words in ("LRU costs 60 TB.", "from 2026-03-01 00:00 UTC", ": 1 record.", "able to wait 1 s"):
            assert words in page.inner_text("main")
        for width in (1200, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.locator("svg:visible").count() == 3
            boxes = page.locator("html, figure, .scroll")
            assert not boxes.evaluate_all("all => all.filter(e => e.scrollWidth > e.clientWidth).length")
    assert events == ["request"]


@pytest.mark.parametrize(
    ("records", "flags"),
    [
        ([{"key": "a", "weight": 0}], "--capacity 1"),
        (
            [{"key": n, "time": n * 1e5, "delay": 1, "weight": 1e30} for n in range(4)],
            "--capacity 1,3 --policies lru",
        ),
        (
            [{"key": n, "time": n, "size": n + 1, "weight": 0} for n in range(9)],
            "--capacity 6B --bound-seconds 0",
        ),
    ],
    ids=["one free request", "huge costs and no deadlines", "keys too large and no bound"],
)
def test_a_report_is_made_for_odd_traces(records, flags, tmp_path):
    done = run("compare", write(tmp_path / "t.jsonl", records), *flags.split(), "--html", tmp_path / "r.html")
    words = " ".join(Page(tmp_path / "r.html").texts).split()
    assert "LRU" in words and not {"nan", "inf", "None"} & {word.strip("%.-") for word in words}
    assert "Warning" not in done.stderr


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        ("1", "1 object"),
        ("2000", "2,000 objects"),
        ("999B", "999 bytes"),
        ("2GiB", "2 GiB"),
        ("1500kB", "1.5 MB"),
    ],
)
def test_capacities_are_shown_in_the_users_units(spec, text):
    assert describe(Capacity.parse(spec)) == text
