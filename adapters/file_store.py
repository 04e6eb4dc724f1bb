"""The on-disk format of dir://, version 1. Every call here blocks, and may come from any thread.

    .duecache-format-1      an empty marker
    HASH                    an object's bytes; HASH is the first 128 bits of the key's SHA-256
    HASH-1, HASH-2          the same, when somebody else's file has taken the name
    HASH.meta               the object's record, only if it cannot go in an extended attribute
    .duecache-TOKEN.part    a file being written; TOKEN ends in a checksum of its start

A file is ours only if it has a record whose key hashes to its name, or if it has a part's name with the right
checksum. Nothing else is ever changed. An object is whole if its size and modification time are the recorded
ones. The disk is the only state, so there is no index to fall out of step with it.
"""

import errno
import fcntl
import hashlib
import json
import os
import re
import stat
import sys
import threading
import time
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from ..stream.model import UsageError
from ..stream.pipeline.adapter import AdapterError, Stored

_MARKER_PREFIX = ".duecache-format-"
_MARKER = _MARKER_PREFIX + "1"
_ATTRIBUTE = "user.duecache"
_SUFFIXES = ("", "-1", "-2")
_OBJECT = re.compile(r"[0-9a-f]{32}(?:-[12])?(\.meta)?")
_PART = re.compile(r"\.duecache-([0-9a-f]{16})[0-9a-f]{8}\.part")
_FIELDS = {"key": str, "size": int, "mtime_ns": int, "inode": int, "loaded_at": float, "headers": dict}
_COMPRESS_FROM = 2048  # ext4 has one block for a file's attributes, and a key alone can fill that.
_MAX_RECORD_BYTES = 4 << 20


def _hash(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:32]


def _part_name(token: str) -> str:
    return f".duecache-{token}{zlib.crc32(token.encode()):08x}.part"


def _encode(record: dict[str, Any]) -> bytes:
    data = json.dumps(record, separators=(",", ":")).encode()
    return data if len(data) < _COMPRESS_FROM else zlib.compress(data)


def _decode(data: bytes, path: str) -> dict[str, Any] | None:
    """The record in `data`, if it is one and belongs to the object at `path`."""
    with suppress(ValueError, zlib.error, RecursionError):
        record = json.loads(data if data.startswith(b"{") else zlib.decompress(data))
        if (
            isinstance(record, dict)
            and all(isinstance(record.get(name), kind) for name, kind in _FIELDS.items())
            and os.path.basename(path).startswith(_hash(record["key"]))
        ):
            return record
    return None


def _attached_record(path: str) -> dict[str, Any] | None:
    if sys.platform == "linux":
        with suppress(OSError):
            return _decode(os.getxattr(path, _ATTRIBUTE, follow_symlinks=False), path)
    return None


def _separate_record(path: str) -> dict[str, Any] | None:
    try:
        if not stat.S_ISREG(os.lstat(path + ".meta").st_mode):
            return None
        with open(path + ".meta", "rb") as file:
            return _decode(file.read(_MAX_RECORD_BYTES), path)
    except (FileNotFoundError, PermissionError):
        return None


def _unlink(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(path)


def _stored(record: dict[str, Any], path: str) -> Stored:
    size, headers = record["size"], record["headers"]
    return Stored(record["key"], size=size, path=path, headers=headers, loaded_at=record["loaded_at"])


class _Found(NamedTuple):
    record: dict[str, Any]
    whole: bool


def _inspect(path: str) -> _Found | None:
    """What is at `path`, if it is an object of ours."""
    try:
        status = os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    attached = _attached_record(path)
    record = attached or _separate_record(path)
    if record is None:
        return None
    whole = (status.st_size, status.st_mtime_ns) == (record["size"], record["mtime_ns"])
    return _Found(record, whole) if whole or attached or status.st_ino == record["inode"] else None


class Part:
    """A file being written. The first `write` creates it, after removing the object that it `replaces`."""

    def __init__(self, store: "FileStore", replaces: str | None = None) -> None:
        self._store, self._replaces = store, replaces
        self.path = os.path.join(store.root, _part_name(os.urandom(8).hex()))
        self.descriptor = -1

    def write(self, chunks: Iterable[bytes]) -> None:
        if self.descriptor < 0:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            self._store.keep_claim()
            if self._replaces is not None:
                self._store.remove(self._replaces)  # Room is reserved for one copy only.
            self.descriptor = os.open(self.path, flags, 0o644)
            with suppress(PermissionError):  # Some file systems have no modes.
                os.fchmod(self.descriptor, 0o644)  # Whatever the umask: readers run as other users.
        rest = memoryview(b"".join(chunks))
        while rest:
            rest = rest[os.write(self.descriptor, rest) :]

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def discard(self) -> None:
        with suppress(OSError):
            self.close()
        _unlink(self.path)


class FileStore:
    def __init__(self, root: str) -> None:
        self.root = root
        self._lock_descriptor = -1
        self._naming = threading.Lock()  # Keeps a sweep from removing what has just been published.

    def claim(self) -> None:
        """Create and lock the directory, and clear away the parts that a crash left."""
        self._make_directory(self.root)
        descriptor = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UsageError(f"{self.root} is locked: another duecache is using it") from None
            if not os.access(self.root, os.W_OK | os.X_OK):
                raise PermissionError(errno.EACCES, "it is not writable")
            names = os.listdir(self.root)
            for name in names:
                if name.startswith(_MARKER_PREFIX) and name != _MARKER:
                    raise UsageError(f"{self.root} is in the format of a later duecache ({name})")
            for name in names:
                if (part := _PART.fullmatch(name)) and name == _part_name(part[1]):
                    _unlink(os.path.join(self.root, name))
            with suppress(FileExistsError):
                os.close(os.open(os.path.join(self.root, _MARKER), os.O_CREAT | os.O_EXCL, 0o644))
        except BaseException:
            os.close(descriptor)
            raise
        self.release()
        self._lock_descriptor = descriptor

    def keep_claim(self) -> None:
        """Claim the directory anew if it has been deleted or replaced, which voids the lock."""
        with self._naming:
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._lock_descriptor), os.stat(self.root)):
                    return
            try:
                self.claim()
            except UsageError as error:
                raise AdapterError(str(error), retry=False) from None

    def release(self) -> None:
        descriptor, self._lock_descriptor = self._lock_descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def _make_directory(self, path: str) -> None:
        if not os.path.lexists(path):
            self._make_directory(os.path.dirname(path))
            with suppress(FileExistsError):
                os.mkdir(path)
                os.chmod(path, 0o755)

    def _paths(self, key: str) -> list[str]:
        path = os.path.join(self.root, _hash(key))
        return [path + suffix for suffix in _SUFFIXES]

    def holds(self, key: str) -> bool:
        return any((found := _inspect(path)) and found.whole for path in self._paths(key))

    def remove(self, key: str) -> None:
        for path in self._paths(key):
            if _inspect(path):
                self.keep_claim()
                _unlink(path)
            if _separate_record(path):
                _unlink(path + ".meta")

    def publish(self, part: Part, last: Iterable[bytes], key: str, headers: Mapping[str, str]) -> Stored:
        """Finish the part and give it the key's name."""
        part.write(last)
        now = time.time()
        # A whole second in the past, so that even a write within the same clock tick shows.
        os.utime(part.descriptor, (int(now), int(now)))
        status = os.fstat(part.descriptor)
        record = {"key": key, "size": status.st_size, "mtime_ns": status.st_mtime_ns, "inode": status.st_ino}
        record |= {"loaded_at": now, "headers": dict(headers)}
        data = _encode(record)
        meta = None if self._attach(part, data) else Part(self)
        part.close()
        try:
            if meta:
                meta.write([data])
                meta.close()
            with self._naming:
                path = self._free_path(key)
                if meta:
                    os.rename(meta.path, path + ".meta")
                os.rename(part.path, path)
        finally:
            if meta:
                meta.discard()
        return _stored(record, path)

    def _attach(self, part: Part, record: bytes) -> bool:
        if sys.platform == "linux":
            with suppress(OSError):
                os.setxattr(part.descriptor, _ATTRIBUTE, record)
                return True
        return False

    def _free_path(self, key: str) -> str:
        for path in self._paths(key):
            if not os.path.lexists(path) and not os.path.lexists(path + ".meta"):
                return path
        raise AdapterError(f"files that duecache did not write are in the way, such as {path}", retry=False)

    def names(self) -> list[str]:
        """The names in the directory that could be ours."""
        self.keep_claim()
        return [name for name in os.listdir(self.root) if _OBJECT.fullmatch(name)]

    def sweep(self, names: Iterable[str]) -> list[Stored]:
        """The whole objects among `names`. Damaged ones, and records without an object, are removed."""
        objects = []
        for name in names:
            path = os.path.join(self.root, name.removesuffix(".meta"))
            found = _inspect(path)
            if found and found.whole:
                if not name.endswith(".meta"):
                    objects.append(_stored(found.record, path))
                continue
            with self._naming:
                if found := _inspect(path):
                    if found.whole:
                        continue
                    _unlink(path)
                if _separate_record(path):
                    _unlink(path + ".meta")
        return objects
