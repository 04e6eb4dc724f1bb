"""Real servers on loopback."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections import deque
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

DUECACHE = [sys.executable, "-m", "duecache.cli"]
_given = deque(maxlen=200)  # Their servers may not have bound them yet.


def need(program, package):
    """The path of `program`. Without it the test skips and names the package; in CI it fails."""
    folders = [str(Path(sys.executable).parent), os.environ.get("PATH", ""), "/usr/sbin"]
    path = shutil.which(program, path=os.pathsep.join(folders))
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {program}: install {package}")
    return path


def free_port():
    """Below the ports that the kernel hands out, and in a range that no other test process uses."""
    first = 10_000 + 2000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw10")[2:]) % 11)
    while True:
        port = first + secrets.randbelow(2000)
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            if port not in _given:
                _given.append(port)
                return port


def wait_until(condition, what, timeout=30):
    """Poll another process for something that it gives no event for."""
    give_up = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > give_up:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.02)
    return result


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(command, *ports, **options):
    """Start a process, wait until it listens on every port, and end it afterwards."""
    process = subprocess.Popen([str(word) for word in command], **options)
    try:
        wait_until(lambda: process.poll() is not None or all(map(accepts, ports)), f"{command[0]} to listen")
        if ports and process.poll() is not None:
            raise RuntimeError(f"{command} ended at once, with status {process.returncode}")
        yield process
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
