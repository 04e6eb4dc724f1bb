"""The command line, as separate processes."""

import json
import os
import random
import signal
import socket
import subprocess

import msgpack
import pytest

from support.servers import DUECACHE, free_port, running, wait_until


def duecache(*words, input="", env=None, cwd=None):
    command = [*DUECACHE, *map(str, words)]
    env = {**os.environ, **(env or {})}
    return subprocess.run(command, input=input, env=env, cwd=cwd, capture_output=True, text=True)


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def test_replay_writes_the_log_and_the_summary(tmp_path):
    trace = lines({"key": "a", "time": 0, "within": 2, "weight": 3}, {"key": 7, "time": 1, "id": "x"}) + "{\n"
    trace += lines({"key": "a", "time": 1.5, "within": 9, "weight": 3})
    for name in ("log.jsonl", "log.msgpack"):
        flags = ["--capacity", 1, "--policy", "lru-wait", "--json", "--commands", tmp_path / name]
        run = duecache("replay", "-", *flags, input=trace)
    assert run.returncode == 0 and "line 3" in run.stderr
    summary = json.loads(run.stdout)
    assert (summary["requests"], summary["rejected"], summary["total_cost"]) == (3, 1, 4)
    expected = [
        {"time": 1, "op": "load", "key": "7"},
        {"time": 1, "op": "serve", "key": "7", "id": "x"},
        {"time": 2, "op": "evict", "key": "7"},
        {"time": 2, "op": "load", "key": "a"},
        {"time": 2, "op": "serve", "key": "a", "id": 0},
        {"time": 2, "op": "serve", "key": "a", "id": 3},
    ]
    assert list(map(json.loads, (tmp_path / "log.jsonl").read_text().splitlines())) == expected
    with open(tmp_path / "log.msgpack", "rb") as packed:
        assert list(msgpack.Unpacker(packed)) == expected


def test_a_replay_gives_the_same_bytes_under_any_hash_seed():
    rng = random.Random(1)
    trace = lines(*({"key": f"k{rng.randrange(12)}", "within": rng.choice([0, 0.004])} for _ in range(900)))

    def log(hash_seed, seed):
        flags = ["--capacity", 9, "--policy", "paper", "--seed", seed, "--commands", "-"]
        return duecache("replay", "-", *flags, input=trace, env={"PYTHONHASHSEED": hash_seed}).stdout

    assert log("1", 5) == log("2", 5) != log("1", 6)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("replay trace", "--capacity"),
        ("replay trace --capacity 2G", "capacity must be"),
        ("replay trace --capacity 1 --policy mru", "unknown policy 'mru'"),
        ("replay absent --capacity 1 --commands trace", "absent"),
        ("replay trace --capacity 1 --commands trace", "would overwrite the input"),
        ("replay trace --capacity 1 --commands no/such/folder", "cannot write"),
        ("serve --capacity 1 --listen 7070", "is not tcp://"),
        ("serve --capacity 1 --listen tcp://0.0.0.0:0", "--token, or --allow-anyone"),
        ("serve --capacity 1 --tls-cert trace", "cannot use the certificate"),
        ("serve --capacity 1 --tick 0", "tick must be"),
        ("serve --capacity 1 --adapter ftp://x", "ftp"),
        ("serve --config trace", "not valid TOML"),
        ("serve --config typo.toml", "'capcity' is not a setting"),
        ("frobnicate", "frobnicate"),
    ],
)
def test_a_wrong_call_gets_one_line_and_status_2(words, cause, tmp_path):
    (tmp_path / "trace").write_text(lines({"key": "a"}))
    (tmp_path / "typo.toml").write_text("capcity = 5")
    run = duecache(*words.split(), cwd=tmp_path)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1), run.stderr
    assert cause in run.stderr and (tmp_path / "trace").read_text() == lines({"key": "a"})


def test_a_full_disk_is_one_line_and_status_1():
    run = duecache("replay", "-", "--capacity", 1, "--commands", "/dev/full", input=lines({"key": "a"}))
    assert (run.returncode, run.stderr) == (
        1,
        "duecache: error: cannot write /dev/full: No space left on device\n",
    )


def test_flags_overrule_variables_which_overrule_the_file(tmp_path):
    config = tmp_path / "duecache.toml"
    config.write_text('capacity = 1\npolicy = "lru"\nfollow = "-"\ndefault-within = 0\njson = true\n')
    trace = lines(*({"key": key} for key in "abacbac"))

    def served(*flags, **env):
        return json.loads(duecache("serve", "--config", config, *flags, input=trace, env=env).stdout)[
            "served"
        ]

    assert served() == 7
    assert duecache("serve", "--config", config, env={"DUECACHE_CAPACITY": "none"}).returncode == 2
    assert served("--capacity", 2, DUECACHE_CAPACITY="none") == 7


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_serve_cleanly_and_answers_whoever_waits(number, tmp_path):
    port, log = free_port(), tmp_path / "log"
    flags = ["--capacity", 5, "--listen", f"tcp://127.0.0.1:{port}", "--commands", log, "--json"]
    flags += ["--wait", "always"]
    with (
        running([*DUECACHE, "serve", *flags], port, stdout=subprocess.PIPE) as server,
        socket.create_connection(("127.0.0.1", port)) as client,
        client.makefile() as answers,
    ):
        client.sendall(lines({"key": "a", "id": 1, "within": 3600}, {"key": "b", "id": 2}).encode())
        assert json.loads(answers.readline())["id"] == 2
        wait_until(lambda: '"serve"' in log.read_text(), "the log to be written while it runs")
        server.send_signal(number)
        assert list(map(json.loads, answers)) == [{"op": "serve", "id": 1, "key": "a", "late": False}]
        assert json.loads(server.communicate()[0])["served"] == 2 and server.returncode == 0
    assert [json.loads(line)["op"] for line in log.read_text().splitlines()] == ["load", "serve"] * 2


def test_a_signal_ends_a_replay_of_an_endless_pipe_with_every_request_answered():
    command = [
        *DUECACHE,
        "replay",
        "-",
        "--capacity",
        "9",
        "--policy",
        "lru-wait",
        "--json",
        "--commands",
        "-",
    ]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, **pipes, bufsize=0) as replay:
        replay.stdin.write(lines(*({"key": "a", "within": n and 0.001} for n in range(600))).encode())
        first = replay.stdout.read(1)
        replay.send_signal(signal.SIGINT)
        log, errors = first + replay.stdout.read(), replay.stderr.read()
    summary = json.loads(errors.splitlines()[0])
    assert replay.returncode == 1 and log.count(b'"serve"') == summary["served"] == summary["requests"] > 0


def test_the_demo_runs_live_and_ends_with_the_comparison():
    run = duecache("demo")
    assert run.returncode == 0, run.stderr
    live, table = run.stdout.split("replayed through every policy")
    assert "loads from the origin" in live and "guarded" in table and "gdsf-wait" in table
