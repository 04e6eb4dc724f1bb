"""The clients, against a server that restarts, freezes or is gone."""

import asyncio
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import anyio
import pytest

from duecache.stream import AnswerError, RequestError, UsageError, connect, connect_blocking

from support.origin import Origin, Reply
from support.servers import DUECACHE, accepts, free_port, running, wait_until
from support.sidecar import sidecar


@contextmanager
def serving(port, *flags):
    command = [
        *DUECACHE,
        "serve",
        "--capacity",
        10,
        "--listen",
        f"tcp://127.0.0.1:{port}",
        "--wait",
        "always",
    ]
    with running([*command, *flags], port, stdout=subprocess.DEVNULL) as process:
        yield process


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    port = free_port()
    url, folder = f"tcp://127.0.0.1:{port}", tmp_path_factory.mktemp("cache")
    flags = ["--listen", url, "--capacity", "1MB", "--adapter", f"dir://{folder}", "--wait", "always"]
    with Origin() as origin, sidecar(*flags, "--origin", origin.url, metrics=True) as cache:
        wait_until(lambda: accepts(port), "the second socket")
        yield url, origin, cache


def test_threads_share_a_client_and_get_sizes_validators_codes_and_counts(files):
    url, origin, _ = files
    keys = [f"film/{number}" for number in range(8)]
    origin.objects |= dict.fromkeys(keys, Reply(b"bytes", headers={"ETag": '"1"', "Content-Type": "a/b"}))
    with connect_blocking(url) as client, ThreadPoolExecutor(8) as threads:
        for key, answer in zip(keys, threads.map(client.request, keys), strict=True):
            assert (answer.key, answer.size, answer.etag, answer.content_type) == (key, 5, '"1"', "a/b")
            client.release(answer)
        assert [client.invalidate("film/0") for _ in range(2)] == [1, 0]
        assert client.invalidate(prefix="film/") == 7
        with pytest.raises(AnswerError) as raised:
            client.request("absent")
        assert raised.value.code == "not_found"
        for wrong in (
            client.invalidate,
            lambda: client.invalidate("a", prefix="a"),
            lambda: client.request("a", hold=-1),
        ):
            with pytest.raises(RequestError):
                wrong()
    client.close()
    with pytest.raises(AnswerError, match="closed"):
        client.request("a")


def test_closing_ends_and_withdraws_the_calls_of_other_threads(files):
    url, _, cache = files
    with ThreadPoolExecutor(1) as thread:
        with connect_blocking(url) as client:
            waiting = thread.submit(client.request, "never", within=3600)
            wait_until(lambda: cache.metric("waiting_requests") == 1, "the request")
        with pytest.raises(AnswerError, match="closed"):
            waiting.result()
    wait_until(lambda: cache.metric("waiting_requests") == 0, "its withdrawal")


@pytest.mark.asyncio
async def test_cancelling_a_call_withdraws_its_request(files):
    url, origin, cache = files
    origin.objects |= {"unwanted": b"1", "other": b"2"}
    async with connect(url) as client:
        call = asyncio.create_task(client.request("unwanted", within=3600))
        await client.request("other")
        await asyncio.to_thread(wait_until, lambda: cache.metric("waiting_requests") == 1, "the request")
        call.cancel()
        await asyncio.to_thread(wait_until, lambda: cache.metric("waiting_requests") == 0, "its withdrawal")
    assert origin.count("unwanted") == 0


@pytest.mark.asyncio
async def test_a_hold_keeps_a_file_until_its_release(files):
    url, origin, _ = files
    origin.objects["held"] = b"bytes"
    async with connect(url) as client:
        answer = await client.request("held", hold=30)
        removing = asyncio.create_task(client.invalidate("held"))
        await anyio.sleep(0.5)  # twice the server's own hold
        assert os.path.exists(answer.path)
        await client.release(answer)
        assert await asyncio.wait_for(removing, 20) == 1


def test_a_fork_is_refused_and_an_unclosed_client_lets_the_program_end(files):
    script = f"""if True:
        import os, duecache.stream
        client = duecache.stream.connect_blocking({files[0]!r})
        if os.fork():
            os.wait()
        else:
            client.request("a")
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.returncode, "does not survive a fork" in done.stderr) == (0, True)


def test_a_first_connection_that_fails_raises():
    with pytest.raises(OSError):
        connect_blocking(f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(UsageError, match="timeout must be"):
        connect_blocking("tcp://127.0.0.1:1", timeout=0)


def test_a_client_outlives_its_server():
    port = free_port()
    with serving(port, "--token", "a") as first, ThreadPoolExecutor(1) as thread:
        client = connect_blocking(f"tcp://127.0.0.1:{port}", token="a", timeout=60)
        with client:
            patient = thread.submit(client.request, "patient", within=3600)
            assert client.request("a").served
            first.kill()
            first.wait()
            with pytest.raises(AnswerError, match="connection was closed") as raised:
                client.request("urgent")
            assert raised.value.code == "unreachable"
            with serving(port, "--token", "a"):
                assert client.request("patient").served
                assert patient.result(30).served
            with serving(port, "--token", "b"), pytest.raises(AnswerError, match="token is wrong"):
                client.request("a", within=3600)


def test_a_frozen_server_times_out_and_a_long_wait_does_not():
    port = free_port()
    with serving(port) as server, connect_blocking(f"tcp://127.0.0.1:{port}", timeout=1.5) as client:
        assert client.request("a", within=2.5).served
        server.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(AnswerError, match=r"has not answered for 1\.5 s"):
                client.request("b", within=3600)
        finally:
            server.send_signal(signal.SIGCONT)
        assert client.request("c").served
