"""The place reached in a followed file, kept on disk between runs. docs/formats.md gives the format."""

import fcntl
import hashlib
import os
import threading
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import orjson

from ...model import UsageError
from ..options import ReadOptions

VERSION = 1
SAMPLE_BYTES = 256
_LEARNED = frozenset(("format", "encoding", "decimal", "date_order"))


def digest(data: bytes) -> str:
    """Recognises a sample of a file without keeping it, as a log may hold signatures."""
    return f"{len(data)}:{hashlib.sha256(data).hexdigest()[:32]}"


@dataclass(frozen=True)
class Mark:
    """A place in one file: `taken` records beyond `offset`, which is between two records."""

    inode: int
    offset: int = 0
    line: int = 0
    taken: int = 0
    head: str = digest(b"")  # of the file's first bytes
    tail: str = digest(b"")  # of the bytes just before the offset
    header: str | None = None
    options: dict[str, str] = field(default_factory=dict)

    @property
    def head_length(self) -> int:
        return int(self.head.partition(":")[0])


@dataclass(frozen=True)
class Bookmark:
    files: list[Mark] = field(default_factory=list)  # still being read, oldest first
    finished: list[str] = field(default_factory=list)  # the heads of rotated files that are done with
    modified_ns: int = 0  # A rotated file that is older than this was not missed.


def default_path(followed: str) -> Path:
    real = Path(os.path.abspath(followed))
    name = f"{real.name[:40]}-{hashlib.sha256(os.fsencode(real)).hexdigest()[:16]}.json"
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0], "follow", name)
    base = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(base, "duecache", "follow", name)


class Store:
    """The state file, which one server at a time may use. Raises OSError, and UsageError."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._saved: Bookmark | None = None
        self._writing = threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(f"{path}.lock", os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise UsageError(
                f"another server is using {path}; give this one its own --follow-state"
            ) from None

    def load(self) -> Bookmark | None:
        try:
            with open(self.path, "rb") as file:
                text = file.read(1 << 24)
        except FileNotFoundError:
            return None
        if not text:
            return None
        try:
            state = orjson.loads(text)
            version = state["version"]
            if version == VERSION:
                files = [_mark(entry) for entry in state["files"]]
                return Bookmark(files, [str(head) for head in state["finished"]], int(state["modified_ns"]))
        except (ValueError, TypeError, LookupError):
            raise UsageError(
                f"{self.path} is not a state file of --follow; move it away to start anew"
            ) from None
        raise UsageError(f"{self.path} has format version {version}, and this release reads {VERSION}")

    def save(self, bookmark: Bookmark) -> None:
        with self._writing:
            if bookmark != self._saved:
                self._write(bookmark)

    def _write(self, bookmark: Bookmark) -> None:
        draft = f"{self.path}.new"
        with open(draft, "wb") as file:
            file.write(
                orjson.dumps({"version": VERSION, **asdict(bookmark)}, option=orjson.OPT_APPEND_NEWLINE)
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, self.path)
        self._saved = bookmark

    def close(self) -> None:
        os.close(self._lock)


def _mark(entry: dict[str, Any]) -> Mark:
    mark = Mark(**{each.name: entry[each.name] for each in fields(Mark)})
    counts = mark.inode, mark.offset, mark.line, mark.taken
    if not all(type(count) is int and count >= 0 for count in counts) or mark.offset >= 2**63:
        raise ValueError("not a count")
    if (
        not isinstance(mark.head, str)
        or not min(mark.offset, SAMPLE_BYTES) <= mark.head_length <= SAMPLE_BYTES
    ):
        raise ValueError("not a sample")
    if not isinstance(mark.header, str | None) or not set(mark.options) <= _LEARNED:
        raise ValueError("not a layout")
    ReadOptions(**entry["options"])
    return mark
