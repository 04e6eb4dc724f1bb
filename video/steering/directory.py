"""What is in nginx's `proxy_cache_path`. This is the only code that reads or removes files there.

A file counts as nginx's only if it is a regular file, is named by an MD5, lies where `levels` would put that
name, and has a header that accounts for the name. No symbolic link below the root is followed.
"""

import os
import re
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from .keys import Key

_NAME = re.compile(r"[0-9a-f]{32}")
_LEVEL = re.compile(r"[0-9a-f]{1,2}")
_EVERY_LAYOUT = [levels for depth in range(4) for levels in product((1, 2), repeat=depth)]
_KEY_MARK, _KEY_WITHIN = b"\nKEY: ", 1024  # The mark follows a C struct, whose size depends on the machine.
_EXPIRY = struct.Struct("@Nq")  # how that struct begins: a version and a time
_HEADS = (2048, 65536)  # bytes read in search of the headers' end
_TOTAL = re.compile(rb"\ncontent-range: *bytes [0-9]+-[0-9]+/([0-9]{1,18})")
_VARY = re.compile(rb"\nvary:([^\r\n]*)")
_COARSEST_TIMESTAMP = 2.0  # A folder changed this lately could change again and keep its time.

Folder = tuple[str, ...]  # below the root


@dataclass(frozen=True, slots=True)
class File:
    key: Key
    inode: int
    size: int
    body: int
    total: int
    """The length of the whole object, if this is a slice; else 0."""
    vary: tuple[str, ...]
    modified: float
    expires: int


@dataclass(slots=True)
class Copy:
    """All that nginx has under one key. The log does not say which variant was used, so they go together."""

    latest: File
    size: int = 0
    files: list[tuple[Folder, str]] = field(default_factory=list)


@dataclass(slots=True)
class _Listing:
    modified: int | None = None  # None: it must be read again
    folders: tuple[str, ...] = ()
    files: dict[str, File] = field(default_factory=dict)


class Directory:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.copies: dict[str, Copy] = {}
        """By `Key.name`."""
        self.size = 0
        self.changes = 0
        """Rises whenever a file has been read afresh, or has gone."""
        self.trouble: OSError | None = None
        """What last kept a file from being read or removed, for whoever reports it to clear."""
        self._listings: dict[Folder, _Listing] = {}
        self._layouts = _EVERY_LAYOUT

    def look(self, key: Key) -> Copy | None:
        """Read the key's file afresh. Further variants are named otherwise, and only a sweep finds them."""
        name = key.digest
        for levels in self._layouts:
            folder = _folder_of(name, levels)
            with self._noting_trouble():
                with self._opened(folder) as descriptor:
                    file = _read(descriptor, name)
                self._put(folder, name, file)
                if file is not None:
                    self._layouts = [levels]
                    break
        return self.copies.get(key.name)

    def sweep(self, older_than: float = 0.0) -> Iterator[list[tuple[Key, bool]]]:
        """For each folder in turn, the keys with a file that has come (true) or gone (false).

        An unchanged folder costs one `stat`. Files younger than `older_than` seconds are left for later.
        """
        root, pending, unvisited = str(self.root), list[Folder]([()]), set(self._listings)
        while pending:
            folder, changes = pending.pop(), list[tuple[Key, bool]]()
            try:
                modified = os.stat("/".join((root, *folder))).st_mtime_ns
                listing = self._listings.get(folder)
                if listing is None or listing.modified != modified:
                    listing = self._list(folder, modified, older_than, changes)
                unvisited.discard(folder)
                pending += [(*folder, name) for name in listing.folders]
            except (FileNotFoundError, NotADirectoryError):
                pass
            except OSError as error:
                self.trouble = error
                unvisited = {other for other in unvisited if other[: len(folder)] != folder}
            yield changes
        for folder in unvisited:
            if not os.path.isdir("/".join((root, *folder))):  # `look` may have found it again meanwhile.
                gone = list(self._listings[folder].files.items())
                for name, _ in gone:
                    self._put(folder, name, None)
                yield [(file.key, False) for _, file in gone]

    def remove(self, name: str) -> None:
        """Remove every file of the key that has this name. Raises OSError."""
        copy = self.copies.get(name)
        for folder, file in list(copy.files) if copy else ():
            try:
                with suppress(FileNotFoundError, NotADirectoryError), self._opened(folder) as descriptor:
                    os.unlink(file, dir_fd=descriptor)
            except OSError as error:
                self.trouble = error
                raise
            self._put(folder, file, None)

    def _list(
        self, folder: Folder, modified: int, older_than: float, changes: list[tuple[Key, bool]]
    ) -> _Listing:
        now = time.time()
        settled = abs(now - modified / 1e9) > _COARSEST_TIMESTAMP
        with self._opened(folder) as descriptor, os.scandir(descriptor) as entries:
            listing, folders = self._listings.setdefault(folder, _Listing()), []
            missing, ending = set(listing.files), "".join(reversed(folder))
            for entry in entries:
                name = entry.name
                if name in missing and listing.files[name].inode == entry.inode():
                    missing.remove(name)
                elif len(folder) < 3 and _LEVEL.fullmatch(name) and entry.is_dir(follow_symlinks=False):
                    folders.append(name)
                elif _NAME.fullmatch(name) and name.endswith(ending):
                    missing.discard(name)
                    try:
                        file = _read(descriptor, name)
                    except OSError as error:
                        self.trouble, settled = error, False
                        continue
                    old = listing.files.get(name)
                    if file is not None and 0 <= now - file.modified < older_than:
                        settled = False
                    elif file != old and (changed := file or old):
                        self._put(folder, name, file)
                        changes.append((changed.key, file is not None))
                        self._suspect_layout(folder)
        for name in missing:
            changes.append((listing.files[name].key, False))
            self._put(folder, name, None)
        listing.modified, listing.folders = modified if settled else None, tuple(folders)
        return listing

    def _suspect_layout(self, folder: Folder) -> None:
        """nginx may have been started again with other `levels`."""
        if (levels := tuple(map(len, folder))) not in self._layouts:
            self._layouts = [levels, *self._layouts]

    def _put(self, folder: Folder, name: str, file: File | None) -> None:
        files = self._listings.setdefault(folder, _Listing()).files
        self.changes += 1
        if (old := files.pop(name, None)) is not None:
            copy = self.copies[old.key.name]
            copy.files.remove((folder, name))
            copy.size -= old.size
            self.size -= old.size
            if not copy.files:
                del self.copies[old.key.name]
        if file is not None:
            files[name] = file
            copy = self.copies.setdefault(file.key.name, Copy(file))
            copy.latest = file
            copy.files.append((folder, name))
            copy.size += file.size
            self.size += file.size

    @contextmanager
    def _opened(self, folder: Folder) -> Iterator[int]:
        descriptor = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for name in folder:
                below = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=descriptor)
                os.close(descriptor)
                descriptor = below
            yield descriptor
        finally:
            os.close(descriptor)

    @contextmanager
    def _noting_trouble(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self.trouble = error


def _folder_of(name: str, levels: tuple[int, ...]) -> Folder:
    folder, end = [], len(name)
    for width in levels:
        folder.append(name[end - width : end])
        end -= width
    return tuple(folder)


def _read(folder: int, name: str) -> File | None:
    """None if there is no such file, or it is not nginx's."""
    try:
        if not stat.S_ISREG(os.stat(name, dir_fd=folder, follow_symlinks=False).st_mode):
            return None
        descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
    except FileNotFoundError:
        return None
    try:
        facts = os.fstat(descriptor)
        for length in _HEADS:
            head = os.pread(descriptor, length, 0)
            mark = head.find(_KEY_MARK, _EXPIRY.size, _KEY_WITHIN)
            if mark < 0:
                return None
            if (end := head.find(b"\r\n\r\n", mark)) >= 0:
                break
    finally:
        os.close(descriptor)
    text, _, headers = head[mark + len(_KEY_MARK) : end].partition(b"\n")
    key, headers = Key.parse(text.decode("latin-1")), headers.lower()
    if key.digest != name and bytes.fromhex(name) not in head[:mark]:  # A variant's header has its name.
        return None
    total = _TOTAL.search(headers) if key.length else None
    vary = b",".join(_VARY.findall(headers)).decode("latin-1").replace(",", " ").split()
    return File(
        key,
        facts.st_ino,
        facts.st_size,
        body=facts.st_size - end - 4,
        total=int(total[1]) if total else 0,
        vary=tuple(vary),
        modified=facts.st_mtime,
        expires=_EXPIRY.unpack_from(head)[1],
    )
