"""`duecache offline` and `duecache compare`, run as a user runs them."""

import json
import random
import signal
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from duecache.offline.comparison import describe
from duecache.stream.model import Capacity, Command, Request
from duecache.stream.policies import POLICIES

from support.schedule import check_schedule
from support.servers import DUECACHE, running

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
            "time": now // 3,
            "within": rng.choice([0, 4]),
            "weight": rng.randint(1, 4),
            "size": n,
        }
        for now, n in enumerate(rng.choices(range(1, 30), k=500))
    ]
    path = write(tmp_path / "sized.jsonl", [*records, {"key": ""}])
    done = run("compare", path, "--capacity", "20B,90B", "--policies", "guarded", "--seed", 3, "--json")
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
        assert guarded["ratio_to_bound"] > 1


def test_an_interrupt_does_not_wait_for_the_solver(tmp_path):
    records = [
        {"key": f"k{(now * now) % 37}", "time": now, "within": now % 9, "weight": 1 + now % 37}
        for now in range(500)
    ]
    words = ["offline", write(tmp_path / "t.jsonl", records), "--capacity", 3, "--method", "exact"]
    environment = {"TTY_COMPATIBLE": "1", "TERM": "xterm"}  # So that the progress bar shows at once.
    with running(
        [*DUECACHE, *words, "--time-limit", 600], stderr=subprocess.PIPE, env=environment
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
    assert page.tags.count("svg") == 3 and all(link.startswith("#") for link in page.links)
    assert {"2 objects", "4 objects", "8 objects", "10 s", "lower bound"} <= set(page.texts)
    assert any("LRU costs 120." in text for text in page.texts)
    assert not any(str(tmp_path) in text for text in page.texts)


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
