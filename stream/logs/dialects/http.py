"""The one rule that makes requests of a server's entries, whether they were lines, rows or JSON."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ...model import MAX_KEY_BYTES
from ...wire import cmcd
from ..findings import Findings, LeftOut
from ..options import ReadOptions
from .catalog import Dialect

GUESSED = "size is a guess"  # a mark on a record
MOST_SLICES_IN_A_SEGMENT = 32  # A longer file is a series of its own slices.
RANGES = ("range", "content_range", "range_end")
_MAX_SIZES = 500_000
_REQUEST_LINE = re.compile(r"([A-Z]++) (?:(.+) HTTP/[0-9.]++|(.+))", re.DOTALL)
_VERSIONS = (" HTTP/1.1", " HTTP/2.0")
_ABSOLUTE = re.compile(r"[A-Za-z]++://(?:[^/?@]*+@)?+([^/?]*+)")
_STATUS = re.compile(r"(?:[A-Z_]++/)?+(-?[0-9]{1,3})(?:\.0*+)?+(?: .*)?")
_OTHER_METHODS = re.compile(
    r"(?i)post|put|delete|patch|options|connect|trace|purge|ban|pri|prop\w+|mkcol|copy|move|(?:un)?lock|report"
)
_RANGE = re.compile(r"(?:^|bytes[=: ] ?)([0-9]{1,18})-([0-9]{0,18})(?![0-9,])(?:/([0-9]{1,18}))?")


def request_line(target: str) -> tuple[str | None, str]:
    """The method and the URL of a request line. Anything else is a URL already."""
    if target.startswith("GET /") and target.endswith(_VERSIONS):
        return "GET", target[4:-9]
    line = _REQUEST_LINE.fullmatch(target) if " " in target else None
    return (line[1], line[2] or line[3]) if line else (None, target)


@lru_cache(maxsize=1024)
def why_left_out(dialect: Dialect | None, method: str | None, status: str | None) -> LeftOut | None:
    """Only a GET or HEAD that succeeded asks for an object. None stands for what the log does not say.

    In a log that is not known by name, a column called "method" or "status" may be about something else, and
    counts only where it holds what HTTP's would.
    """
    if method is not None:
        if dialect is not None and dialect.reads is not None:
            if not dialect.reads.fullmatch(method):
                return LeftOut.COMMAND
        elif method.upper() not in ("GET", "HEAD") and (dialect or _OTHER_METHODS.fullmatch(method)):
            return LeftOut.METHOD
    if status is None:
        return None
    code = _code(status)
    if code is None or code < 100:  # No response was sent.
        is_http = dialect is not None or (method is not None and (code is not None or status in ("", "-")))
        return LeftOut.STATUS if is_http else None
    return None if code // 100 == 2 or code == 304 else LeftOut.STATUS


@lru_cache(maxsize=256)
def _code(status: str) -> int | None:
    match = _STATUS.fullmatch(status)
    return int(match[1]) if match else None


def bare_host(host: str) -> str:
    """In lower case, and without the usual ports."""
    return host.lower().removesuffix(":443").removesuffix(":80").removesuffix(".")


def parts_of(url: str) -> tuple[str | None, str]:
    """The host of a URL that has one, and its path."""
    absolute = _ABSOLUTE.match(url)
    return (absolute[1] if absolute else None), url[absolute.end() if absolute else 0 :].partition("?")[0]


@dataclass(slots=True)
class Target:
    """What an entry asks for. Entries that say the same share one, so it must not be changed."""

    key: str | None  # None if the log has a column of keys, and no URL
    series: str | None
    index: int | None
    within: float | None  # what the player said of its slack
    host: str | None
    status: int | None
    is_partial: bool  # Only then does a range matter.
    is_whole: bool  # Only then are the bytes sent the object's size.


class Rule:
    """When `live`, keys are fetched from an origin by name, so they get neither a host nor a range."""

    def __init__(self, options: ReadOptions, findings: Findings, live: bool) -> None:
        self._findings, self._sizes, self._live = findings, findings.sizes, live
        self._ignored, self._place = options.ignore_args, options.series

    def target(self, said: dict[str, str], dialect: Dialect | None) -> Target:
        """Depends on nothing but its arguments. The `path` that is said may be a whole URL."""
        get = said.get
        key = series = index = within = None
        stated, host = get("status"), get("host")
        if url := get("path"):
            query = get("query", "")
            if "CMCD" in url or "CMCD" in query:
                url, query, within = _without_cmcd(url, query)
            key, series, index = self._name(url, query, host, dialect, stated is not None)
        status = 200 if stated is None else _code(stated)
        is_partial = status in (206, 304)
        is_whole = not is_partial and "HEAD" not in get("method", "").upper()
        return Target(key, series, index, within, host, status, is_partial, is_whole)

    def apply(self, entry: dict[str, Any], target: Target) -> dict[str, Any]:
        """Turn an entry's values into a record, in place. Entries must come in the order of the file."""
        if target.key is not None:
            entry["key"] = target.key
            if target.series is not None and "series" not in entry:
                entry["series"], entry["index"] = target.series, target.index
            if target.within is not None:
                entry.setdefault("within", target.within)
        elif target.host and target.host != "0":  # Redis's first database goes without saying.
            entry["key"] = f"{target.host}:{entry['key']}"
        size, length, sent = entry.pop("size", None), entry.pop("length", None), entry.pop("bytes", None)
        is_piece, is_whole = False, target.is_whole
        if target.is_partial:
            asked, given, last = [entry.pop(field, None) for field in RANGES]
            if (asked or given) and not self._live:
                asked = f"{asked}-{last}" if last else asked
                size, is_piece = self._cut(entry, asked, given, size, sent if target.status == 206 else None)
        elif not size:
            size = length or (sent if is_whole else None) or size

        name = hash(entry["key"])
        known = self._sizes.get(name, 0)
        if size and not (is_piece and size < known):  # A viewer may leave in the middle of a piece.
            if not known and len(self._sizes) >= _MAX_SIZES:
                self._sizes.clear()
            entry["size"] = self._sizes[name] = size
        elif known:
            entry["size"] = known
        elif not (is_whole or self._live):
            entry["size"], entry[GUESSED] = length or sent or 0, True
            self._findings.partial_sizes += 1
        elif size is not None or length is not None or sent is not None:
            entry["size"] = length or sent or 0
        return entry

    def _name(
        self, url: str, apart: str, host: str | None, dialect: Dialect | None, is_server: bool
    ) -> tuple[str, str | None, int | None]:
        """The key, its series and its index. `apart` is a query that the log gives apart from the path."""
        path, mark, query = url.partition("?")
        if query := query or apart.removeprefix("?"):
            query = self._naming(query, dialect.signature if dialect else None)
            mark = "?" if query else ""
        root = ""
        if not path.startswith("/"):
            if absolute := _ABSOLUTE.match(path):
                root, path = absolute[0], path[absolute.end() :]
                host = absolute[1] if is_server and not self._live else None
            elif host:
                path = f"/{path}"
            else:
                root, slash, path = path.partition("/")
                path = slash + path
        if host:
            root, path = bare_host(host), path or "/"
        series, index = self._place(path) if self._place and 0 < len(path) <= MAX_KEY_BYTES else (None, None)
        return (
            f"{root}{path}{mark}{query}",
            f"{root}/{series}"[:MAX_KEY_BYTES] if root and series else series,
            index,
        )

    def _naming(self, query: str, signature: re.Pattern[str] | None) -> str:
        """The arguments that name the object."""
        if not (self._ignored or signature):
            return query
        named = ((argument.partition("=")[0], argument) for argument in query.split("&"))
        return "&".join(
            argument
            for name, argument in named
            if name not in self._ignored and not (signature and signature.fullmatch(name))
        )

    def _cut(
        self, entry: dict[str, Any], asked: str | None, given: str | None, size: Any, sent: Any
    ) -> tuple[Any, bool]:
        """A range with both its ends, such as one of nginx's slices, is an object of its own.

        A range that is open at its end reads on in the whole object. Gives the size, and which it is.
        """
        request, response = _RANGE.search(asked or ""), _RANGE.search(given or "")
        span = request or response
        if span is None:
            return size, False
        total = next((int(each[3]) for each in (response, request) if each and each[3]), size)
        start = int(span[1])
        if not span[2] or int(span[2]) < start:
            return total or (start + sent if sent else None), False
        length = int(span[2]) - start + 1
        if total and not start and length >= total:
            return total, False
        if entry.get("series") and (total or start + length) <= MOST_SLICES_IN_A_SEGMENT * length:
            entry["series"] = f"{start} {entry['series']}"[:MAX_KEY_BYTES]  # A viewer takes one step in each.
        else:
            entry["series"], entry["index"] = entry["key"][:MAX_KEY_BYTES], start // length
        entry["key"] += f" bytes={start}-{span[2]}"
        if total:
            return max(0, min(length, total - start)), True
        return min(length, sent or length), True


def _without_cmcd(url: str, apart: str) -> tuple[str, str, float | None]:
    """The path, the query, and what the player said of its slack."""
    path, _, query = url.partition("?")
    query = query or apart.removeprefix("?")
    query, within = (_split_cmcd if len(query) < 1024 else _split_cmcd.__wrapped__)(query)
    return path, query, within


@lru_cache(maxsize=4096)
def _split_cmcd(query: str) -> tuple[str, float | None]:
    rest, payload = cmcd.split_query(query)
    return rest, cmcd.parse(payload).within
