"""dir://: objects as files on a local disk. The format is in file_store.py."""

from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress

from ..stream.model import UsageError
from ..stream.pipeline.adapter import Adapter, AdapterError, Load, Stored
from .file_store import FileStore, Part
from .origins.protocol import Origin
from .origins.registry import open_origin
from .settings import local_path, needed_origin
from .tasks import in_thread

_WRITE_BYTES = 512 << 10  # A smaller object is created, written and renamed in one trip to a thread.
_SWEEP_NAMES = 256


class DirectoryAdapter(Adapter):
    def __init__(self, root: str, origin: Origin) -> None:
        self._store = FileStore(root)
        self._origin = origin

    async def open(self, fence: int | None = None) -> None:
        # The lock makes a fence needless: while an old owner lives, no new one gets this directory.
        try:
            await in_thread(self._store.claim)
        except OSError as error:
            raise UsageError(f"cannot use {self._store.root} as a cache: {error.strerror}") from None

    async def close(self) -> None:
        self._store.release()
        await self._origin.close()

    async def load(self, load: Load) -> Stored:
        part = Part(self._store, replaces=load.key)
        try:
            with self._disk_errors():
                return await self._download(load, part)
        except BaseException:
            with suppress(OSError):
                await in_thread(self._undo, part, load.key)
            raise

    async def _download(self, load: Load, part: Part) -> Stored:
        pending: list[bytes] = []
        size = 0
        async with self._origin.fetch(load) as body:
            async for chunk in body.chunks:
                pending.append(chunk)
                size += len(chunk)
                if size >= _WRITE_BYTES:
                    await in_thread(part.write, pending)
                    pending, size = [], 0
        return await in_thread(self._store.publish, part, pending, load.key, body.headers)

    def _undo(self, part: Part, key: str) -> None:
        part.discard()
        self._store.remove(key)  # A cancellation may have come just as it was published.

    async def evict(self, key: str) -> None:
        with self._disk_errors():
            await in_thread(self._store.remove, key)

    async def verify(self, key: str) -> bool:
        # Not in a thread: this is on the path of every hit, and reads only metadata that the kernel caches.
        with self._disk_errors():
            return self._store.holds(key)

    async def resident(self) -> AsyncIterator[Stored]:
        with self._disk_errors():
            names = await in_thread(self._store.names)
            for start in range(0, len(names), _SWEEP_NAMES):
                for stored in await in_thread(self._store.sweep, names[start : start + _SWEEP_NAMES]):
                    yield stored

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise AdapterError(f"cannot use {self._store.root}: {error.strerror or error}") from error


def from_url(url: str, origin: str | Origin | None) -> Adapter:
    return DirectoryAdapter(local_path(url), open_origin(needed_origin("dir", origin)))
