"""Works out from the log what each viewer will want next, and when. `Hints` loads it and keeps it.

The log does not say who asked. A request for a key that some viewer was expected at is taken to be that
viewer's, and any other to be a new viewer's.
"""

import asyncio
import time
from collections import deque
from dataclasses import dataclass, field
from math import ceil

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
# But if it goes on so, and says that it is a player, what it will ask for in the next moments is loaded too,
# apart from what it will reach before a load could end. Most viewers who leave early have left by then.
_STEPS_BEFORE_A_RUN, _RUN_SECONDS, _LONGEST_RUN = 3, 0.5, 12
_REACTION = 0.04  # from a line until our request reaches nginx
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
    in_turn: bool = True
    """If not, it has no place in a series: the policy would take the jump for a new viewer's."""


@dataclass(slots=True, eq=False)
class _Viewer:
    line: Line
    file: File
    index: int | None = None
    source: str = ""
    keep: float = 0.0
    hurried: int = 0
    """Steps in a row that it took with no rest."""
    reach: int = 0
    """How many segments ahead of it are wanted."""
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

    @property
    def _head_start(self) -> float:
        return min(_HEAD_START, self._pace / 4)

    def announced(self, key: Key) -> bool:
        """Whether the policy has been told of this request already."""
        viewer = next(iter(self._expected.get(key.name, ())), None)
        return bool(viewer and viewer.wants[key.name].in_turn and self._hints.announced(key.name, viewer))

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
            self._move(viewer or _Viewer(line, file), line, file, cmcd, wanted, key.site + key.path)
        elif key.start == 0:
            source = name or key.site + key.path.rpartition("/")[0]
            series = self._learn(viewer, source, index)
            known, viewer = viewer is not None, viewer or _Viewer(line, file)
            beaten = self._set_reach(viewer, line, cmcd)
            wanted = self._next_segments(line, cmcd, series.step, viewer.reach)
            if known:
                series.surprises = 0
            elif wanted and wanted[0][0].name not in self._expected:
                series.surprises += 1
            viewer.index = index
            self._move(viewer, line, file, cmcd, wanted, source)
            if beaten is not None:
                self._offer(viewer, [key.name for key, _ in wanted[beaten:]], in_turn=False)

    def loaded(self, copy: Copy) -> None:
        """The first slice of a segment says how many more there are."""
        for viewer in self._expected.get(copy.latest.key.name, ()):
            self._loop.call_soon(self._offer_rest, viewer, copy.latest)

    def close(self) -> None:
        self._closed = True
        self._hints.close()

    def _learn(self, viewer: _Viewer | None, source: str, index: int | None) -> _Series:
        series = self._series.get(source) or _Series()
        self._series.put(source, series)
        if index is not None:
            if viewer is None:
                series.surprised(index)
            elif viewer.index is not None and viewer.index < index:
                series.step, series.proven = min(index - viewer.index, series.step), True
            series.indexes.append(index)
        return series

    def _set_reach(self, viewer: _Viewer, line: Line, cmcd: Cmcd) -> int | None:
        """If the viewer is on a run, returns how many segments it will get to before any load of ours."""
        viewer.reach = max(self._depth, viewer.reach - 1)
        at_once = viewer.line is not line and line.began - viewer.line.ended < self._head_start
        viewer.hurried = viewer.hurried + 1 if at_once else 0
        if viewer.hurried < _STEPS_BEFORE_A_RUN or cmcd.within is None or line.result == "HIT":
            return None
        gap = max(line.ended - viewer.line.ended, 0.001)
        viewer.reach = max(viewer.reach, self._depth + min(ceil(_RUN_SECONDS / gap), _LONGEST_RUN))
        return 1 + round(_REACTION / gap)

    def _next_segments(self, line: Line, cmcd: Cmcd, step: int, count: int) -> list[tuple[Key, str]]:
        path, mark, query = line.uri.partition("?")
        # A hint often lacks the signature that the player will add to it.
        hinted = (without_cmcd(uri) for hint in cmcd.hints if (uri := hint.resolve(path)))
        uris = [uri if "?" in uri else uri + mark + query for uri in hinted][:count]
        while len(uris) < count:
            path, mark, query = (uris[-1] if uris else line.uri).partition("?")
            if (following := self._places.rule.shifted(path, step)) is None:
                break
            uris.append(following + mark + query)
        habit = self._habits.guess(line.uri)
        return [(habit.key(uri), uri) for uri in uris if uri != line.uri]

    def _move(
        self,
        viewer: _Viewer,
        line: Line,
        file: File,
        cmcd: Cmcd,
        wanted: list[tuple[Key, str]],
        source: str,
    ) -> None:
        """The next request is expected after as long a rest as the last, and is loaded in half that time."""
        rest = gap = 0.0
        if viewer.line is not line:
            gap = min(max(line.ended - viewer.line.ended, 0.0), _LONGEST_PATIENCE)
            self._pace += (gap - self._pace) / 64
            gap = min(gap, self._pace)
            rest = min(max(line.began - viewer.line.ended, 0.0), gap)
        if cmcd.within is not None:
            rest = 0.0 if cmcd.urgent else min(rest, cmcd.within)
        viewer.line, viewer.file, viewer.source = line, file, source
        viewer.keep = max(_PATIENCE * self._pace, (cmcd.within or 0) + self._pace) + len(wanted) * self._pace
        segments = {key.url for key, _ in wanted} - {line.key.url}
        names = {key.name for key, _ in wanted}
        for name, want in list(viewer.wants.items()):
            if name not in names and want.key.url not in segments:
                self._stop_expecting(name, viewer)
        for ahead, (key, uri) in enumerate(wanted):
            self._expect(viewer, _Want(key, uri, max((rest + ahead * gap) / 2 - self._head_start, 0.0)))
        if viewer.timer is not None:
            viewer.timer.cancel()
        viewer.timer = self._loop.call_later(self._head_start, self._begin_wait, viewer)

    def _begin_wait(self, viewer: _Viewer) -> None:
        self._offer(viewer)
        viewer.timer = self._loop.call_later(min(2 * viewer.keep + 2, _LONGEST_PATIENCE), self._lapse, viewer)

    def _offer(self, viewer: _Viewer, only: list[str] | None = None, *, in_turn: bool = True) -> None:
        line, file, series = viewer.line, viewer.file, self._series.get(viewer.source)
        if self._closed or (series is not None and series.surprises > _MOST_SURPRISES):
            return
        for name in list(viewer.wants) if only is None else only:
            if (want := viewer.wants.get(name)) is None or want.offered:
                continue
            want.offered, want.in_turn, copy = True, in_turn, self._directory.copies.get(name)
            self._hints.take(
                name,
                viewer,
                target=target(want.uri, line.host, line.origin, line.encodings),
                size=copy.size if copy else file.size,
                place=self._places.of(want.key, file.total) if in_turn else (None, None),
                keep=viewer.keep,
                slack=want.slack,
                source=viewer.source,
            )
            if copy is not None:
                self._offer_rest(viewer, copy.latest)

    def _offer_rest(self, viewer: _Viewer, first: File) -> None:
        key, want = first.key, viewer.wants.get(first.key.name)
        rest = key.later_slices(first.total) if key.start == 0 else []
        if want and rest and self._places.of_segment(key, first.total)[0]:
            for later in rest:
                self._expect(viewer, _Want(later, want.uri, 0.0))
            self._offer(viewer, [later.name for later in rest], in_turn=want.in_turn)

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
