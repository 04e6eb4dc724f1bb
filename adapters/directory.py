"""dir://: objects as files on a local disk. The format is in file_store.py."""

import errno
from collections.abc import AsyncIterator
from contextlib import closing, suppress
from dataclasses import replace

from ..stream.model import UsageError
from ..stream.pipeline.adapter import Adapter, AdapterError, Load, NoSpaceError, Stored
from .batches import Batches
from .file_store import FileStore, Part
from .origins.protocol import Origin
from .origins.registry import open_origin
from .provenance import Provenance
from .settings import local_path, needed_origin
from .tasks import in_thread

_WRITE_BYTES = 512 << 10  # A smaller object is created, written and renamed in one trip to a thread.
_SWEEP_NAMES = 256


class DirectoryAdapter(Adapter):
    def __init__(self, root: str, origin: Origin) -> None:
        self._store = FileStore(root, Provenance(origin.name, root))
        self._origin = origin
        self._batches = Batches()

    async def open(self, fence: int | None = None) -> None:
        # The lock makes a fence needless: while an old owner lives, no new one gets this directory.
        try:
            await in_thread(self._store.claim)
        except OSError as error:
            raise UsageError(f"cannot use {self._store.root} as a cache: {error.strerror}") from None

    async def close(self) -> None:
        self._batches.close()
        self._store.release()
        await self._origin.close()

    async def load(self, load: Load) -> Stored:
        # Room is reserved for one copy only, unless the old one is to last through a failure.
        part = Part(self._store, replaces=None if load.copy else load.key)
        try:
            stored = await self._download(load, part)
        except BaseException as error:
            with suppress(OSError):
                await in_thread(self._undo, part, load)
            if isinstance(error, OSError):
                raise self._failure(error) from error
            raise
        return stored or await self.load(replace(load, copy=None))

    async def revalidate(self, load: Load) -> Stored:
        return await self.load(load)

    async def _download(self, load: Load, part: Part) -> Stored | None:
        """None if the origin confirmed a copy that is no longer there."""
        pending: list[bytes] = []
        size = 0
        async with self._origin.fetch(load) as body:
            async for chunk in body.chunks:
                pending.append(chunk)
                size += len(chunk)
                if size >= _WRITE_BYTES:
                    await in_thread(part.write, pending)
                    pending, size = [], 0
        if body.unchanged:
            return await self._batches.run(self._store.renew, load.key, body.headers)
        return await self._batches.run(self._store.publish, part, pending, load.key, body.headers)

    def _undo(self, part: Part, load: Load) -> None:
        part.discard()
        if load.copy is None:
            self._store.remove(load.key)  # A cancellation may have come just as it was published.

    async def evict(self, key: str) -> None:
        try:
            await self._batches.run(self._store.remove, key)
        except OSError as error:
            raise self._failure(error) from error

    async def verify(self, key: str) -> bool:
        # Not in a thread: this is on the path of every hit, and reads only metadata that the kernel caches.
        try:
            return self._store.holds(key)
        except OSError as error:
            raise self._failure(error) from error

    async def resident(self) -> AsyncIterator[Stored]:
        try:
            with closing(self._store.sweep(_SWEEP_NAMES)) as pages:
                while (page := await in_thread(lambda: next(pages, None))) is not None:
                    for stored in page:
                        yield stored
        except OSError as error:
            raise self._failure(error) from error

    async def free_space(self) -> int | None:
        return await in_thread(self._store.free_space)

    def _failure(self, error: OSError) -> AdapterError:
        kind = NoSpaceError if error.errno in (errno.ENOSPC, errno.EDQUOT) else AdapterError
        return kind(f"cannot use {self._store.root}: {error.strerror or error}")


def from_url(url: str, origin: str | Origin | None) -> Adapter:
    return DirectoryAdapter(local_path(url), open_origin(needed_origin("dir", origin)))
