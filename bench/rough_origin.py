"""An origin as they come, for bench/sidecar.py: any size, one narrow link, rare slow fetches and errors."""

import asyncio
import multiprocessing
import random
import socket
import time
from contextlib import suppress

from aiohttp import web

SMALLEST, LARGEST = 1_000, 100_000_000
LATENCY = (0.02, 0.08)
BYTES_A_SECOND = 100e6
SLOW_SHARE, SLOWER, ERROR_SHARE = 0.01, 100, 0.01

_TAIL = 0.55  # Sizes follow a Pareto law: half are under 4 kB, and most of the bytes are in those over 10 MB.
_CHUNK = 1 << 18
_NOISE = random.Random(0).randbytes(2 * _CHUNK)


def size_of(key):
    return int(
        SMALLEST * (1 - random.Random(key).random() * (1 - (SMALLEST / LARGEST) ** _TAIL)) ** (-1 / _TAIL)
    )


def chunks_of(key):
    size, start = size_of(key), random.Random(key).randrange(_CHUNK)
    chunk = _NOISE[start : start + _CHUNK]
    return [chunk[: size - offset] for offset in range(0, size, _CHUNK)]


class RoughOrigin:
    """It runs in a process of its own, so that it takes no time from the client's clock."""

    def __init__(self, seed):
        self._chance, self._link_free_at = random.Random(seed), 0.0
        self.fetches, self.bytes = multiprocessing.Value("q"), multiprocessing.Value("q")
        self._socket = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self.url = f"http://127.0.0.1:{self._socket.getsockname()[1]}"
        self._process = multiprocessing.get_context("fork").Process(target=self._serve)

    def __enter__(self):
        self._process.start()
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()
        self._socket.close()

    def _serve(self):
        app = web.Application()
        app.router.add_get("/{key:.+}", self._fetch)
        web.run_app(app, sock=self._socket, print=None, access_log=None, handler_cancellation=True)

    async def _fetch(self, request):
        key, chance = request.match_info["key"], self._chance
        self.fetches.value += 1
        await asyncio.sleep(chance.uniform(*LATENCY) * (SLOWER if chance.random() < SLOW_SHARE else 1))
        if chance.random() < ERROR_SHARE:
            return web.Response(status=500)
        response = web.StreamResponse()
        response.content_length = size_of(key)
        with suppress(ConnectionError):
            await response.prepare(request)
            for chunk in chunks_of(key):
                # Transfers take turns on the link. A timer that is a little late does not leave it idle.
                self._link_free_at = (
                    max(self._link_free_at, time.monotonic() - 0.002) + len(chunk) / BYTES_A_SECOND
                )
                await asyncio.sleep(self._link_free_at - time.monotonic())
                self.bytes.value += len(chunk)
                await response.write(chunk)
        return response
