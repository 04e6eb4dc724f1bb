"""Every built-in adapter passes the public suite against the real thing, and broken adapters do not."""

import asyncio
import hashlib
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest

from duecache.adapters import conformance, open_adapter

from support.backends import redis_server, varnish_server
from support.servers import need


class TestMemory(conformance.AdapterConformance):
    origin_scheme = None
    survives_restart = False

    def adapter(self, origin):
        self.latest = open_adapter("memory://")
        return self.latest

    async def read(self, stored):
        return b"" if stored.key in self.latest.keys else None

    async def remove(self, stored):
        self.latest.keys.remove(stored.key)


class TestDirectory(conformance.AdapterConformance):
    @pytest.fixture(autouse=True)
    def cache(self, tmp_path):
        self.root = tmp_path / "cache"
        yield
        assert not list(self.root.glob("*.part"))

    def adapter(self, origin):
        return open_adapter(f"dir://{self.root}", origin)

    async def read(self, stored):
        path = self.root / hashlib.sha256(stored.key.encode()).hexdigest()[:32]
        return path.read_bytes() if path.exists() else None

    async def remove(self, stored):
        os.unlink(stored.path)


class TestDirectoryFromFilesWithoutAttributes(TestDirectory):
    origin_scheme = "file"

    @pytest.fixture(autouse=True)
    def no_attributes(self, monkeypatch):
        def unsupported(*_):
            raise OSError(95, "Operation not supported")

        monkeypatch.setattr(os, "setxattr", unsupported)


class TestDirectoryInBatches(TestDirectory):
    def adapter(self, origin):
        adapter = super().adapter(origin)

        async def load_many(loads):
            try:
                return await asyncio.gather(*map(adapter.load, loads), return_exceptions=True)
            except asyncio.CancelledError:  # Some of them may have finished already.
                for load in loads:
                    await adapter.evict(load.key)
                raise

        adapter.load_many = load_many
        return adapter


class TestRedis(conformance.AdapterConformance):
    @pytest.fixture(autouse=True)
    def cache(self):
        with redis_server() as self.redis:
            yield

    def adapter(self, origin):
        return open_adapter(self.redis.url, origin)

    async def read(self, stored):
        return self.redis.get(stored.key)

    async def remove(self, stored):
        self.redis.delete(stored.key)


class TestVarnish(conformance.AdapterConformance):
    survives_restart = False

    @pytest.fixture(autouse=True)
    def cache(self):
        self.varnish = None
        with ExitStack() as self.servers:
            yield

    def adapter(self, origin):
        self.varnish = self.varnish or self.servers.enter_context(varnish_server(urlsplit(origin).port))
        return open_adapter(self.varnish.url)

    async def read(self, stored):
        response = await asyncio.to_thread(self.varnish.ask, "/" + quote(stored.key, "/=*"))
        return response.body if response.hit else None

    async def remove(self, stored):
        self.varnish.ask(f"/{stored.key}", "HEAD", Duecache_Op="evict", Duecache_Scope="0")


class TestPageCache(conformance.AdapterConformance):
    origin_scheme = "file"

    def adapter(self, origin):
        self.root = Path(urlsplit(origin).path)
        return open_adapter("pagecache://", origin)

    async def read(self, stored):
        path = self.root / stored.key
        if not path.exists():
            return None
        if not path.stat().st_size:
            return b""
        command = [need("fincore", "util-linux-extra"), "--noheadings", "--output", "PAGES", path]
        return path.read_bytes() if int(subprocess.check_output(command)) else None

    async def remove(self, stored):
        with open(stored.path, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


BROKEN = """
from duecache.adapters import open_origin
from duecache.adapters.conformance import AdapterConformance
from duecache.stream.pipeline.adapter import Adapter, Stored
import pytest

class Sloppy(Adapter):
    def __init__(self, cache, origin):
        self.cache, self.origin = cache, open_origin(origin)

    async def load(self, load):
        if load.key not in self.cache:
            self.cache[load.key] = b""
            async with self.origin.fetch(load) as body:
                async for chunk in body.chunks:
                    self.cache[load.key] += chunk
        return Stored(load.key, size=len(self.cache[load.key]))

    async def evict(self, key):
        self.cache.pop(key, None)

    async def verify(self, key):
        return True

    async def revalidate(self, load):
        await self.evict(load.key)
        return await self.load(load)

    async def free_space(self):
        return -1

    async def close(self):
        await self.origin.close()

class TestSloppy(AdapterConformance):
    @pytest.fixture(autouse=True)
    def empty(self):
        self.cache = {}

    def adapter(self, origin):
        return Sloppy(self.cache, origin)

    async def read(self, stored):
        return self.cache.get(stored.key)
"""


def run_suite(code, folder):
    (folder / "test_mine.py").write_text(code)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-p", "no:hypothesispytest"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout


def test_the_suite_names_the_faults_of_a_sloppy_adapter(tmp_path):
    output = run_suite(BROKEN, tmp_path)
    for fault in [
        "'a' does not have the origin's bytes",
        "verify confirms the absent 'a'",
        "'missing' is still in the cache",
        "'too large' is still in the cache",
        "'new' is not in the cache",
        "an unchanged object was fetched again",
        "free_space gave -1",
    ]:
        assert fault in output
    assert "2 passed" in output


def test_the_manuals_adapter_passes(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "adapters.md").read_text()
    assert "14 passed" in run_suite(page.split("```python\n")[-1].split("```")[0], tmp_path)
