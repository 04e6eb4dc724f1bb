"""A directory as the origin."""

import errno
import mimetypes
import os
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from email.utils import formatdate
from urllib.parse import unquote

from ...stream.model import shown
from ...stream.pipeline.adapter import AdapterError, Load
from ..tasks import in_thread
from .protocol import Body, Origin

CHUNK_BYTES = 1 << 20

_SEARCH = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY
_STATUS = {
    errno.ENOENT: 404,
    errno.ENOTDIR: 404,
    errno.ENAMETOOLONG: 404,
    errno.ELOOP: 404,
    errno.ENXIO: 404,
    errno.EACCES: 403,
}
# Systems lack these types or give the endings to others.
_VIDEO_TYPES = {
    ".ts": "video/mp2t",
    ".m4s": "video/iso.segment",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".mpd": "application/dash+xml",
}


def path_of(load: Load) -> str:
    if load.target is None:
        return load.key
    return unquote(load.target.partition("?")[0], errors="surrogateescape")


@contextmanager
def _file_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        status = _STATUS.get(error.errno or 0)
        reason = f"cannot read {shown(path)} at the origin: {error.strerror}"
        raise AdapterError(
            reason, retry=status is None, status=status, code=None if status else "origin"
        ) from None


class OriginFile:
    """A regular file below `root`, to be opened in a worker thread and closed by a `with` block."""

    def __init__(self, root: str, path: str) -> None:
        self._root, self._path = root, path
        self._descriptors = ExitStack()

    def __enter__(self) -> "OriginFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._descriptors.close()

    def open(self) -> None:
        """Follow symbolic links only as far as they stay below the root."""
        reason = f"{shown(self._path)} could lead outside the origin"
        outside = AdapterError(reason, retry=False, code="forbidden")
        names = self._path.split("/")
        if "\0" in self._path or ".." in names or "." in names:
            raise outside
        try:
            root = os.path.realpath(self._root, strict=True)
        except OSError as error:
            reason = f"cannot reach the origin {self._root}: {error.strerror}"
            raise AdapterError(reason, code="origin") from None
        with _file_errors(self._path):
            self.real_path = os.path.realpath(os.path.join(root, *names))
            *folders, name = os.path.relpath(self.real_path, root).split("/")
            if ".." in (*folders, name):
                raise outside
            # Step by step and refusing links, in case one has been swapped in since the check.
            parent = self._open(root, _SEARCH, None)
            for folder in folders:
                parent = self._open(folder, _SEARCH, parent)
            self.descriptor = self._open(name, os.O_RDONLY | os.O_NONBLOCK, parent)
            self.stat = os.fstat(self.descriptor)
        if not stat.S_ISREG(self.stat.st_mode):
            raise AdapterError(f"{shown(self._path)} is not a file at the origin", retry=False, status=404)

    def _open(self, name: str, flags: int, parent: int | None) -> int:
        descriptor = os.open(name, flags | os.O_NOFOLLOW, dir_fd=parent)
        self._descriptors.callback(os.close, descriptor)
        return descriptor

    def read(self, offset: int) -> bytes:
        """The next chunk. Raises if the file is no longer what was opened."""
        with _file_errors(self._path):
            chunk = os.pread(self.descriptor, min(CHUNK_BYTES, self.stat.st_size - offset), offset)
            now = os.fstat(self.descriptor)
        if not chunk or (now.st_size, now.st_mtime_ns) != (self.stat.st_size, self.stat.st_mtime_ns):
            raise AdapterError(f"{shown(self._path)} changed at the origin while it was read", code="origin")
        return chunk

    async def chunks(self, load: Load) -> AsyncIterator[bytes]:
        offset = 0
        while offset < self.stat.st_size:
            chunk = await in_thread(self.read, offset)
            load.progress(offset := offset + len(chunk))
            yield chunk

    def headers(self) -> dict[str, str]:
        """What a web server would say about the file."""
        ending = os.path.splitext(self._path)[1].lower()
        kind = _VIDEO_TYPES.get(ending) or mimetypes.guess_type(f"file{ending}")[0]
        return {
            "content-type": kind or "application/octet-stream",
            "last-modified": formatdate(self.stat.st_mtime, usegmt=True),
            "etag": f'"{self.stat.st_mtime_ns:x}-{self.stat.st_size:x}"',
        }


class FileOrigin(Origin):
    def __init__(self, root: str) -> None:
        self.name = self._root = root

    @asynccontextmanager
    async def fetch(self, load: Load) -> AsyncIterator[Body]:
        with OriginFile(self._root, path_of(load)) as file:
            await in_thread(file.open)
            headers, copy = file.headers(), load.copy
            if copy and not copy.suspect and copy.headers.get("etag") == headers["etag"]:
                yield Body(headers, unchanged=True)
            else:
                await load.reserve(file.stat.st_size)
                yield Body(headers, file.chunks(load))
