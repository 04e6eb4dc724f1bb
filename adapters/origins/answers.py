"""Reading an origin's HTTP answer: whether a shared cache may keep it, and with which headers (RFC 9111)."""

import re
from collections.abc import Collection, Mapping
from email.utils import parsedate
from functools import lru_cache

from ...stream.pipeline.adapter import AdapterError, Stored, UncacheableError

# What describes one connection, one transfer, one client or the origin's own host, and not the object.
_DROPPED = re.compile(
    r"connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|content-(?:length|range)|accept-ranges"
    r"|set-cookie2?|authorization|authentication-info|alt-svc|strict-transport-security|server|cache-status"
    r"|x-accel-.*|x-varnish|duecache-.*|x-amz-(?:id-2|request-id|security-token|server-side-encryption.*)"
)
_CONTROLS = ("cache-control", "cdn-cache-control", "surrogate-control")
_FORBIDDING = re.compile(r"(?:^|,)\s*(no-store|no-cache|private)\s*(?:$|[,=;])", re.IGNORECASE)
_DIGEST = re.compile(r'"[0-9a-fA-F]{32,}(?:-[0-9]+)?"')  # S3 adds the number of parts.
_OF_THE_BYTES = ("content-type", "content-encoding")
_PUBLIC = re.compile(r"host|origin|referer|user-agent|accept.*", re.IGNORECASE)
_SHORTEST_SECRET = 8  # A shorter word would be found by chance.


def secrets_in(request: Mapping[str, str]) -> set[str]:
    """The words of our own headers that must not be stored, should the origin repeat them."""
    values = " ".join(value for name, value in request.items() if not _PUBLIC.fullmatch(name))
    return {word for word in re.split(r'[\s,;="]+', values) if len(word) >= _SHORTEST_SECRET}


@lru_cache(maxsize=1024)
def _kept_as(name: str) -> str | None:
    return None if _DROPPED.fullmatch(name := name.lower()) else name


def _names(value: str) -> list[str]:
    return [name.strip().lower() for name in value.split(",")]


def kept_headers(answer: Mapping[str, str], secrets: Collection[str] = ()) -> dict[str, str]:
    """The end-to-end headers, by lower-case name, with the lines of a repeated one joined."""
    headers: dict[str, str] = {}
    for field, value in answer.items():
        if (name := _kept_as(field)) and not (secrets and any(secret in value for secret in secrets)):
            headers[name] = f"{headers[name]}, {value}" if headers.get(name, value) != value else value
    if "Connection" in answer:
        for name in _names(answer["Connection"]):
            headers.pop(name, None)
    return headers


def cacheable_headers(
    status: int, answer: Mapping[str, str], secrets: Collection[str] = ()
) -> dict[str, str]:
    """The headers to keep. Raises unless the answer is a whole object that a shared cache may store."""
    headers = kept_headers(answer, secrets)
    if status >= 400:
        retry = status >= 500 or status in (408, 429)
        raise AdapterError(f"the origin answered {status}", retry=retry, status=status, headers=headers)
    if status not in (200, 203):
        raise UncacheableError(f"the origin answered {status}, which is not a whole object")
    for name in _CONTROLS:
        if name in headers and (forbidding := _FORBIDDING.search(headers[name])):
            raise UncacheableError(f"the origin forbids caching with {name.title()}: {forbidding[1]}")
    if "Set-Cookie" in answer:
        raise UncacheableError("the origin's answer sets a cookie, so it cannot be shared")
    if "vary" in headers and "*" in _names(headers["vary"]):
        raise UncacheableError("the origin forbids caching with Vary: *")
    return headers


def _sendable(value: str | None) -> str | None:
    return value if value and value.isascii() and value.isprintable() else None


def conditions_for(copy: Stored | None) -> dict[str, str]:
    """The request headers that let the origin confirm a copy, and not send it again."""
    if copy is None:
        return {}
    etag, modified = _sendable(copy.headers.get("etag")), _sendable(copy.headers.get("last-modified"))
    if copy.suspect:  # Two origins can have the same time or version number for different bytes.
        return {"If-None-Match": etag} if etag and _DIGEST.fullmatch(etag) else {}
    if etag:
        return {"If-None-Match": etag}
    return {"If-Modified-Since": modified} if modified else {}


def confirms(answer: Mapping[str, str], copy: Stored) -> bool:
    """Whether a 304 is about this copy."""
    ours = copy.headers.get("etag")
    return ours is None or answer.get("ETag", ours).removeprefix("W/") == ours.removeprefix("W/")


def renewed_headers(copy: Stored, fresh: Mapping[str, str]) -> dict[str, str]:
    """A copy's headers after a 304. It cannot change what the stored bytes are, and it resets their age."""
    old = {name: value for name, value in copy.headers.items() if name not in ("age", "date")}
    return old | {name: value for name, value in fresh.items() if name not in _OF_THE_BYTES}


def strong_validator(headers: Mapping[str, str]) -> tuple[str, str] | None:
    """The name and value of a header that changes whenever a byte does (RFC 9110, 8.8)."""
    if "etag" in headers:
        etag = _sendable(headers["etag"])
        return ("etag", etag) if etag and not etag.startswith("W/") else None
    modified = _sendable(headers.get("last-modified"))
    then, now = parsedate(modified or ""), parsedate(headers.get("date", ""))
    if modified and then and now and then < now and "content-encoding" not in headers:
        return "last-modified", modified
    return None
