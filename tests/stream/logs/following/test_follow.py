"""`follow` with a real pipeline."""

import json
import os
import subprocess
import sys
from contextlib import asynccontextmanager

import anyio
import pytest

from duecache.adapters import open_adapter
from duecache.stream.logs.following.follow import follow
from duecache.stream.logs.trace import ReadOptions
from duecache.stream.model import UsageError
from duecache.stream.pipeline.pipeline import Pipeline
from duecache.stream.pipeline.settings import Settings


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)


def new_pipeline(commands):
    return Pipeline(Settings(capacity=10_000, policy="lru"), open_adapter("memory://"), log=commands.append)


@asynccontextmanager
async def following(path, commands):
    async with new_pipeline(commands) as pipeline, anyio.create_task_group() as tasks:
        tasks.start_soon(follow, pipeline, str(path), ReadOptions())
        yield pipeline
        tasks.cancel_scope.cancel()


async def until(condition):
    with anyio.fail_after(60):
        while not condition():
            await anyio.sleep(0)


def done(commands, op):
    return [command["key"] for command in commands if command["op"] == op]


@pytest.mark.asyncio
async def test_a_stop_in_mid_file_loses_and_repeats_nothing(tmp_path):
    keys = [str(n) for n in range(3000)]
    (tmp_path / "log").write_text("".join(f'{{"key": "{key}"}}\n' for key in keys))
    commands = []
    async with following(tmp_path / "log", commands) as pipeline:
        await until(lambda: pipeline.stats.summary.requests)
    assert 0 < len(done(commands, "serve")) < len(keys)
    async with following(tmp_path / "log", commands):
        await until(lambda: len(done(commands, "serve")) >= len(keys))
    assert sorted(done(commands, "serve")) == sorted(keys)
    assert len(list((tmp_path / "state").glob("duecache/follow/log-*.json"))) == 1


@pytest.mark.asyncio
@pytest.mark.parametrize("is_pipe", [False, True])
async def test_control_messages_and_bad_records(tmp_path, caplog, is_pipe):
    path, commands = tmp_path / "log", []
    if is_pipe:
        os.mkfifo(path)
    async with following(path, commands) as pipeline:
        async with await anyio.open_file(path, "a") as file:
            await file.write('{"key": "a"}\n\noops\n')
        await until(lambda: done(commands, "serve"))
        async with await anyio.open_file(path, "a") as file:
            await file.write('{"op": "invalidate", "key": "a"}\n')
        await until(lambda: done(commands, "evict"))
    assert (pipeline.stats.summary.requests, pipeline.stats.summary.rejected) == (1, 1)
    assert "line 3: not valid JSON" in caplog.text


@pytest.mark.asyncio
@pytest.mark.parametrize(
    ("name", "state", "cause"),
    [
        ("log", None, "log, line 2: key is empty"),
        ("none/log", None, "folder does not exist"),
        (".", None, "not a regular file"),
        ("log", "log/state", "--follow-state"),
    ],
)
async def test_what_ends_it(tmp_path, name, state, cause):
    (tmp_path / "log").write_text('{"key": "a"}\n{"key": ""}\n')
    async with new_pipeline([]) as pipeline:
        with pytest.raises(UsageError, match=cause):
            await follow(pipeline, str(tmp_path / name), ReadOptions(strict=True), state and tmp_path / state)


@pytest.mark.parametrize("is_pipe", [False, True])
def test_standard_input_until_it_ends(tmp_path, is_pipe):
    (tmp_path / "log").write_text("Name;Cost\na;1,5\nb;2")
    flags = ["--capacity", "9", "--follow", "-", "--json", "--columns", "key=name", "--default-within", "0.1"]
    with open(tmp_path / "log") as file:
        source = {"input": file.read()} if is_pipe else {"stdin": file}
        command = [sys.executable, "-m", "duecache.cli", "serve", *flags]
        summary = json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **source).stdout
        )
    assert (summary["served"], summary["load_cost"]) == (2, 3.5)
