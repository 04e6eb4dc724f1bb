"""pagecache://: a storage server's own files, in and out of the Linux page cache. No file is ever changed.

The kernel takes advice without saying what it did with it. So a load reads the file, and mincore has the last
word on every load, eviction and hit.
"""

import ctypes
import logging
import mmap
import os
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from ..stream.model import RequestError, UsageError, check_key, shown
from ..stream.pipeline.adapter import Adapter, AdapterError, Load, Stored
from .origins.file import OriginFile, path_of
from .origins.protocol import Origin
from .settings import local_path
from .tasks import in_thread

log = logging.getLogger(__name__)

_WALK_SECONDS = 10
_WALK_BATCH = 64
_WINDOW_BYTES = 1 << 30
_LOWEST_BIT = bytes(byte & 1 for byte in range(256))

# The mmap module cannot give the address of a read-only mapping.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
_libc.mmap.restype = ctypes.c_void_p
_libc.mincore.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


def _pages(size: int) -> int:
    return -(-size // mmap.PAGESIZE)


def _cached_in(file: OriginFile, offset: int, length: int) -> int:
    flags = ctypes.create_string_buffer(_pages(length))
    address = _libc.mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, file.descriptor, offset)
    failed = address == ctypes.c_void_p(-1).value
    if not failed:
        failed = _libc.mincore(address, length, flags) != 0
        _libc.munmap(address, length)
    if failed:
        raise AdapterError(f"cannot see the pages of {file.real_path}: {os.strerror(ctypes.get_errno())}")
    return flags.raw.translate(_LOWEST_BIT).count(1)


def _cached_pages(file: OriginFile) -> int:
    size = file.stat.st_size
    return sum(_cached_in(file, at, min(_WINDOW_BYTES, size - at)) for at in range(0, size, _WINDOW_BYTES))


def _is_cached(file: OriginFile) -> bool:
    return _cached_pages(file) == _pages(file.stat.st_size)


def _open(file: OriginFile) -> None:
    file.open()
    # To anyone else, mincore says that every page is cached, even one far past the end. Asking about that
    # page leaves the judgement to the kernel, with its capabilities, namespaces and security modules.
    if _cached_in(file, (file.stat.st_size // _WINDOW_BYTES + 2) * _WINDOW_BYTES, 1):
        reason = f"Linux shows the cached pages of {file.real_path} only to its owner or to a writer"
        raise AdapterError(reason, retry=False)


def _drop(file: OriginFile) -> bool:
    """Whether every page has gone. Whole files only: advice on a range leaves large pages that cross it."""
    os.posix_fadvise(file.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    if _cached_pages(file):
        os.fdatasync(file.descriptor)  # Dirty pages stay until they are written.
        os.posix_fadvise(file.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return not _cached_pages(file)


def _stored(key: str, file: OriginFile, loaded_at: float | None) -> Stored:
    return Stored(
        key, size=file.stat.st_size, path=file.real_path, headers=file.headers(), loaded_at=loaded_at
    )


class PageCacheAdapter(Adapter):
    def __init__(self, root: str) -> None:
        self._root = root
        # By key: the path below the root, and what was there.
        self._known: dict[str, tuple[str, Stored]] = {}
        self._stuck: set[str] = set()
        self._walked = False

    async def open(self, fence: int | None = None) -> None:
        if fence is not None:
            raise UsageError("pagecache:// cannot shut out an old owner, so it cannot be used with failover")
        if not os.path.isdir(self._root):
            raise UsageError(f"the origin {self._root} is not a directory")

    async def load(self, load: Load) -> Stored:
        path = path_of(load)
        self._known.pop(load.key, None)
        with OriginFile(self._root, path) as file:
            await in_thread(_open, file)
            try:
                await load.reserve(file.stat.st_size)
                async for _ in file.chunks(load):
                    pass
                if not await in_thread(_is_cached, file):
                    raise AdapterError(f"the kernel did not keep all of {shown(path)}: memory is short")
            except BaseException:
                with suppress(OSError, AdapterError):
                    await in_thread(_drop, file)
                raise
        stored = _stored(load.key, file, time.time())
        self._known[load.key] = path, stored
        return stored

    async def evict(self, key: str) -> None:
        path = self._known[key][0] if key in self._known else key
        if not await in_thread(self._evict, path):
            # Fail once, to be counted and tried again. Failing for ever would lock readers out of the key.
            reason = f"pages of {shown(path)} stay cached: it is mapped, in use or on a tmpfs"
            if key not in self._stuck:
                self._stuck.add(key)
                raise AdapterError(reason)
            log.warning("%s; they no longer count against the capacity", reason)
        self._stuck.discard(key)
        self._known.pop(key, None)

    def _evict(self, path: str) -> bool:
        with self._file(path) as file:
            try:
                return file is None or _drop(file)
            except OSError as error:
                raise AdapterError(f"cannot evict {shown(path)}: {error.strerror}") from error

    async def verify(self, key: str) -> bool:
        return key in self._known and await in_thread(self._holds, *self._known[key])

    def _holds(self, path: str, stored: Stored) -> bool:
        with self._file(path) as file:
            return (
                file is not None
                and _stored(stored.key, file, stored.loaded_at) == stored
                and _is_cached(file)
            )

    @contextmanager
    def _file(self, path: str) -> Iterator[OriginFile | None]:
        """The open file, or None if it is not one that could be loaded."""
        with OriginFile(self._root, path) as file:
            usable = True
            try:
                _open(file)
            except AdapterError as error:
                if error.retry:
                    raise
                usable = False
            yield file if usable else None

    async def resident(self) -> AsyncIterator[Stored]:
        """The first listing adopts every file that is wholly cached. Later ones check only the known keys."""
        if not self._walked:
            self._walked = True
            await self._adopt()
        keys = iter(list(self._known))
        while batch := list(islice(keys, _WALK_BATCH)):
            entries = [self._known[key] for key in batch if key in self._known]
            for entry, held in zip(entries, await in_thread(self._hold_each, entries), strict=True):
                if held:
                    yield entry[1]
                elif self._known.get(entry[1].key) is entry:
                    del self._known[entry[1].key]

    def _hold_each(self, entries: list[tuple[str, Stored]]) -> list[bool]:
        return [self._holds(*entry) for entry in entries]

    async def _adopt(self) -> None:
        give_up = time.monotonic() + _WALK_SECONDS
        walk = self._walk()
        while batch := await in_thread(lambda: list(islice(walk, _WALK_BATCH))):
            for stored in filter(None, batch):
                self._known.setdefault(stored.key, (stored.key, stored))
            if time.monotonic() > give_up:
                log.warning("stopped looking for cached files in %s after %d s", self._root, _WALK_SECONDS)
                return

    def _walk(self) -> Iterator[Stored | None]:
        """One item for each name, so that a caller can stop in a large tree that has nothing cached."""
        for folder, _, names in os.walk(self._root):
            yield None
            for name in names:
                yield self._found(os.path.join(folder, name))

    def _found(self, path: str) -> Stored | None:
        with suppress(RequestError, AdapterError):
            key = check_key(os.path.relpath(path, self._root))
            with self._file(key) as file:
                if file and file.stat.st_size and not os.path.islink(path) and _is_cached(file):
                    return _stored(key, file, None)
        return None


def from_url(url: str, origin: str | Origin | None) -> Adapter:
    if url.partition("://")[2] or not isinstance(origin, str) or not origin.lower().startswith("file://"):
        raise UsageError("write --adapter pagecache:// --origin file:///path, with the path of the files")
    if sys.platform != "linux":
        raise UsageError("pagecache:// works only on Linux")
    return PageCacheAdapter(local_path(origin))
