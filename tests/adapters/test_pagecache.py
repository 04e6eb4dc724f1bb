import mmap
import os

import pytest

from duecache.stream import AnswerError, connect
from duecache.stream.model import UsageError
from duecache.stream.pipeline.adapter import AdapterError, Load

from support.backends import listed, opened
from support.servers import DUECACHE, free_port, need, running

pytestmark = pytest.mark.asyncio


def cold(path, size):
    with open(path, "wb") as file:
        file.write(bytes(size))
        file.flush()
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return path


async def test_a_large_file_is_loaded_whole_and_left_as_it_was(tmp_path):
    path = cold(tmp_path / "large", 40 << 20)
    async with opened("pagecache://", tmp_path.as_uri()) as adapter:
        stored = await adapter.load(Load("large"))
        assert (stored.path, stored.size) == (str(path), 40 << 20)
        assert await adapter.verify("large")
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 32 << 20, 0, os.POSIX_FADV_DONTNEED)
        assert not await adapter.verify("large")
        await adapter.evict("large")
    assert path.read_bytes() == bytes(40 << 20)


async def test_only_wholly_cached_files_are_adopted(tmp_path):
    (tmp_path / "folder").mkdir()
    cold(tmp_path / "cold", 100_000)
    cold(tmp_path / "folder" / "warm", 100_000).read_bytes()
    (tmp_path / "link").symlink_to("folder/warm")
    os.mkfifo(tmp_path / "pipe")
    async with opened("pagecache://", tmp_path.as_uri()) as adapter:
        assert {key: stored.size for key, stored in (await listed(adapter)).items()} == {
            "folder/warm": 100_000
        }
        assert await adapter.verify("folder/warm")


async def test_a_changed_or_deleted_file_fails_verify(tmp_path):
    async with opened("pagecache://", tmp_path.as_uri()) as adapter:
        for name in ("changed", "deleted"):
            cold(tmp_path / name, 5000)
            await adapter.load(Load(name))
        (tmp_path / "changed").write_bytes(bytes(6000))
        (tmp_path / "deleted").unlink()
        assert [await adapter.verify(name) for name in ("changed", "deleted")] == [False, False]
        await adapter.evict("deleted")


async def test_mapped_pages_are_reported_and_then_given_up(tmp_path, caplog):
    path = cold(tmp_path / "mapped", 100_000)
    async with opened("pagecache://", tmp_path.as_uri()) as adapter:
        assert await listed(adapter) == {}
        await adapter.load(Load("mapped"))
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
            mapping.read()
            with pytest.raises(AdapterError, match="stay cached"):
                await adapter.evict("mapped")
            await adapter.evict("mapped")
        assert "no longer count" in caplog.text
        assert await listed(adapter) == {}


async def test_a_file_that_mincore_would_lie_about_is_refused(tmp_path):
    if os.geteuid():
        pytest.skip("only root can make another user's file")
    for name, owner, mode in [("ours", 0, 0o444), ("writable", 1234, 0o666), ("theirs", 1234, 0o644)]:
        os.chown(cold(tmp_path / name, 5000), owner, owner)
        os.chmod(tmp_path / name, mode)
    no_capabilities = [need("setpriv", "util-linux"), "--bounding-set=-all", "--inh-caps=-all"]
    command = [
        *DUECACHE,
        "serve",
        "--capacity",
        "9",
        "--adapter",
        "pagecache://",
        "--origin",
        tmp_path.as_uri(),
    ]
    port = free_port()
    with running([*no_capabilities, *command, "--listen", f"tcp://127.0.0.1:{port}"], port):
        async with connect(f"tcp://127.0.0.1:{port}") as cache:
            for key in ("ours", "writable"):
                assert (await cache.request(key)).path == str(tmp_path / key)
            with pytest.raises(AnswerError, match="only to its owner or to a writer"):
                await cache.request("theirs")
    async with opened("pagecache://", tmp_path.as_uri()) as adapter:
        assert sorted(await listed(adapter)) == ["ours", "writable"]


async def test_a_fence_and_a_missing_root_are_refused(tmp_path):
    with pytest.raises(UsageError, match="failover"):
        await opened("pagecache://", tmp_path.as_uri(), fence=1).__aenter__()
    with pytest.raises(UsageError, match="not a directory"):
        await opened("pagecache://", (tmp_path / "none").as_uri()).__aenter__()
