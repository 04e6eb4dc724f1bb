"""Reading a log through its rotations, with no record lost or repeated. Every call here may block.

A file is known by its inode, and checked by its content: each read makes sure that the file still starts
as it did, and still has the same bytes just before the place reached. So truncation is noticed even if the
file has since grown past that place, and so is an inode that now belongs to another file.
"""

import logging
import os
import re
import stat
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...model import UsageError
from ...wire.records import CUT_OFF, Row
from ..compression import CHUNK_BYTES
from ..file import display_name
from ..options import ReadOptions
from ..parser import Parser
from .bookmark import SAMPLE_BYTES, Bookmark, Mark, digest

logger = logging.getLogger("duecache")

GRACE_SECONDS = 5.0  # Writers go on with a renamed file until they are told to open the new one.
RESCAN_SECONDS = 1.0
_REMEMBERED = 32
_MAX_READS = 64  # in one poll, while they give no row


def _samples(fd: int, head_length: int, offset: int) -> tuple[bytes, bytes]:
    """The first bytes of a file, and those just before `offset`."""
    length = min(offset, SAMPLE_BYTES)
    return os.pread(fd, head_length, 0), os.pread(fd, length, offset - length)


def _head(fd: int) -> bytes:
    return os.pread(fd, SAMPLE_BYTES, 0)


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def _open_each(paths: list[str]) -> Iterator[int]:
    for path in paths:
        try:
            fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError:
            continue
        try:
            if stat.S_ISREG(os.fstat(fd).st_mode):
                yield fd
        finally:
            os.close(fd)


class Cursor:
    """One open file. The caller takes `rows` from the left, and `mark` is the place that it has reached."""

    def __init__(self, fd: int, mark: Mark, options: ReadOptions, name: str) -> None:
        self.fd, self.inode = fd, os.fstat(fd).st_ino
        self.rows: deque[Row] = deque()
        self.offset = mark.offset
        self.samples = _samples(fd, mark.head_length, mark.offset)
        self.last_growth = time.monotonic()
        self.unusable = False
        self.finished = False  # Nothing will be added to `rows`.
        learned: dict[str, Any] = {
            option: value
            for option, value in mark.options.items()
            if getattr(options, option) in ("auto", None)
        }
        self.parser = Parser(
            replace(options, **learned),
            lambda text: logger.warning("%s: %s", name, text),
            live=True,
            header=mark.header,
        )
        self._first_line = mark.line
        self._safe = mark  # the last place at which the parser held nothing back
        self._parsed = 0  # rows since then
        self._in_hole = not mark.offset

    @property
    def mark(self) -> Mark:
        self._move_safe_place()
        taken = max(self._safe.taken, self._parsed - len(self.rows))
        return replace(self._safe, inode=self.inode, taken=taken, head=digest(self.samples[0]))

    def is_in(self, fd: int) -> bool:
        """Whether that file holds what has been read so far."""
        return _samples(fd, len(self.samples[0]), self.offset) == self.samples

    def sample_head(self) -> None:
        """Learn the file's start, by which it is found again even if its turn to be read never came."""
        head, tail = self.samples
        if len(head) < SAMPLE_BYTES and (longer := _head(self.fd)).startswith(head):
            self.samples = longer, tail

    def read(self) -> bool:
        """Whether the file had more, or has just been truncated."""
        data = os.pread(self.fd, CHUNK_BYTES, self.offset)
        if not self.is_in(self.fd):
            return True
        self._move_safe_place()
        if not data:
            self.add([] if self.unusable else self.parser.settle())
            return False
        data = data[: data.rfind(b"\n") + 1] or data
        head, tail = self.samples
        head = (head + data[max(0, len(head) - self.offset) :])[:SAMPLE_BYTES]
        self.samples = head, (tail + data)[-SAMPLE_BYTES:]
        self.offset += len(data)
        self.last_growth = time.monotonic()
        # A writer that does not append keeps its offset after a truncation, which leaves a run of zeros.
        if self._in_hole and (self.offset > len(data) or data.startswith(b"\0" * 8)):
            data = data.lstrip(b"\0")
        self._in_hole = not data
        self.add([] if self.unusable else self.parser.feed(data))
        return True

    def _move_safe_place(self) -> None:
        if self.rows or self.parser.holding or self.unusable or self.offset == self._safe.offset:
            return
        head, tail = map(digest, self.samples)
        line, options = self._first_line + self.parser.line, {**self._safe.options, **self.parser.learned()}
        to_skip = max(0, self._safe.taken - self._parsed)
        self._safe = Mark(self.inode, self.offset, line, to_skip, head, tail, self.parser.header, options)
        self._parsed = 0

    def add(self, rows: list[Row]) -> None:
        seen = max(0, self._safe.taken - self._parsed)  # by an earlier run
        self._parsed += len(rows)
        self.rows += ((self._first_line + place, record) for place, record in rows[seen:])


class Tail:
    """The file at `path`, and before it those that it replaced and that are not yet read to their end."""

    def __init__(self, path: str, options: ReadOptions, bookmark: Bookmark | None) -> None:
        self._path, self._options, self._name = os.path.abspath(path), options, display_name(path)
        self._cursors: list[Cursor] = []
        self._header: str | None = None
        self._complaint = ""
        self._lock = threading.Lock()  # A task that is cancelled may leave a poll running in its thread.
        self._closed = False
        self._next_scan = 0.0
        self._starting = True  # Until it has first caught up, a fault is the user's wrong call.
        self._finished = deque(bookmark.finished if bookmark else (), _REMEMBERED)
        self._modified_ns = bookmark.modified_ns if bookmark else 0
        if bookmark is None:
            for fd in _open_each(self._rotated()):
                self._finished.append(digest(_head(fd)))
                self._modified_ns = max(self._modified_ns, os.fstat(fd).st_mtime_ns)
        for mark in bookmark.files if bookmark else ():
            self._resume(mark)

    @property
    def bookmark(self) -> Bookmark:
        with self._lock:
            marks = [cursor.mark for cursor in self._cursors]
            return Bookmark(marks, list(self._finished), self._modified_ns)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._cursors:
                os.close(self._cursors.pop().fd)

    def poll(self) -> Cursor | None:
        """Read a little more. Take all the rows of the cursor that this returns; None means idle."""
        with self._lock:
            return None if self._closed else self._poll()

    def _poll(self) -> Cursor | None:
        self._forget_finished()
        try:
            # Truncation comes first, or the copy of a file that is partly read would pass for a new one.
            for cursor in self._cursors:
                if not cursor.is_in(cursor.fd):
                    self._after_truncation(cursor)
                    return cursor
            self._notice_new_file()
            for cursor in self._cursors:
                cursor.sample_head()
            for cursor in self._cursors:
                if self._advance(cursor):
                    return cursor
        except OSError as error:
            self._complain(f"{self._name}: cannot be read: {error.strerror}")
        self._starting = False
        return None

    def _advance(self, cursor: Cursor) -> bool:
        try:
            reads = 0
            while reads < _MAX_READS and not cursor.rows and cursor.read():
                reads += 1
            if reads or cursor.rows:
                return True
            if not self._is_finished(cursor):
                return False
            self._finish(cursor, [] if cursor.unusable else cursor.parser.close())
        except UsageError as error:
            cursor.unusable = True
            self._complain(f"{self._name}: {error}")
        return True

    def _complain(self, text: str) -> None:
        if self._starting:
            raise UsageError(text)
        if text != self._complaint:
            self._complaint = text
            logger.error("%s", text)

    def _notice_new_file(self) -> None:
        if self._cursors and self._cursors[-1].inode == _inode(self._path):
            newest = self._cursors[-1]
            # With nothing read, there is nothing by which to notice that it was filled, copied and emptied.
            if not newest.samples[0] and (_head(newest.fd) or time.monotonic() >= self._next_scan):
                self._adopt_missed(newest.fd)
                self._cursors.sort(key=lambda cursor: cursor is newest)
            return
        try:
            fd = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        except FileNotFoundError:
            if self._starting and not self._complaint:
                self._complaint = "absent"
                logger.warning("%s does not exist yet; waiting for it", self._name)
            return
        except OSError as error:  # The older files can still be read.
            self._complain(f"{self._name}: cannot be read: {error.strerror}")
            return
        status = os.fstat(fd)
        known = next((cursor for cursor in self._cursors if cursor.inode == status.st_ino), None)
        if known is not None:  # It was moved back.
            os.close(fd)
            self._cursors.sort(key=lambda cursor: cursor is known)
        elif not stat.S_ISREG(status.st_mode):
            os.close(fd)
            self._complain(f"{self._name}: is not a regular file")
        else:
            self._adopt_missed(fd)
            self._open(fd)
            self._modified_ns = max(self._modified_ns, status.st_mtime_ns)

    def _open(self, fd: int, mark: Mark | None = None) -> Cursor:
        """A new file may lack the header of the one before it."""
        header = next(
            (each.parser.header for each in self._cursors[::-1] if each.parser.header), self._header
        )
        cursor = Cursor(fd, mark or Mark(0, header=header), self._options, self._name)
        self._cursors.append(cursor)
        return cursor

    def _resume(self, mark: Mark) -> None:
        """Find a file again: under any name in the folder, or as the copy that a rotation made."""
        self._header = mark.header or self._header
        if not mark.head_length:  # Its inode alone could by now be any file's.
            return
        folder = os.path.dirname(os.path.realpath(self._path))
        try:
            names = sorted(os.listdir(folder))
        except OSError:
            names = []
        paths = [self._path, *(os.path.join(folder, name) for name in names)]
        same = [path for path in paths if _inode(path) == mark.inode]
        for fd in _open_each([*same, *self._missed()[::-1], self._path]):
            is_open = any(cursor.inode == os.fstat(fd).st_ino for cursor in self._cursors)
            samples = _samples(fd, mark.head_length, mark.offset)
            if not is_open and tuple(map(digest, samples)) == (mark.head, mark.tail):
                self._open(os.dup(fd), mark)
                return
        self._finished.append(mark.head)
        logger.warning("%s was replaced, and what it held beyond line %d is gone", self._name, mark.line)

    def _after_truncation(self, cursor: Cursor) -> None:
        """Read on in the copy, if the rotation left one. The file itself is then opened anew."""
        cursor.last_growth = time.monotonic()
        for fd in _open_each(self._missed()[::-1]):
            if cursor.is_in(fd):
                os.dup2(fd, cursor.fd, inheritable=False)
                cursor.inode = os.fstat(fd).st_ino
                return
        rows = [] if cursor.unusable else cursor.parser.settle()
        self._finish(cursor, [*rows, (cursor.parser.line + 1, CUT_OFF)] if cursor.parser.holding else rows)

    def _is_finished(self, cursor: Cursor) -> bool:
        newest = self._cursors[-1]
        if cursor is newest or not newest.offset:
            cursor.last_growth = time.monotonic()
            return False
        return time.monotonic() > cursor.last_growth + GRACE_SECONDS

    def _finish(self, cursor: Cursor, last_rows: list[Row]) -> None:
        cursor.add(last_rows)
        cursor.finished = True

    def _forget_finished(self) -> None:
        for cursor in [cursor for cursor in self._cursors if cursor.finished]:
            self._header = cursor.parser.header or self._header
            self._finished.append(digest(cursor.samples[0]))
            self._cursors.remove(cursor)
            os.close(cursor.fd)

    def _adopt_missed(self, newest: int) -> None:
        """Open the files that were written and rotated away between two looks, but no copy of an open one."""
        self._next_scan = time.monotonic() + RESCAN_SECONDS
        for fd in _open_each(self._missed()):
            head = _head(fd)
            is_copy = _head(newest).startswith(head) or any(
                _head(cursor.fd).startswith(head)
                or (cursor.samples[0] and cursor.is_in(fd) and not cursor.is_in(cursor.fd))
                for cursor in self._cursors
            )
            if not is_copy:
                self._open(os.dup(fd))

    def _missed(self) -> list[str]:
        """The rotated files that are neither open nor done with, oldest first."""
        inodes = {cursor.inode for cursor in self._cursors}
        missed = []
        for path in self._rotated():
            for fd in _open_each([path]):
                status = os.fstat(fd)
                is_new = status.st_mtime_ns >= self._modified_ns and status.st_ino not in inodes
                if is_new and status.st_size and digest(_head(fd)) not in self._finished:
                    missed.append(path)
        return missed

    def _rotated(self) -> list[str]:
        """Files beside the log with a number or a date after its name, oldest first."""
        folder, name = os.path.split(self._path)
        pattern = re.compile(re.escape(name) + r"[._-]([0-9][0-9T_.:-]*)")
        found = []
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in entries:
                if match := pattern.fullmatch(entry.name):
                    age = int(match[1]) if match[1].isdigit() and len(match[1]) < 6 else 0
                    with suppress(OSError):
                        found.append((entry.stat().st_mtime_ns, -age, entry.path))
        return [path for *_, path in sorted(found)]
