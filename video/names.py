"""From a URL's path and query to a key, and to its place in a series.

A plain path with no query has the key that a socket client would use for the same object: `show/1.ts`.
Any other has `./`, the path as it was sent, and `?` with the query's SHA-256 if there is one. No origin
loads a key with a dot segment by its name, so the two kinds cannot meet, and no signature reaches a log.
"""

import re
from dataclasses import dataclass
from hashlib import sha256
from string import punctuation
from urllib.parse import quote, unquote

from ..stream.model import MAX_KEY_BYTES, RequestError
from ..stream.urls import climbs
from ..stream.wire.cmcd import split_query
from .series import SeriesRule

_PLAIN = re.compile(r"(?:/[A-Za-z0-9_.~!$&'()*,=:@-]+)+")
_MANIFEST = re.compile(r"(?:\.m3u8?|\.mpd|\.mpp|\.f4m|/manifest(?:\([^/]*\))?)(?:;[^/]*)?$", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Name:
    key: str
    path: str
    """Percent-encoded, from its first slash."""
    target: str
    """The path and the whole query, as the origin is asked for them."""
    personal: bool
    """Whether the target has arguments that the key leaves out."""
    cacheable: bool
    """False for a manifest, and for a name too long to be a key."""

    @property
    def folder(self) -> str:
        return self.path.rpartition("/")[0]


class Names:
    def __init__(self, ignore_args: frozenset[str] = frozenset(), series_pattern: str | None = None) -> None:
        self._ignored = ignore_args
        self._series = SeriesRule(series_pattern)

    def name(self, path: str, query: str) -> Name:
        """Both are as they were sent, less CMCD. Raises RequestError if they name nothing at the origin."""
        if not path.startswith("/") or "#" in path or "#" in query:
            raise RequestError("the request's target is not a path and a query")
        path = quote(path, punctuation, errors="surrogateescape")
        if climbs(path):
            raise RequestError("the path could lead outside the origin")
        shared = query = quote(query, punctuation, errors="surrogateescape")
        if self._ignored:
            # Some origins also split at ";", so an argument with one may hide another that matters.
            arguments = query.split("&")
            shared = "&".join(a for a in arguments if a.partition("=")[0] not in self._ignored or ";" in a)
        if shared:
            key = f".{path}?{sha256(shared.encode()).hexdigest()}"
        else:
            key = path[1:] if _PLAIN.fullmatch(path) else f".{path}"
        cacheable = len(key) <= MAX_KEY_BYTES and not _MANIFEST.search(unquote(path))
        return Name(key, path, f"{path}?{query}" if query else path, shared != query, cacheable)

    def spellings(self, text: str, is_prefix: bool) -> list[str]:
        """The keys or prefixes that an invalidation means: `text` itself, and `text` read as a URL."""
        path, mark, query = ("/" + text.removeprefix("/")).partition("?")
        if is_prefix:  # A query is hashed, so the start of one stands for all.
            path = quote(path, punctuation, errors="surrogateescape")
            meant = [f".{path}{mark}", *([] if mark else [path[1:]])]
        else:
            try:
                meant = [self.name(path, split_query(query)[0]).key]
            except RequestError:
                return [text]
        if not mark:  # as a socket client would have loaded it
            meant.append(unquote(path[1:]))
        return [key for key in dict.fromkeys((text, *meant)) if key or is_prefix]

    def place(self, name: Name) -> tuple[str | None, int | None]:
        """The series and index, if the path has them."""
        return self._series.place(name.path)
