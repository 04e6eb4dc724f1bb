"""`serve --follow`: a growing file, a named pipe or standard input as a source of live requests."""

import logging
import os
import select
from collections import deque
from contextlib import ExitStack, closing
from pathlib import Path

import anyio
import anyio.to_thread

from ...model import UsageError
from ...pipeline.pipeline import Pipeline
from ...wire.records import Row
from ..compression import CHUNK_BYTES
from ..file import display_name
from ..options import ReadOptions
from ..parser import Parser
from .bookmark import Bookmark, Store, default_path
from .tail import Tail

logger = logging.getLogger("duecache")

POLL_SECONDS = 0.05
SAVE_SECONDS = 1.0
_BATCH = 256  # Records taken before other sources get a turn.


async def follow(pipeline: Pipeline, path: str, options: ReadOptions, state: Path | None = None) -> None:
    """Send the file's records to `pipeline` until cancelled, or for `-` until standard input ends.

    The place reached is kept in `state`, by default in the user's state folder. Raises UsageError if the
    file or the state is unusable at the start, or at the first bad record if the options are strict.
    """
    feeder = _Feeder(pipeline, display_name(path), options.strict)
    if path == "-":
        await _follow_stream(0, feeder, options)
    elif Path(path).is_fifo():
        try:
            fd = os.open(path, os.O_RDWR)  # As a writer too, so that the others may come and go.
        except OSError as error:
            raise UsageError(f"{feeder.name}: cannot be opened: {error.strerror}") from None
        try:
            await _follow_stream(fd, feeder, options)
        finally:
            os.close(fd)
    elif not os.path.isdir(os.path.dirname(path) or "."):
        raise UsageError(f"{feeder.name}: its folder does not exist")
    else:
        await _follow_file(path, feeder, options, state)


class _Feeder:
    def __init__(self, pipeline: Pipeline, name: str, strict: bool) -> None:
        self.name, self._pipeline, self._strict = name, pipeline, strict
        self.taken = 0
        self._fault = self._description = ""
        self._sender = pipeline.sender(name, self._hear)

    def _hear(self, answer: dict[str, object]) -> None:
        if answer["op"] == "error" and "key" not in answer:  # A failed load is not the record's fault.
            self._fault = str(answer["reason"])

    async def feed(self, rows: deque[Row], parser: Parser) -> None:
        """Take rows from the left. If this is cancelled, exactly those that remain were not sent."""
        pipeline, unit = self._pipeline, parser.unit
        if not self._description and parser.findings.kinds:
            self._description = parser.findings.description
            logger.info("%s: %s", self.name, self._description)
        while True:
            await pipeline.keep_pace()
            if pipeline.stopping:  # They would be refused, and must be left for the next run.
                await anyio.sleep_forever()
            for _ in range(min(len(rows), _BATCH)):
                place, record = rows.popleft()
                if record is not None:
                    self._sender.place = f"{unit} {place}"
                    self._sender.take(record)
                    self.taken += 1
                if self._strict and self._fault:
                    raise UsageError(f"{self.name}, {self._fault}")
            if not rows:
                return


async def _follow_stream(fd: int, feeder: _Feeder, options: ReadOptions) -> None:
    parser = Parser(options, lambda text: logger.warning("%s: %s", feeder.name, text), live=True)
    # Unlike the event loop, poll takes a regular file too, which is always ready.
    poller = select.poll()
    poller.register(fd, select.POLLIN)
    data = None
    while data != b"":
        if not poller.poll(0):
            with anyio.move_on_after(POLL_SECONDS if parser.holding and data else None):
                await anyio.wait_readable(fd)
        try:
            data = os.read(fd, CHUNK_BYTES) if poller.poll(0) else None
            rows = parser.settle() if data is None else parser.feed(data) if data else parser.close()
        except UsageError as error:
            raise UsageError(f"{feeder.name}: {error}") from None
        except OSError as error:
            raise UsageError(f"{feeder.name}: cannot be read: {error.strerror}") from None
        await feeder.feed(deque(rows), parser)
    if not feeder.taken:
        logger.warning("%s ended without a record", feeder.name)


async def _follow_file(path: str, feeder: _Feeder, options: ReadOptions, state: Path | None) -> None:
    with ExitStack() as stack:
        keeper = stack.enter_context(closing(_Keeper(state, path)))
        tail = stack.enter_context(closing(Tail(path, options, keeper.loaded)))
        stack.callback(lambda: keeper.save(tail.bookmark))
        next_save = 0.0
        while True:
            cursor = await anyio.to_thread.run_sync(tail.poll)
            if cursor is None:
                await anyio.sleep(POLL_SECONDS)
            else:
                await feeder.feed(cursor.rows, cursor.parser)
            if anyio.current_time() >= next_save:
                next_save = anyio.current_time() + SAVE_SECONDS
                await anyio.to_thread.run_sync(keeper.save, tail.bookmark)


class _Keeper:
    """Keeps the place. A full disk, or a user without a home, costs the next restart and not this run."""

    def __init__(self, state: Path | None, followed: str) -> None:
        self.loaded: Bookmark | None = None
        self._store: Store | None = None
        self._path = state or default_path(followed)
        self._failing = False
        try:
            self._store = Store(self._path)
            self.loaded = self._store.load()
        except (OSError, UsageError) as error:
            self.close()
            if isinstance(error, UsageError):
                raise
            if state is not None:
                raise UsageError(f"--follow-state {state}: {error.strerror}") from None
            self._warn(error)

    def save(self, bookmark: Bookmark) -> None:
        try:
            if self._store is not None:
                self._store.save(bookmark)
                self._failing = False
        except OSError as error:
            self._warn(error)

    def close(self) -> None:
        if self._store is not None:
            self._store.close()
            self._store = None

    def _warn(self, error: OSError) -> None:
        if not self._failing:
            self._failing = True
            logger.warning(
                "cannot keep the place in %s (%s), so a restart will read records again; see --follow-state",
                self._path,
                error.strerror,
            )
