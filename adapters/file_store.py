"""The on-disk format of dir://, version 1. Every call here blocks, and may come from any thread.

    .duecache-format-1      an empty marker, whose attribute is the mark of the directory's first origin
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
from collections.abc import Generator, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from random import Random
from typing import Any, NamedTuple

import orjson

from ..stream.model import UsageError
from ..stream.pipeline.adapter import AdapterError, Stored
from .provenance import Provenance

_MARKER_PREFIX = ".duecache-format-"
_MARKER = _MARKER_PREFIX + "1"
_ATTRIBUTE = "user.duecache"
_SUFFIXES = ("", "-1", "-2")
_OBJECT = re.compile(r"[0-9a-f]{32}(?:-[12])?(\.meta)?")
_PART = re.compile(r"\.duecache-([0-9a-f]{16})[0-9a-f]{8}\.part")
_FIELDS = {"key": str, "size": int, "mtime_ns": int, "inode": int, "loaded_at": float, "headers": dict}
_COMPRESS_FROM = 2048  # ext4 has one block for a file's attributes, and a key alone can fill that.
_MAX_RECORD_BYTES = 4 << 20
_HASH_DIGITS = 32
_TOKENS = Random()


@lru_cache(maxsize=256)  # Each step on a key needs it several times.
def _hash(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:_HASH_DIGITS]


def _part_name(token: str) -> str:
    return f".duecache-{token}{zlib.crc32(token.encode()):08x}.part"


def _encode(record: dict[str, Any]) -> bytes:
    try:
        data = orjson.dumps(record)
    except TypeError:  # A header's bytes need not be UTF-8, and only json can write those, as escapes.
        data = json.dumps(record, separators=(",", ":")).encode()
    return data if len(data) < _COMPRESS_FROM else zlib.compress(data)


def _decode(data: bytes, path: str) -> dict[str, Any] | None:
    """The record in `data`, if it is one and belongs to the object at `path`."""
    with suppress(ValueError, zlib.error, RecursionError):
        text = data if data.startswith(b"{") else zlib.decompress(data)
        record = json.loads(text) if b"\\ud" in text else orjson.loads(text)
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


def _attach(file: int | str, data: bytes) -> bool:
    if sys.platform == "linux":
        try:
            os.setxattr(file, _ATTRIBUTE, data)
        except OSError:
            return False
    return sys.platform == "linux"


def _stored(record: dict[str, Any], path: str, *, suspect: bool = False, unchanged: bool = False) -> Stored:
    return Stored(
        record["key"],
        size=record["size"],
        path=path,
        headers=record["headers"],
        loaded_at=record["loaded_at"],
        suspect=suspect,
        unchanged=unchanged,
    )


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
        self._store, self.replaces = store, replaces
        self.path = ""
        self.descriptor = -1

    def write(self, chunks: Iterable[bytes]) -> None:
        if not self.path:
            self._store.keep_claim()
            if self.replaces is not None:
                self._store.remove(self.replaces)
            self.path = f"{self._store.root}/{_part_name(f'{_TOKENS.getrandbits(64):016x}')}"
            self.descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        rest = memoryview(b"".join(chunks))
        while rest:
            rest = rest[os.write(self.descriptor, rest) :]

    def seal(self, mtime: int) -> os.stat_result:
        os.utime(self.descriptor, (mtime, mtime))
        status = os.fstat(self.descriptor)
        if stat.S_IMODE(status.st_mode) != 0o644:  # Whatever the umask: readers run as other users.
            with suppress(PermissionError):  # Some file systems have no modes.
                os.fchmod(self.descriptor, 0o644)
        return status

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def discard(self) -> None:
        with suppress(OSError):
            self.close()
        if self.path:
            _unlink(self.path)


class FileStore:
    def __init__(self, root: str, provenance: Provenance) -> None:
        self.root = root
        self._provenance = provenance
        self._lock_descriptor = -1
        self._locked: os.stat_result | None = None
        # Until a name with a suffix is seen or written, a key's usual name is the only one to look at.
        self._irregular = False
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
            self._irregular = any(len(name) > _HASH_DIGITS and _OBJECT.fullmatch(name) for name in names)
            self._mark(os.path.join(self.root, _MARKER))
        except BaseException:
            os.close(descriptor)
            raise
        self.release()
        self._lock_descriptor, self._locked = descriptor, os.fstat(descriptor)

    def _mark(self, marker: str) -> None:
        with suppress(FileExistsError):
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL, 0o644))
        if sys.platform == "linux":
            with suppress(OSError):
                os.setxattr(marker, _ATTRIBUTE, self._provenance.mark.encode(), os.XATTR_CREATE)
            with suppress(OSError):
                self._provenance.first_mark = os.getxattr(marker, _ATTRIBUTE).decode(errors="replace")

    def keep_claim(self) -> None:
        """Claim the directory anew if it has been deleted or replaced, which voids the lock."""
        with self._naming:
            try:
                if self._locked and os.path.samestat(self._locked, os.stat(self.root)):
                    return
            except FileNotFoundError:
                pass
            try:
                self.claim()
            except UsageError as error:
                raise AdapterError(str(error), retry=False) from None

    def release(self) -> None:
        descriptor, self._lock_descriptor, self._locked = self._lock_descriptor, -1, None
        if descriptor >= 0:
            os.close(descriptor)

    def free_space(self) -> int | None:
        with suppress(OSError):
            if (disk := os.statvfs(self.root)).f_blocks:  # A file system without a limit reports none.
                return disk.f_bavail * disk.f_frsize
        return None

    def _make_directory(self, path: str) -> None:
        if not os.path.lexists(path):
            self._make_directory(os.path.dirname(path))
            with suppress(FileExistsError):
                os.mkdir(path)
                os.chmod(path, 0o755)

    def _paths(self, key: str) -> list[str]:
        path = f"{self.root}/{_hash(key)}"
        return [path + suffix for suffix in _SUFFIXES] if self._irregular else [path]

    def holds(self, key: str) -> bool:
        return any((found := _inspect(path)) and found.whole for path in self._paths(key))

    def remove(self, key: str) -> None:
        for path in self._paths(key):
            if _inspect(path):
                self.keep_claim()
                _unlink(path)
            if self._irregular and _separate_record(path):
                _unlink(path + ".meta")

    def publish(self, part: Part, last: Iterable[bytes], key: str, headers: Mapping[str, str]) -> Stored:
        """Finish the part and give it the key's name, in place of any copy that is still there."""
        part.write(last)
        now = time.time()
        status = part.seal(int(now))  # In the past, so that even a write within the same clock tick shows.
        record = {"key": key, "size": status.st_size, "mtime_ns": status.st_mtime_ns, "inode": status.st_ino}
        record |= {"loaded_at": now, "headers": dict(headers), "origin": self._provenance.mark}
        data = _encode(record)
        attached = _attach(part.descriptor, data)
        part.close()
        if not attached:
            self._irregular = True
        if self._irregular and part.replaces is None:
            self.remove(key)  # Two files, or two names, cannot be replaced by one rename.
        meta = None if attached else self._meta(data)
        try:
            with self._naming:
                path = self._free_path(key)
                if meta:
                    os.rename(meta.path, path + ".meta")
                os.rename(part.path, path)
        finally:
            if meta:
                meta.discard()
        return _stored(record, path)

    def renew(self, key: str, headers: Mapping[str, str]) -> Stored | None:
        """Record that the origin has confirmed the copy. None if it is gone, or its record cannot be kept."""
        for path in self._paths(key):
            if (found := _inspect(path)) and found.whole:
                break
        else:
            return None
        changes = {"loaded_at": time.time(), "headers": dict(headers), "origin": self._provenance.mark}
        data = _encode(record := found.record | changes)
        self.keep_claim()
        if _attached_record(path):
            return _stored(record, path, unchanged=True) if _attach(path, data) else None
        meta = self._meta(data)
        try:
            os.rename(meta.path, path + ".meta")
        finally:
            meta.discard()
        return _stored(record, path, unchanged=True)

    def _meta(self, data: bytes) -> Part:
        meta = Part(self)
        try:
            meta.write([data])
            meta.seal(int(time.time()))
            meta.close()
        except BaseException:
            meta.discard()
            raise
        return meta

    def _free_path(self, key: str) -> str:
        """A name for the key that is free, or that the copy to be replaced has."""
        for suffix in _SUFFIXES:
            path = f"{self.root}/{_hash(key)}{suffix}"
            if os.path.lexists(path):
                if _attached_record(path):
                    return path
            elif not (self._irregular and os.path.lexists(path + ".meta")):
                return path
            self._irregular = True
        raise AdapterError(f"files that duecache did not write are in the way, such as {path}", retry=False)

    def sweep(self, page: int) -> Generator[list[Stored], None, None]:
        """The whole objects, so many names at a time. Damaged ones, and records without one, are removed."""
        self.keep_claim()
        with os.scandir(self.root) as entries:
            while names := [entry.name for entry in islice(entries, page)]:
                found = (self._look_at(name) for name in names if _OBJECT.fullmatch(name))
                yield list(filter(None, found))

    def _look_at(self, name: str) -> Stored | None:
        if len(name) > _HASH_DIGITS:
            self._irregular = True
        path = f"{self.root}/{name.removesuffix('.meta')}"
        if (found := _inspect(path)) and found.whole:
            if name.endswith(".meta"):
                return None
            suspect = self._provenance.is_suspect(found.record.get("origin"))
            return _stored(found.record, path, suspect=suspect)
        with self._naming:
            if found := _inspect(path):
                if found.whole:
                    return None
                _unlink(path)
            if _separate_record(path):
                _unlink(path + ".meta")
        return None
