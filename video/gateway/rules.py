"""HTTP's rules for a stored answer: who may have it, for how long, and which part (RFC 9110 and 9111).

`stored` is always the origin's headers by lower-case name, and `asked` a request's headers.
"""

import re
from collections.abc import Callable, Mapping
from datetime import UTC
from email.utils import formatdate, parsedate_to_datetime
from functools import lru_cache
from math import inf

_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
_RANGE = re.compile(r"bytes=\s*([0-9]{0,30})-([0-9]{0,30})\s*", re.IGNORECASE)
_MANIFEST_TYPE = re.compile(r"mpegurl|dash\+xml|dash-patch|sstr\+xml|f4m", re.IGNORECASE)
_MANIFEST_START = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:#EXTM3U|(?=<).*<(?:\w+:)?MPD\b)", re.DOTALL)
# The copy is not encoded for anyone, cors.py sees to Origin, and CMCD only describes the player.
_VARIES_HARMLESSLY = re.compile(r"accept-encoding|origin|access-control-request-.*|cmcd-.*|range|host")
_SAME_MOMENT = 2.0  # Dates are in whole seconds.
_LAST_DATE = 253_402_300_799  # the end of the year 9999


def tokens(value: str) -> list[str]:
    """The members of a header that is a list of names, in lower case."""
    return [token for part in value.split(",") if (token := part.strip().lower())]


@lru_cache(maxsize=64)
def among(names: tuple[str, ...]) -> Callable[[str], bool]:
    """A test for these names of headers. One that ends in a hyphen stands for all that start so."""
    whole, starts = frozenset(names), tuple(name for name in names if name.endswith("-"))
    return lambda name: name in whole or name.startswith(starts)


@lru_cache(maxsize=4096)
def _date(text: str | None) -> float | None:
    try:
        moment = parsedate_to_datetime(text or "")
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _seconds(text: str) -> int:
    """A count of seconds. One that cannot be read is 0."""
    text = text.strip().strip('"')
    return int(text[:15]) if text.isascii() and text.isdigit() else 0


def age(stored: Mapping[str, str], loaded_at: float, now: float) -> float:
    """Our clock is not compared with the origin's, so one that is wrong makes nothing stale."""
    return _seconds(stored.get("age", "").partition(",")[0]) + max(0.0, now - loaded_at)


@lru_cache(maxsize=256)
def _max_age(control: str, names: tuple[str, ...] = ("s-maxage", "max-age")) -> int | None:
    directives = [token.partition("=") for token in tokens(control)]
    for wanted in names:
        if values := [_seconds(value) for name, _, value in directives if name.strip() == wanted]:
            return min(values)
    return None


def _until_expiry(stored: Mapping[str, str], loaded_at: float) -> float:
    return (_date(stored["expires"]) or 0) - (_date(stored.get("date")) or loaded_at)


def lifetime(stored: Mapping[str, str], loaded_at: float) -> float:
    """The age up to which the copy is fresh. A segment whose origin does not say is taken never to change."""
    for name in ("cdn-cache-control", "cache-control"):
        if name in stored and (seconds := _max_age(stored[name])) is not None:
            return seconds
    return _until_expiry(stored, loaded_at) if "expires" in stored else inf


def state_age(headers: dict[str, str], loaded_at: float, now: float, *, redated: bool) -> None:
    """Tell the next cache how old a copy is. `redated` says that nginx will set its Date to the present.

    Expires counts from Date, so a new Date has taken the age off already, and Age would do so again.
    """
    elapsed = age(headers, loaded_at, now)
    by_expiry = "expires" in headers and _max_age(headers.get("cache-control", ""), ("max-age",)) is None
    if by_expiry and (redated or "date" not in headers):
        left = _until_expiry(headers, loaded_at) - elapsed
        if abs(now + left - (_date(headers["expires"]) or 0)) > _SAME_MOMENT:
            headers["expires"] = formatdate(min(max(now + left, 0), _LAST_DATE), usegmt=True)
        if _max_age(headers.get("cache-control", "")) is None and "cdn-cache-control" not in headers:
            headers.pop("age", None)
            return
    headers["age"] = str(int(elapsed))


def is_manifest(stored: Mapping[str, str], start: bytes) -> bool:
    """By its type, or by its first bytes."""
    return bool(_MANIFEST_TYPE.search(stored.get("content-type", "")) or _MANIFEST_START.match(start))


def suits(stored: Mapping[str, str], asked: Mapping[str, str]) -> bool:
    """Whether Vary lets this viewer have a copy that was fetched with none of any viewer's headers."""
    return all(
        _VARIES_HARMLESSLY.fullmatch(name) or asked.get(name) in (None, "*/*" if name == "accept" else None)
        for name in tokens(stored.get("vary", ""))
    )


def _matches(tags: str, etag: str | None, *, weakly: bool) -> bool:
    if tags.strip() == "*":
        return True
    if etag is None or (etag.startswith("W/") and not weakly):
        return False
    found = _TAG.findall(tags)
    return etag.removeprefix("W/") in ((tag.removeprefix("W/") for tag in found) if weakly else found)


def precondition(stored: Mapping[str, str], asked: Mapping[str, str]) -> int | None:
    """412 or 304, if the request's conditions call for either."""
    etag, modified = stored.get("etag"), _date(stored.get("last-modified"))
    if "if-match" in asked:
        if not _matches(asked["if-match"], etag, weakly=False):
            return 412
    elif modified and (since := _date(asked.get("if-unmodified-since"))) is not None and modified > since:
        return 412
    if "if-none-match" in asked:
        return 304 if _matches(asked["if-none-match"], etag, weakly=True) else None
    since = _date(asked.get("if-modified-since"))
    return 304 if modified and since and modified <= since else None


def wanted_range(stored: Mapping[str, str], asked: Mapping[str, str], size: int) -> range | None:
    """The bytes asked for, empty if the object has none of them. None means that all are to be sent.

    That is so if the header is broken or has several ranges, and if If-Range names another version.
    """
    match = _RANGE.fullmatch(asked.get("range", ""))
    if match is None or not (match[1] or match[2]) or not size:
        return None
    if (version := asked.get("if-range")) is not None and (
        version.startswith("W/") or version not in (stored.get("etag"), stored.get("last-modified"))
    ):
        return None
    if not match[1]:
        return range(max(0, size - int(match[2])), size)
    first, last = int(match[1]), int(match[2] or size)
    return None if match[2] and last < first else range(first, min(last + 1, size))
