"""Works out from the log what each viewer will want next, and when. `Hints` loads it and keeps it.

The log does not say who asked. A request for a key that some viewer was expected at is taken to be that
viewer's, and any other to be a new viewer's.
"""

import asyncio
import time
from collections import deque
from dataclasses import dataclass, field

from ...stream.pipeline.pipeline import Pipeline
from ...stream.pipeline.steering import Steering
from ...stream.wire.cmcd import Cmcd, from_request
from ..hints import Hints
from ..recent import Recent
from .adapter import REPEATED_HEADERS, target
from .directory import Copy, Directory, File
from .feed import Line
from .keys import MANIFESTS, Habits, Key, Places, without_cmcd

# A player that is filling its buffer asks again at once. It is left to fetch for itself, because if our load
# were just ahead of it, nginx's cache lock would hold it for half a second.
_HEAD_START = 0.1
_FIRST_PACE = 6.0  # seconds between a viewer's requests, until some have been timed
_PATIENCE = 4  # paces of silence, after which a viewer has left
_LONGEST_PATIENCE = 120.0
_OLD_NEWS = 2.0  # By the time that such a line is read, its viewer has moved on.
_MOST_SURPRISES = 8
_MOST_EXPECTED = 65_536


@dataclass(slots=True)
class _Series:
    step: int = 1
    proven: bool = False
    """Whether a viewer has been seen to take that step."""
    rival: int = 0
    surprises: int = 0
    """Requests in a row that nobody expected. After too many, guesses are only watched, and not loaded."""
    indexes: deque[int] = field(default_factory=lambda: deque(maxlen=16))

    def surprised(self, index: int) -> None:
        """It may be a new viewer or a seek, or else the indexes step by another amount, as times do."""
        gap = min((index - earlier for earlier in self.indexes if earlier < index), default=0)
        if gap and (gap in (1, self.rival) or not self.proven):
            self.step = gap
        self.rival = gap


@dataclass(slots=True)
class _Want:
    key: Key
    uri: str
    slack: float
    offered: bool = False


@dataclass(slots=True, eq=False)
class _Viewer:
    line: Line
    file: File
    index: int | None = None
    source: str = ""
    keep: float = 0.0
    wants: dict[str, _Want] = field(default_factory=dict)
    timer: asyncio.TimerHandle | None = None


class ReadAhead:
    def __init__(
        self,
        pipeline: Pipeline,
        directory: Directory,
        habits: Habits,
        places: Places,
        figures: Steering,
        depth: int,
    ) -> None:
        self._directory, self._habits, self._places, self._depth = directory, habits, places, depth
        self._hints = Hints(pipeline, figures.read_ahead)
        self._expected: dict[str, dict[_Viewer, None]] = {}  # by a key's name, the longest awaited first
        self._series: Recent[_Series] = Recent(600)
        self._overtaken: Recent[bool] = Recent(600)  # first slices, whose lines will come out of turn
        self._pace = _FIRST_PACE
        self._closed = False
        self._loop = asyncio.get_running_loop()

    def announced(self, key: Key) -> bool:
        """Whether the policy has been told of this request already."""
        viewers = self._expected.get(key.name)
        return bool(viewers and self._hints.announced(key.name, next(iter(viewers))))

    def seen(self, line: Line, file: File) -> None:
        """A viewer has been sent this file."""
        key = line.key
        viewer = next(iter(self._expected.get(key.name, ())), None)
        if viewer is not None:
            self._hints.came(key.name, viewer)
            self._stop_expecting(key.name, viewer)
        cacheable = set(file.vary) <= set(REPEATED_HEADERS) and not key.path.endswith(MANIFESTS)
        overloaded = len(self._expected) >= _MOST_EXPECTED or time.time() - line.ended > _OLD_NEWS
        if overloaded or not (line.succeeded and cacheable):
            return
        cmcd = from_request({"CMCD-Request": line.cmcd}, line.query)[0]
        name, index = self._places.of_segment(key, file.total)
        if index is None and file.total > key.length > 0:
            following = [key.at(key.start + n * key.length) for n in range(1, self._depth + 1)]
            wanted = [(one, line.uri) for one in following if one.start < file.total]
            if key != line.first:
                self._overtaken.put(line.first, True)
            elif self._overtaken.get(key):
                self._overtaken.forget(key)
                return
            # Several ranges of one viewer can lie in one slice.
            if not wanted or (viewer is None and wanted[0][0].name in self._expected):
                return
            self._move(viewer, line, file, cmcd, wanted, key.site + key.path)
        elif key.start == 0:
            source = name or key.site + key.path.rpartition("/")[0]
            wanted = self._next_segments(viewer, line, cmcd, source, index)
            self._move(viewer, line, file, cmcd, wanted, source).index = index

    def loaded(self, copy: Copy) -> None:
        """The first slice of a segment says how many more there are."""
        for viewer in self._expected.get(copy.latest.key.name, ()):
            self._loop.call_soon(self._offer, viewer)

    def close(self) -> None:
        self._closed = True
        self._hints.close()

    def _next_segments(
        self, viewer: _Viewer | None, line: Line, cmcd: Cmcd, source: str, index: int | None
    ) -> list[tuple[Key, str]]:
        series = self._series.get(source) or _Series()
        self._series.put(source, series)
        if index is not None:
            if viewer is None:
                series.surprised(index)
            elif viewer.index is not None and viewer.index < index:
                series.step, series.proven = min(index - viewer.index, series.step), True
            series.indexes.append(index)
        path, mark, query = line.uri.partition("?")
        # A hint often lacks the signature that the player will add to it.
        hinted = (without_cmcd(uri) for hint in cmcd.hints if (uri := hint.resolve(path)))
        uris = [uri if "?" in uri else uri + mark + query for uri in hinted][: self._depth]
        while len(uris) < self._depth:
            path, mark, query = (uris[-1] if uris else line.uri).partition("?")
            if (following := self._places.rule.shifted(path, series.step)) is None:
                break
            uris.append(following + mark + query)
        habit = self._habits.guess(line.uri)
        wanted = [(habit.key(uri), uri) for uri in uris if uri != line.uri]
        if viewer is not None:
            series.surprises = 0
        elif wanted and wanted[0][0].name not in self._expected:
            series.surprises += 1
        return wanted

    def _move(
        self,
        viewer: _Viewer | None,
        line: Line,
        file: File,
        cmcd: Cmcd,
        wanted: list[tuple[Key, str]],
        source: str,
    ) -> _Viewer:
        """The next request is expected after as long a rest as the last, and is loaded in half that time."""
        rest = gap = 0.0
        if viewer is None:
            viewer = _Viewer(line, file)
        else:
            gap = min(max(line.ended - viewer.line.ended, 0.0), _LONGEST_PATIENCE)
            self._pace += (gap - self._pace) / 64
            gap = min(gap, self._pace)
            rest = min(max(line.began - viewer.line.ended, 0.0), gap)
        if cmcd.within is not None:
            rest = 0.0 if cmcd.urgent else min(rest, cmcd.within)
        viewer.line, viewer.file, viewer.source = line, file, source
        viewer.keep = max(_PATIENCE * self._pace, (cmcd.within or 0) + self._pace) + self._depth * gap
        segments = {key.url for key, _ in wanted} - {line.key.url}
        names = {key.name for key, _ in wanted}
        for name, want in list(viewer.wants.items()):
            if name not in names and want.key.url not in segments:
                self._stop_expecting(name, viewer)
        head_start = min(_HEAD_START, self._pace / 4)
        for ahead, (key, uri) in enumerate(wanted):
            self._expect(viewer, _Want(key, uri, max((rest + ahead * gap) / 2 - head_start, 0.0)))
        if viewer.timer is not None:
            viewer.timer.cancel()
        viewer.timer = self._loop.call_later(head_start, self._begin_wait, viewer)
        return viewer

    def _begin_wait(self, viewer: _Viewer) -> None:
        self._offer(viewer)
        viewer.timer = self._loop.call_later(min(2 * viewer.keep + 2, _LONGEST_PATIENCE), self._lapse, viewer)

    def _offer(self, viewer: _Viewer) -> None:
        line, file, series = viewer.line, viewer.file, self._series.get(viewer.source)
        if self._closed or (series is not None and series.surprises > _MOST_SURPRISES):
            return
        for want in list(viewer.wants.values()):
            copy = self._directory.copies.get(want.key.name)
            if copy and want.key.start == 0 and self._places.of_segment(want.key, copy.latest.total)[0]:
                for key in want.key.later_slices(copy.latest.total):
                    self._expect(viewer, _Want(key, want.uri, 0.0))
        for name, want in viewer.wants.items():
            if not want.offered:
                want.offered = True
                self._hints.take(
                    name,
                    viewer,
                    target=target(want.uri, line.host, line.origin, line.encodings),
                    size=copy.size if (copy := self._directory.copies.get(name)) else file.size,
                    place=self._places.of(want.key, file.total),
                    keep=viewer.keep,
                    slack=want.slack,
                    source=viewer.source,
                )

    def _lapse(self, viewer: _Viewer) -> None:
        for name in list(viewer.wants):
            self._stop_expecting(name, viewer)

    def _expect(self, viewer: _Viewer, want: _Want) -> None:
        if (name := want.key.name) == want.key.text:  # Else it is too long to be loaded by its name.
            viewer.wants.setdefault(name, want)
            self._expected.setdefault(name, {})[viewer] = None

    def _stop_expecting(self, name: str, viewer: _Viewer) -> None:
        del viewer.wants[name], self._expected[name][viewer]
        if not self._expected[name]:
            del self._expected[name]
