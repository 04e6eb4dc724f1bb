"""The tests that every adapter should pass. They need pytest and pytest-asyncio.

    class TestMine(AdapterConformance):
        def adapter(self, origin):
            return MyAdapter(origin)

        async def read(self, stored):
            return await my_client.get(stored.key)

Each test starts its own origin and expects an empty cache: set that up in an autouse fixture.
"""

import asyncio
import hashlib
import random
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from ..stream.model import UsageError
from ..stream.pipeline.adapter import Adapter, AdapterError, FencedError, Load, Loaded, Stored, offers

__all__ = ["AdapterConformance"]

_ODD_KEYS = ["007", "7", "a b", "a?b=1", "a#b", "100%", "a%20b", "a+b", "A+B", "é/日本", "*", "-rf", "a\r\nb"]


def _expect(condition: object, fault: str) -> None:
    if not condition:
        pytest.fail(fault)


class _Origin:
    """The same objects as files and over HTTP, for an adapter of either kind."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.url = root.as_uri()
        self.objects: dict[str, bytes] = {}
        self.down = False
        root.mkdir()

    def put(self, key: str, size: int = 5000) -> None:
        self.objects[key] = random.Random(f"{key} {size}").randbytes(size)
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.objects[key])

    async def answer(self, request: web.BaseRequest) -> web.Response:
        body = self.objects.get(request.path.removeprefix("/"))
        if self.down or body is None:
            return web.Response(status=503 if self.down else 404)
        tag = {"ETag": f'"{hashlib.sha256(body).hexdigest()}"'}
        if request.headers.get("If-None-Match") == tag["ETag"]:
            return web.Response(status=304, headers=tag)
        return web.Response(body=body, headers=tag)

    @contextmanager
    def outage(self) -> Iterator[None]:
        self.down, away = True, self.root.rename(self.root.with_suffix(".away"))
        try:
            yield
        finally:
            self.down = False
            away.rename(self.root)


async def _load_all(adapter: Adapter, loads: list[Load]) -> list[Loaded]:
    outcomes = await adapter.load_many(loads)
    if isinstance(outcomes, Mapping):
        return [outcomes.get(load.key, AdapterError("not found", retry=False)) for load in loads]
    _expect(outcomes is None or len(outcomes) == len(loads), "load_many must give one outcome for each load")
    return [None] * len(loads) if outcomes is None else list(outcomes)


async def _load_one(adapter: Adapter, load: Load) -> Stored:
    """By the method that the pipeline would use."""
    [outcome] = (
        await _load_all(adapter, [load]) if offers(adapter, "load_many") else [await adapter.load(load)]
    )
    if isinstance(outcome, AdapterError):
        raise outcome
    return outcome or Stored(load.key)


async def _listing(adapter: Adapter) -> dict[str, Stored] | None:
    objects = adapter.resident()
    return None if objects is None else {stored.key: stored async for stored in objects}


def _verifies(adapter: Adapter) -> bool:
    return type(adapter).verify is not Adapter.verify


@pytest.mark.asyncio
class AdapterConformance:
    """Subclass this under a name that starts with `Test`, and write `adapter` and `read`."""

    origin_scheme: str | None = "http"
    """The origin that the adapter loads from: "http", "file", or None if it stores no bytes."""
    survives_restart = True
    """Whether a new adapter finds the objects that the last one left."""

    def adapter(self, origin: str) -> Adapter:
        """A new, unopened adapter that loads from this URL. Within a test, all share one cache."""
        raise NotImplementedError

    async def read(self, stored: Stored) -> bytes | None:
        """What a reader finds in the cache for `stored.key`, without asking the adapter; None if nothing."""
        raise NotImplementedError

    async def remove(self, stored: Stored) -> None:
        """Remove the object behind the adapter's back. Without this, one test is skipped."""
        pytest.skip("write `remove` to test that lost objects are noticed")

    @pytest.fixture(autouse=True)
    def _make_origin(self, tmp_path: Path) -> None:
        self._origin = _Origin(tmp_path / "conformance-origin")

    @asynccontextmanager
    async def _serving(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as self._cleanup:
            if self.origin_scheme == "http":
                server = await self._cleanup.enter_async_context(RawTestServer(self._origin.answer))
                self._origin.url = f"http://127.0.0.1:{server.port}"
            yield

    async def _open(self, fence: int | None = None) -> Adapter:
        adapter = self.adapter(self._origin.url)
        await adapter.open(fence)
        self._cleanup.push_async_callback(adapter.close)
        return adapter

    async def _load(self, adapter: Adapter, key: str, size: int = 5000) -> Stored:
        self._origin.put(key, size)
        stored = await _load_one(adapter, Load(key))
        await self._expect_resident(adapter, stored)
        return stored

    async def _expect_resident(self, adapter: Adapter, stored: Stored) -> None:
        key, found = stored.key, await self.read(stored)
        _expect(key in self._origin.objects, f"{key!r} is not a key that was loaded")
        _expect(found is not None, f"{key!r} is not in the cache")
        _expect(await adapter.verify(key), f"verify denies {key!r}, which is resident")
        if self.origin_scheme:
            wanted = self._origin.objects[key]
            _expect(found == wanted, f"{key!r} does not have the origin's bytes")
            _expect(stored.size in (None, len(wanted)), f"{key!r} has {len(wanted)} bytes, not {stored.size}")
            _expect(not stored.path or Path(stored.path).read_bytes() == wanted, f"{stored.path} differs")

    async def _expect_absent(self, adapter: Adapter, stored: Stored) -> None:
        key = stored.key
        _expect(await self.read(stored) is None, f"{key!r} is still in the cache")
        _expect(not (_verifies(adapter) and await adapter.verify(key)), f"verify confirms the absent {key!r}")
        _expect(key not in (await _listing(adapter) or ()), f"the absent {key!r} is listed")

    async def test_loads_and_evicts_objects_of_any_size(self) -> None:
        async with self._serving():
            adapter = await self._open()
            await self._load(adapter, "empty", 0)
            for size in (1, 4096, 100_000, 3_000_001):
                stored = await self._load(adapter, f"folder/{size}", size)
                await adapter.evict(stored.key)
                await self._expect_absent(adapter, stored)

    async def test_evicts_one_key_only_and_ignores_absent_ones(self) -> None:
        async with self._serving():
            adapter = await self._open()
            gone, kept = await self._load(adapter, "a"), await self._load(adapter, "ab")
            for key in ("a", "a", "never loaded", "../outside", "*"):
                await adapter.evict(key)
            await self._expect_absent(adapter, gone)
            await self._expect_resident(adapter, kept)

    async def test_a_load_replaces_the_old_copy(self) -> None:
        async with self._serving():
            adapter = await self._open()
            await self._load(adapter, "a", 9000)
            await self._load(adapter, "a", 2000)
            await adapter.evict("a")
            await self._load(adapter, "a", 3000)

    async def test_keys_are_text_and_load_side_by_side(self) -> None:
        async with self._serving():
            adapter = await self._open()
            keys = [*_ODD_KEYS, "/".join(["long" * 50] * 4), *(f"many/{n}" for n in range(30))]
            for stored in await asyncio.gather(*(self._load(adapter, key) for key in keys)):
                await self._expect_resident(adapter, stored)
            listed = await _listing(adapter)
            _expect(listed is None or sorted(listed) == sorted(keys), "the listing is not what was loaded")

    async def test_a_cancelled_load_leaves_nothing(self) -> None:
        async with self._serving():
            adapter = await self._open()
            for step in range(16):
                self._origin.put(key := f"cancelled/{step}", 2_000_000)
                await adapter.evict(key)
                loading = asyncio.ensure_future(_load_one(adapter, Load(key)))
                await asyncio.wait([loading], timeout=0.0001 * 1.6**step)
                loading.cancel()
                await asyncio.wait([loading])
                if loading.cancelled():
                    _expect(key not in (await _listing(adapter) or ()), f"the cancelled {key!r} is listed")
                    await self._expect_absent(adapter, Stored(key))
                else:
                    await self._expect_resident(adapter, loading.result())
                await self._load(adapter, key, 10)

    async def test_a_missing_object_fails_for_good(self) -> None:
        if self.origin_scheme is None:
            return
        async with self._serving():
            adapter = await self._open()
            (self._origin.root.parent / "secret").write_bytes(b"secret")
            self._origin.objects["secret"] = b"secret"
            for key in ("missing", "../secret", "a/../../secret"):
                with pytest.raises(AdapterError) as failure:
                    await _load_one(adapter, Load(key))
                _expect(not failure.value.retry, f"{key!r} would be tried again")
            await self._expect_absent(adapter, Stored("missing"))
            await self._load(adapter, "missing")

    async def test_reserves_what_it_stores_and_obeys_a_refusal(self) -> None:
        reserved = [0]

        async def reserve(total: int) -> None:
            if total > 1_000_000:
                raise AdapterError("no room", retry=False)
            reserved.append(total)

        async with self._serving():
            adapter = await self._open()
            self._origin.put("fits", 900_000)
            self._origin.put("too large", 1_100_000)
            stored = await _load_one(adapter, Load("fits", reserve=reserve))
            await self._expect_resident(adapter, stored)
            _expect(reserved == sorted(reserved), f"reserve takes the total so far, but got {reserved[1:]}")
            if stored.size is not None:
                _expect(reserved[-1] == stored.size, f"reserved {reserved[-1]} bytes for {stored.size}")
                with pytest.raises(AdapterError, match="no room"):
                    await _load_one(adapter, Load("too large", reserve=reserve))
                await self._expect_absent(adapter, Stored("too large"))

    async def test_notices_what_vanishes(self) -> None:
        async with self._serving():
            adapter = await self._open()
            gone, kept = await self._load(adapter, "gone"), await self._load(adapter, "kept")
            await self.remove(gone)
            await self._expect_absent(adapter, gone)
            await self._expect_resident(adapter, kept)
            await self._load(adapter, "gone")

    async def test_a_restart_lists_exactly_what_is_left(self) -> None:
        async with self._serving():
            first = self.adapter(self._origin.url)
            await first.open()
            try:
                gone, kept = await self._load(first, "gone"), await self._load(first, "kept")
                await first.evict("gone")
            finally:
                await first.close()
            second = await self._open()
            listed = await _listing(second)
            if self.survives_restart:
                await self._expect_resident(second, kept if listed is None else listed.get("kept", kept))
                _expect(listed is None or list(listed) == ["kept"], f"listed {list(listed or ())}")
                await second.evict("kept")
            await self._expect_absent(second, gone)
            await self._expect_absent(second, kept)

    async def test_an_old_owner_can_do_no_harm(self) -> None:
        """An adapter may refuse fences, refuse a second owner, have a cache of its own, or fence."""
        async with self._serving():
            try:
                old = await self._open(1)
                await self._load(old, "old")
                new = await self._open(2)
            except UsageError:
                return
            stored = await self._load(new, "new")
            with suppress(FencedError):
                await old.evict("new")
            await self._expect_resident(new, stored)
            if self.survives_restart:
                self._origin.put("late")
                for call in (
                    lambda: _load_one(old, Load("late")),
                    lambda: old.evict("old"),
                    lambda: self._open(1),
                ):
                    with pytest.raises(FencedError):
                        await call()
                await self._expect_absent(new, Stored("late"))
                await self._expect_resident(new, Stored("old"))

    async def _offering(self, method: str) -> Adapter | None:
        """An adapter to test an optional method on. Without the method there is nothing to get wrong."""
        adapter = await self._open()
        return adapter if offers(adapter, method) else None

    async def test_revalidation_keeps_an_unchanged_copy_and_replaces_a_changed_one(self) -> None:
        async with self._serving():
            if (adapter := await self._offering("revalidate")) is None:
                return
            copy = await self._load(adapter, "a")
            renewed = await adapter.revalidate(Load("a", copy=copy))
            await self._expect_resident(adapter, renewed)
            _expect(renewed.unchanged, "an unchanged object was fetched again")
            _expect(
                (renewed.size, renewed.path) == (copy.size, copy.path), "a kept copy lost its size or path"
            )
            listed = (await _listing(adapter) or {}).get("a", renewed)
            _expect(listed.loaded_at == renewed.loaded_at, "the listing has the old time of load")
            self._origin.put("a", 7000)
            replaced = await adapter.revalidate(Load("a", copy=renewed))
            await self._expect_resident(adapter, replaced)
            _expect(not replaced.unchanged, "a changed object is called unchanged")
            await adapter.evict("a")
            await self._expect_absent(adapter, replaced)

    async def test_revalidation_leaves_the_copy_in_an_outage_and_reloads_a_lost_one(self) -> None:
        async with self._serving():
            if (adapter := await self._offering("revalidate")) is None:
                return
            copy = await self._load(adapter, "a")
            with self._origin.outage(), pytest.raises(AdapterError):
                await adapter.revalidate(Load("a", copy=copy))
            await self._expect_resident(adapter, copy)
            await self.remove(copy)
            await self._expect_resident(adapter, await adapter.revalidate(Load("a", copy=copy)))

    async def test_a_missing_key_in_a_batch_fails_alone(self) -> None:
        async with self._serving():
            if (adapter := await self._offering("load_many")) is None:
                return
            keys = ["a", "missing", "b"] if self.origin_scheme else ["a", "b"]
            self._origin.put("a", 1000)
            self._origin.put("b", 2000)
            for key, outcome in zip(keys, await _load_all(adapter, [*map(Load, keys)]), strict=True):
                if isinstance(outcome, AdapterError):
                    _expect(key == "missing" and not outcome.retry, f"{key!r} failed: {outcome}")
                    await self._expect_absent(adapter, Stored(key))
                else:
                    _expect(outcome is None or outcome.key == key, f"{key!r} got another key's outcome")
                    await self._expect_resident(adapter, outcome or Stored(key))

    async def test_free_space_is_a_number_of_bytes(self) -> None:
        async with self._serving():
            free = await (await self._open()).free_space()
            _expect(free is None or (isinstance(free, int) and free >= 0), f"free_space gave {free!r}")
