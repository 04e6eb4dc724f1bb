"""Tells the pipeline what nginx has done, from its log and from its directory.

By the time a line arrives nginx has fetched, stored and answered, so the only question is whether the file
stays. Each request therefore has its weight as its penalty: to drop it is to remove the file, and costs the
same one fetch. The directory is the truth and the log only the quicker witness, so lines may be lost.

Files are read and removed on the event loop. No viewer waits for that, and the index needs no lock.
"""

import logging
import os
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

import anyio
import anyio.lowlevel

from ...stream.model import Request, UsageError
from ...stream.pipeline.books import Log
from ...stream.pipeline.pipeline import Pipeline
from ...stream.pipeline.settings import Settings
from ...stream.pipeline.steering import Steering
from ...stream.pipeline.tasks import task_group
from ..recent import Recent
from .adapter import NginxAdapter, PaperAdapter, stored
from .diagnosis import Diagnosis, no_permission
from .directory import Copy, Directory
from .feed import Feed, Line, Repeats, open_feed
from .keys import Habits, Key, Places
from .options import Options
from .read_ahead import ReadAhead

logger = logging.getLogger("duecache")

_FROM_THE_CACHE = ("HIT", "STALE", "UPDATING")
_TIME_FOR_A_LINE = 0.5  # A younger file is left to its line, which knows more.
_PAUSE, _PAUSE_IF_READING_AHEAD = 0.05, 0.02
_SHORTEST_REST = 0.5
_REST_PER_WORK, _REST_PER_WORK_IF_STILL = 50, 400  # which bound the share of a core that sweeps take
_LONGEST_STINT = 0.02


class Steerer:
    def __init__(self, settings: Settings, options: Options, log: Log | None = None) -> None:
        self.options = options
        self.directory, self.habits = Directory(options.cache_dir), Habits()
        self.nginx = NginxAdapter(self.directory, self.habits, options.nginx_url)
        adapter = PaperAdapter(self.directory) if options.observe else self.nginx
        self.pipeline = Pipeline(settings, adapter, log=log)
        self._figures = self.pipeline.counters.steering = Steering(observing=options.observe)
        self._places, self._diagnosis = Places(options.series_pattern), Diagnosis(options)
        self._swept: Recent[bool] = Recent()  # files that the policy was told of before their lines came
        self._changes_at_sweep = 0
        self._lag = 0.0  # how old the lines are that are being read
        self._ahead: ReadAhead | None = None
        if options.read_ahead and not options.observe:
            self._ahead = ReadAhead(
                self.pipeline, self.directory, self.habits, self._places, self._figures, options.read_ahead
            )
            self.nginx.on_load = self._ahead.loaded

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Take over what the directory holds, run the pipeline, and follow nginx until the block ends."""
        self._check_directory()
        with open_feed(self.options.feed, _PAUSE if self._ahead is None else _PAUSE_IF_READING_AHEAD) as feed:
            for _ in self.directory.sweep():
                await anyio.lowlevel.checkpoint()
            if isinstance(self.directory.trouble, PermissionError):
                raise UsageError(no_permission(self.directory.root, self.directory.trouble.strerror))
            async with self.pipeline, task_group() as tasks:
                tasks.start_soon(self._follow_log, feed)
                tasks.start_soon(self._follow_directory)
                try:
                    yield
                finally:
                    if self._ahead is not None:
                        self._ahead.close()
                    tasks.cancel_scope.cancel()

    def catch_up(self) -> None:
        """Learn of every file that is there now, however young."""
        for changes in self.directory.sweep():
            self._take_changes(changes)

    def _check_directory(self) -> None:
        root = self.directory.root
        if not os.path.exists(root):
            logger.warning("%s does not exist; waiting for nginx to make it, if it is the cache", root)
        elif not root.is_dir():
            raise UsageError(f"--cache-dir must be nginx's proxy_cache_path, and {root} is no directory")
        elif not (self.options.observe or os.access(root, os.W_OK)):
            raise UsageError(no_permission(root, "it cannot be written to"))

    async def _follow_log(self, feed: Feed) -> None:
        repeats, figures = Repeats(), self._figures
        while True:
            datagrams = await feed.receive()
            news = repeats.sift(datagrams)
            figures.requests["hit"] += len(datagrams) - len(news)
            for datagram in news:
                try:
                    line = Line.parse(datagram)
                except ValueError:
                    figures.bad_lines += 1
                    self._diagnosis.note("bad line", datagram.decode("latin-1").split(": ", 1)[-1])
                else:
                    self._lag = max(time.time() - line.ended, 0.0)
                    self._take_line(line)
                    if self.options.observe:  # What a line displaced must go before the next is judged.
                        await self._evictions()
            if not feed.behind:
                self._lag = 0.0

    async def _evictions(self) -> None:
        pipeline = self.pipeline
        while pipeline.counters.resident_bytes > pipeline.budget.limit and not pipeline.stopping:
            await anyio.lowlevel.checkpoint()

    def _take_line(self, line: Line) -> None:
        key, figures, hit = line.key, self._figures, line.result in _FROM_THE_CACHE
        name, copy = key.name, None
        if key.text and line.result:
            copy = (self.directory.copies.get(name) if hit else None) or self.directory.look(key)
            self.habits.learn(key, line.uri, line.host)
        swept = line.result == "MISS" and self._swept.get(name) is not None
        if swept:
            self._swept.forget(name)
        self._note(line, copy is not None or swept, hit)
        figures.origin_bytes += 0 if hit else line.fetched
        if self.options.observe:
            figures.would_fetch_bytes += self._would_fetch(line, copy, hit)
        if line.own:
            if copy is not None:
                self._tell(copy, asked=False)
            return
        figures.requests["hit" if hit else "miss" if copy or swept else "pass"] += 1
        if copy is not None:
            announced = self._ahead is not None and self._ahead.announced(key)
            self._tell(copy, asked=not (swept or announced))
            if self._ahead is not None:
                self._ahead.seen(line, copy.latest)

    def _note(self, line: Line, has_file: bool, hit: bool) -> None:
        note = self._diagnosis.note
        note("line")
        if has_file:
            note("matched")
            if not hit:
                note("logged file")
        elif line.result and not line.key.text:
            note("keyless")
        elif line.succeeded and line.result != "BYPASS":
            note("unmatched", line.key.text)

    def _would_fetch(self, line: Line, copy: Copy | None, hit: bool) -> int:
        """Where the log leaves it open, as with another variant, steering is not given the benefit."""
        if copy is None:
            return 0 if hit else line.fetched
        if not self.pipeline.holds(line.key.name):
            return copy.latest.body
        return 0 if hit or (line.result == "MISS" and len(copy.files) == 1) else line.fetched

    def _tell(self, copy: Copy, *, asked: bool) -> None:
        request, file, size = None, copy.latest, copy.size
        if asked:
            series, index = self._places.of(file.key, file.total)
            request = Request(file.key.name, size=size, weight=size, penalty=size, series=series, index=index)
        self.pipeline.found_nowait(stored(copy), request)

    async def _follow_directory(self) -> None:
        directory, work = self.directory, 0.0
        while True:
            await self._rest(work)
            self._changes_at_sweep = directory.changes
            work, pause_at = -time.thread_time(), time.monotonic() + _LONGEST_STINT
            for changes in directory.sweep(_TIME_FOR_A_LINE + self._lag):
                self._take_changes(changes)
                if time.monotonic() > pause_at:
                    work += time.thread_time()
                    await anyio.lowlevel.checkpoint()
                    work, pause_at = work - time.thread_time(), time.monotonic() + _LONGEST_STINT
            work += time.thread_time()

    async def _rest(self, work: float) -> None:
        """Wait for the next sweep, which is later if the directory seems to stand still. Report meanwhile."""
        directory, since = self.directory, time.monotonic()
        while True:
            self._figures.directory_bytes = directory.size
            self._figures.problem = self._diagnosis.problem(directory.trouble)
            directory.trouble = None
            await anyio.sleep(_SHORTEST_REST)
            factor = (
                _REST_PER_WORK if directory.changes != self._changes_at_sweep else _REST_PER_WORK_IF_STILL
            )
            if time.monotonic() - since >= min(factor * work, self.pipeline.settings.rescan):
                return

    def _take_changes(self, changes: Iterable[tuple[Key, bool]]) -> None:
        """A new file stands for a miss whose line is lost, or will not come until its viewer has it all."""
        for key, came in changes:
            if came:
                self._figures.unlogged_files += 1
                self._diagnosis.note("unlogged file", key.text)
                if self.habits.known(key.url) is None:
                    self.habits.learn(key, key.path, "")
            if self.options.observe:
                continue
            if came:
                self._swept.put(key.name, True)
            else:
                self._diagnosis.note("lost file")
            if copy := self.directory.copies.get(key.name):
                self._tell(copy, asked=came)
            else:
                self.pipeline.lost_nowait(key.name)
