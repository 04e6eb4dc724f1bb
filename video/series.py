"""From a URL's path to its place in a series, such as a segment's number within its rendition."""

import re

from ..stream.model import MAX_KEY_BYTES, UsageError, shown

# The last number in the file's name, not counting tags such as -v1, -a1 or _720p, or an init segment's.
_NUMBERED = re.compile(
    r"/(?![^/]*(?<![a-z])init(?:ialization)?(?![a-z]))"
    r"(?:(?!\.[a-z][a-z0-9]*$)[^/])*?(?<![0-9])(?P<index>[0-9]{1,18})"
    r"(?:[-_](?:[vaf][0-9]{1,2}|[0-9]{1,5}[pk]|[a-z]+)){0,4}(?:\.[a-z][a-z0-9]*)?$",
    re.IGNORECASE,
)
_INDEX = re.compile(r"[0-9]{1,18}")


class SeriesRule:
    """`pattern` replaces the built-in rule. It has a group `index`, and may have a group `series`."""

    def __init__(self, pattern: str | None = None) -> None:
        try:
            self._pattern = _NUMBERED if pattern is None else re.compile(pattern)
        except (re.error, OverflowError) as error:
            raise UsageError(f"series-pattern {shown(pattern)}: {error}") from None
        if "index" not in self._pattern.groupindex:
            raise UsageError("series-pattern needs a group for the segment's number: (?P<index>[0-9]+)")
        self._names_series = "series" in self._pattern.groupindex

    def place(self, path: str) -> tuple[str | None, int | None]:
        """The series and index, if there are any, of a path that starts with a slash and has no query."""
        if (match := self._find(path)) is None:
            return None, None
        start, end = match.span("index")
        series = (self._names_series and match["series"]) or f"{path[1:start]}#{path[end:]}"
        return series[:MAX_KEY_BYTES], int(match["index"])

    def shifted(self, path: str, steps: int) -> str | None:
        """The path whose index is higher by `steps`, with as many digits or more."""
        if (match := self._find(path)) is None:
            return None
        start, end = match.span("index")
        return f"{path[:start]}{int(match['index']) + steps:0{end - start}}{path[end:]}"

    def _find(self, path: str) -> re.Match[str] | None:
        match = self._pattern.search(path, max(path.rfind("/"), 0) if self._pattern is _NUMBERED else 0)
        return match if match and _INDEX.fullmatch(match["index"] or "") else None
