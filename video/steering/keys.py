"""nginx's cache keys: how one is read, and which one a URL will have.

The operator chooses the key. It is taken to be a site, a URL and a slice, of which the first and the last
may be missing. Keys and URLs are bytes to nginx, and are kept here as Latin-1 text.
"""

import re
from dataclasses import dataclass
from hashlib import md5
from posixpath import splitext
from string import punctuation
from urllib.parse import quote, unquote

from ...stream.logs.dialects.http import MOST_SLICES_IN_A_SEGMENT
from ...stream.model import MAX_KEY_BYTES
from ...stream.wire.cmcd import split_query
from ..recent import Recent
from ..series import SeriesRule

MANIFESTS = (".m3u8", ".m3u", ".mpd")

_SITE = re.compile(r"(?:[a-z]+://)?[^/]*")
_RANGE = re.compile(r"([0-9]{1,18})-([0-9]{1,18})")
_SECONDS_A_HABIT_LASTS = 3600.0

Place = tuple[str | None, int | None]


@dataclass(frozen=True, slots=True)
class Key:
    text: str
    site: str
    url: str
    start: int = 0
    length: int = 0
    """Of a slice, or 0 if the object is stored whole."""

    @classmethod
    def parse(cls, text: str) -> "Key":
        rest, mark, numbers = text.rpartition("bytes=")
        match = _RANGE.fullmatch(numbers) if mark else None
        start, length = (int(match[1]), int(match[2]) - int(match[1]) + 1) if match else (0, 0)
        if length <= 0:
            rest, start, length = text, 0, 0
        site = match[0] if (match := _SITE.match(rest)) else ""
        return cls(text, site, rest[len(site) :], start, length)

    @classmethod
    def of(cls, site: str, url: str, start: int, length: int) -> "Key":
        """The key of the slice that holds the byte `start`."""
        if not length:
            return cls(site + url, site, url)
        start -= start % length
        return cls(f"{site}{url}bytes={start}-{start + length - 1}", site, url, start, length)

    @property
    def digest(self) -> str:
        """The name of its file."""
        return md5(self.text.encode("latin-1"), usedforsecurity=False).hexdigest()

    @property
    def name(self) -> str:
        """Its key in the pipeline, which takes none that is empty or very long."""
        text, most = self.text, MAX_KEY_BYTES // 2
        return text if 0 < len(text) <= most else f"{text[: most // 2]}#{self.digest}"

    @property
    def path(self) -> str:
        return self.url.partition("?")[0]

    def at(self, start: int) -> "Key":
        return Key.of(self.site, self.url, start, self.length)

    def later_slices(self, total: int) -> list["Key"]:
        """Those that follow this one in an object of `total` bytes."""
        starts = range(self.start + self.length, total, self.length) if self.length else ()
        return [self.at(start) for start in starts]


def without_cmcd(uri: str) -> str:
    path, _, query = uri.partition("?")
    rest = split_query(query)[0]
    return uri if rest == query else f"{path}?{rest}" if rest else path


def escaped(text: str) -> str:
    """Latin-1 text as it can stand in a request line. Escapes that it has are kept."""
    return quote(text, punctuation, encoding="latin-1")


@dataclass(frozen=True, slots=True)
class Habit:
    """How nginx made the key of a request, and so how it will make that of a similar one."""

    site: str = ""
    length: int = 0
    host: str = ""
    decodes: bool = False
    keeps_query: bool = True

    def url(self, uri: str) -> str:
        path, mark, query = uri.partition("?")
        return (unquote(path, "latin-1") if self.decodes else path) + (mark + query) * self.keeps_query

    def key(self, uri: str, start: int = 0) -> Key:
        return Key.of(self.site, self.url(uri), start, self.length)


class Habits:
    """The latest habit for each kind of file, since manifests and media seldom share a location."""

    def __init__(self) -> None:
        self._latest = Habit()
        self._by_kind: Recent[Habit] = Recent(_SECONDS_A_HABIT_LASTS)

    def learn(self, key: Key, uri: str, host: str) -> None:
        """What this request cannot show, such as the fate of a query that it lacks, stays as it was."""
        path, _, query = uri.partition("?")
        old = self.guess(uri)
        decodes = key.path != path if "%" in path else old.decodes
        keeps_query = "?" in key.url if query else old.keeps_query
        self._latest = Habit(key.site, key.length, host or old.host, decodes, keeps_query)
        self._by_kind.put(_kind(uri), self._latest)

    def known(self, uri: str) -> Habit | None:
        return self._by_kind.get(_kind(uri))

    def guess(self, uri: str) -> Habit:
        return self.known(uri) or self._latest


def _kind(uri: str) -> str:
    return splitext(uri.partition("?")[0])[1][:16]


class Places:
    """Where a key stands in a series: as a segment among segments, or as a slice of one long file."""

    def __init__(self, pattern: str | None) -> None:
        self.rule = SeriesRule(pattern)

    def of_segment(self, key: Key, total: int) -> Place:
        """Each slice of a segment has a series of its own, so that a viewer takes one step in each."""
        path = key.path
        if total > MOST_SLICES_IN_A_SEGMENT * key.length > 0 or path.endswith(MANIFESTS):
            return None, None
        series, index = self.rule.place(path)
        return series and f"{key.start} {key.site}/{series}"[:MAX_KEY_BYTES], index

    def of(self, key: Key, total: int) -> Place:
        place = self.of_segment(key, total)
        if place[0] is None and total > key.length > 0:
            return (key.site + key.path)[:MAX_KEY_BYTES], key.start // key.length
        return place
