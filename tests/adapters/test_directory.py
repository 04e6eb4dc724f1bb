import asyncio
import errno
import hashlib
import os
import random
import shutil
import threading
from pathlib import Path

import anyio
import pytest

from duecache.stream.model import UsageError
from duecache.stream.pipeline.adapter import AdapterError, Load, NoSpaceError, Stored

from support.backends import listed, opened
from support.origin import Origin, Reply, versioned
from support.servers import wait_until

pytestmark = pytest.mark.asyncio

MARKER = ".duecache-format-1"
NAME_OF_A = "ca978112ca1bbdcafac231b39a23dc4d"


@pytest.fixture
def web():
    with Origin({"a": b"the bytes of a", "b": b"b"}) as origin:
        yield origin


@pytest.fixture
def root(tmp_path):
    return tmp_path / "new" / "cache"


@pytest.fixture
def cache(root, web):
    return lambda: opened(f"dir://{root}", web.url)


@pytest.fixture(params=["attributes", "meta files"])
def records(request, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    if request.param == "meta files":
        monkeypatch.setattr(os, "setxattr", unsupported)


def contents(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


async def test_any_key_works_and_everything_survives_a_restart(cache, root, web, records):
    letters = random.Random(1).choices([chr(code) for code in range(32, 127)], k=4096)
    keys = ["a", "a/b", "../up", str(root.parent / "absolute"), "\0", MARKER, "é" * 2048, "".join(letters)]
    web.objects["a"] = Reply(b"x", headers={"Content-Type": "video/mp4", "ETag": '"\xff"'})
    async with cache() as adapter:
        loaded = {key: await adapter.load(Load(key, target="/a")) for key in keys}
    assert loaded["a"].headers["content-type"] == "video/mp4"
    assert {Path(stored.path).parent for stored in loaded.values()} == {root}
    async with cache() as adapter:
        assert await listed(adapter) == loaded
        for key in keys:
            await adapter.evict(key)
    assert contents(root) == {MARKER: b""}


async def test_the_files_add_up_to_the_objects_and_others_can_read_them(cache, root):
    umask = os.umask(0o077)
    try:
        async with cache() as adapter:
            stored = await adapter.load(Load("a"))
    finally:
        os.umask(umask)
    assert contents(root) == {MARKER: b"", NAME_OF_A: b"the bytes of a"}
    assert [os.stat(path).st_mode & 0o777 for path in (stored.path, root, root.parent)] == [
        0o644,
        0o755,
        0o755,
    ]


async def test_format_1_opens(cache, root):
    root.mkdir(parents=True)
    (root / MARKER).touch()
    (root / NAME_OF_A).write_bytes(b"old")
    os.utime(root / NAME_OF_A, (7, 7))
    record = b'{"key":"a","size":3,"mtime_ns":7000000000,"inode":1,"loaded_at":7.5,"headers":{"etag":"x"}}'
    os.setxattr(root / NAME_OF_A, "user.duecache", record)
    async with cache() as adapter:
        stored = Stored("a", size=3, path=str(root / NAME_OF_A), headers={"etag": "x"}, loaded_at=7.5)
        assert await listed(adapter) == {"a": stored}
    async with opened(f"dir://{root}", "http://other.invalid") as adapter:
        assert (await listed(adapter))["a"].suspect


async def test_copies_from_another_origin_are_suspect_until_it_confirms_them(
    cache, root, web, records, caplog
):
    web.objects["a"] = versioned(b"same", f'"{NAME_OF_A}"')
    async with cache() as adapter:
        await asyncio.gather(adapter.load(Load("a")), adapter.load(Load("b")))
    async with opened(f"dir://{root}", web.url.replace("//", "//me:new-password@")) as adapter:
        assert not any(stored.suspect for stored in (await listed(adapter)).values())
    with Origin(web.objects) as other:
        async with opened(f"dir://{root}", other.url) as adapter:
            copy = (await listed(adapter))["a"]
            assert copy.suspect and (await adapter.revalidate(Load("a", copy=copy))).unchanged
            assert {key: stored.suspect for key, stored in (await listed(adapter)).items()} == {
                "a": False,
                "b": True,
            }
    assert caplog.text.count("from another origin") == 1


async def test_headers_that_outgrow_an_attribute_leave_one_copy(cache, root, web):
    async with cache() as adapter:
        web.objects["a"] = versioned(b"x", '"1"')
        copy = await adapter.load(Load("a"))
        for etag, link in [('"1"', random.Random(1).randbytes(30_000).hex()), ('"2"', "short")]:
            web.objects["a"] = versioned(b"x", etag, Link=link)
            copy = await adapter.revalidate(Load("a", copy=copy))
            assert (await listed(adapter))["a"].headers["link"] == link
    assert contents(root) == {MARKER: b"", NAME_OF_A: b"x"}


async def test_unusable_directories_are_refused(cache, root, web):
    async with cache():
        with pytest.raises(UsageError, match="another duecache is using it"):
            await cache().__aenter__()
    with pytest.raises(UsageError, match="Not a directory"):
        await opened(f"dir://{root}/{MARKER}/below", web.url).__aenter__()
    (root / ".duecache-format-2").touch()
    with pytest.raises(UsageError, match="later duecache"):
        await cache().__aenter__()


async def test_a_file_appears_whole_and_a_crashs_part_is_cleared(cache, root, web):
    gate = threading.Event()
    web.objects["a"] = Reply(bytes(4_000_000), gate=gate)
    async with cache() as adapter:
        loading = asyncio.create_task(adapter.load(Load("a")))
        [part] = await asyncio.to_thread(wait_until, lambda: list(root.glob("*.part")), "a part")
        assert await listed(adapter) == {}
        assert sorted(os.listdir(root)) == sorted([MARKER, part.name])
        gate.set()
        assert os.path.getsize((await loading).path) == 4_000_000
    part.write_bytes(b"left by a crash")
    async with cache():
        assert sorted(os.listdir(root)) == [MARKER, NAME_OF_A]


async def test_an_anyio_cancellation_leaves_nothing(cache, root, web):
    web.objects["a"] = Reply(bytes(4_000_000), gate=(gate := threading.Event()))
    async with cache() as adapter, anyio.create_task_group() as tasks:
        tasks.start_soon(adapter.load, Load("a"))
        await asyncio.to_thread(wait_until, lambda: list(root.glob("*.part")), "a part")
        tasks.cancel_scope.cancel()
    gate.set()
    assert os.listdir(root) == [MARKER]


async def test_the_old_copy_goes_before_the_new_is_written_and_when_its_load_fails(cache, root, web):
    async with cache() as adapter:
        await adapter.load(Load("a"))
        web.objects["a"] = Reply(bytes(4_000_000), gate=(gate := threading.Event()))
        loading = asyncio.create_task(adapter.load(Load("a")))
        await asyncio.to_thread(wait_until, lambda: list(root.glob("*.part")), "a part")
        assert not (root / NAME_OF_A).exists()
        gate.set()
        await loading
        del web.objects["a"]
        with pytest.raises(AdapterError, match="404"):
            await adapter.load(Load("a"))
    assert os.listdir(root) == [MARKER]


async def test_foreign_files_are_never_touched(cache, root, records):
    (root / "folder").mkdir(parents=True)
    names = ["a", "notes.part", f".duecache-{'0' * 24}.part", "folder/a", NAME_OF_A, "0" * 32 + ".meta"]
    for name in names:
        (root / name).write_text(name)
    os.mkfifo(root / ("1" * 32))
    (root / ("2" * 32)).mkdir()
    (root / hashlib.sha256(b"b").hexdigest()[:32]).symlink_to(root / "a")
    before = contents(root)
    async with cache() as adapter:
        assert not await adapter.verify("a")
        stored = await adapter.load(Load("a"))
        await adapter.load(Load("b"))
        shutil.copy2(stored.path, root / ("3" * 32))
        before["3" * 32] = b"the bytes of a"
    async with cache() as adapter:
        assert sorted(await listed(adapter)) == ["a", "b"]
        assert Path(stored.path).read_bytes() == b"the bytes of a"
        await adapter.evict("a")
        await adapter.evict("b")
    assert contents(root) == before | {MARKER: b""}


@pytest.mark.parametrize("damage", [b"the by", b"THE BYTES OF A", b"the bytes of a and more"])
async def test_a_damaged_file_fails_verify_and_is_swept(cache, root, records, damage):
    async with cache() as adapter:
        Path((await adapter.load(Load("a"))).path).write_bytes(damage)
        assert not await adapter.verify("a")
        assert await listed(adapter) == {}
    assert os.listdir(root) == [MARKER]


async def test_a_file_put_in_place_of_ours_is_neither_served_nor_deleted(cache, root, records):
    async with cache() as adapter:
        await adapter.load(Load("a"))
        (root / "theirs").write_bytes(b"THE BYTES OF A")
        (root / "theirs").replace(root / NAME_OF_A)
        assert not await adapter.verify("a")
        assert Path((await adapter.load(Load("a"))).path).read_bytes() == b"the bytes of a"
        await adapter.evict("a")
    assert contents(root) == {MARKER: b"", NAME_OF_A: b"THE BYTES OF A"}


async def test_a_deleted_directory_comes_back_locked(cache, root):
    async with cache() as adapter:
        await adapter.load(Load("a"))
        shutil.rmtree(root)
        assert not await adapter.verify("a")
        await adapter.load(Load("a"))
        assert sorted(os.listdir(root)) == [MARKER, NAME_OF_A]
        with pytest.raises(UsageError, match="locked"):
            await cache().__aenter__()


async def test_a_full_disk_is_an_error_that_passes(cache, root, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    async with cache() as adapter:
        with monkeypatch.context() as patch, pytest.raises(NoSpaceError, match="No space left") as failure:
            patch.setattr(os, "write", full)
            await adapter.load(Load("a"))
        assert failure.value.retry
        assert os.listdir(root) == [MARKER]
        assert (await adapter.load(Load("a"))).size == 14
        assert await adapter.free_space() == pytest.approx(shutil.disk_usage(root).free, rel=0.1)


async def test_a_stalled_disk_does_not_stall_the_loop(cache, monkeypatch):
    writing, unstuck, write = threading.Event(), threading.Event(), os.write

    def stalled(*arguments):
        writing.set()
        assert unstuck.wait(30)
        return write(*arguments)

    async with cache() as adapter:
        await adapter.load(Load("b"))
        monkeypatch.setattr(os, "write", stalled)
        loading = asyncio.create_task(adapter.load(Load("a")))
        await asyncio.to_thread(writing.wait)
        assert await adapter.verify("b")
        loading.cancel()
        unstuck.set()
        await asyncio.wait([loading])
        assert list(await listed(adapter)) == ["b"]


async def test_listing_harms_no_load_in_progress(cache, records):
    async def churn(key):
        for _ in range(25):
            await adapter.load(Load(key, target="/a"))
            assert await adapter.verify(key)

    async with cache() as adapter:
        await adapter.load(Load("b"))
        churning = asyncio.gather(*(churn(str(number)) for number in range(8)))
        while not churning.done():
            assert "b" in await listed(adapter)
        await churning
