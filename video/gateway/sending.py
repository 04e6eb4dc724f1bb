"""Answering from a file: by telling nginx which one to send, or by sending it."""

import asyncio
from collections.abc import Callable, Mapping
from functools import lru_cache
from io import FileIO

from aiohttp import web

from .rules import among, precondition, tokens, wanted_range

ACCEL_HEADER = "Duecache-Accel"
"""deploy/nginx.conf sets this on every request, and maps ACCEL_LOCATION to the cache's directory.

nginx loses every header of a redirected answer that its configuration does not name. The value lists those
that it has dealt with, beyond _FOR_NGINX. A copy that has any other is sent from here.
"""
ACCEL_LOCATION = "/_duecache/"
_FOR_NGINX = (
    *("accept-ranges", "access-control-", "age", "cache-control", "cache-status", "content-disposition"),
    *("content-encoding", "content-language", "content-security-policy", "content-type", "date", "etag"),
    *("cross-origin-resource-policy", "expires", "last-modified", "timing-allow-origin", "vary"),
    "x-content-type-options",
)

# nginx would test these against the file's own time and tag, which are not the origin's.
_NOT_FOR_NGINX = ("if-match", "if-unmodified-since", "if-range")


def headers_of(request: web.BaseRequest) -> dict[str, str]:
    """By lower-case name, with the lines of a repeated header joined."""
    joined: dict[str, str] = {}
    for name, value in request.headers.items():
        name = name.lower()
        joined[name] = f"{joined[name]}, {value}" if name in joined else value
    return joined


def sendable(value: str) -> str:
    """A header's value without the bytes that are not text."""
    return value if value.isprintable() else "".join(c for c in value if c.isprintable() or c == "\t")


async def send_file(
    request: web.BaseRequest, file: FileIO, size: int, headers: Mapping[str, str], name: str | None = None
) -> web.StreamResponse:
    """Answer a GET or HEAD. `headers` describe the whole object, and `name` is its file's in the cache."""
    asked = headers_of(request)
    out = {field.title(): sendable(value) for field, value in headers.items()}
    status = precondition(headers, asked)
    part = wanted_range(headers, asked, size) if status is None and request.method == "GET" else None
    if part is not None and not part:
        status = 416
    if status is not None:
        unfit = ("Content-",) if status == 304 else ("Content-", "Cache-Control", "Expires", "Age")
        out = {field: value for field, value in out.items() if not field.startswith(unfit)}
        if status == 416:
            out["Content-Range"] = f"bytes */{size}"
        return web.Response(status=status, headers=out)

    if (
        name is not None
        and ACCEL_HEADER.lower() in asked
        and request.method == "GET"
        and (part is not None or "range" not in asked)
        and not any(field in asked for field in _NOT_FOR_NGINX)
        and all(map(_kept_by_nginx(asked[ACCEL_HEADER.lower()]), headers))
    ):
        return web.Response(headers={**out, "X-Accel-Redirect": ACCEL_LOCATION + name})

    response = web.StreamResponse(headers={**out, "Accept-Ranges": "bytes"})
    if part is None:
        part = range(size)
    else:
        response.set_status(206)
        response.headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{size}"
    response.content_length = len(part)
    sent = len(part)
    try:
        await response.prepare(request)
        if request.method == "GET" and part and (transport := request.transport):
            sent = await asyncio.get_running_loop().sendfile(transport, file, part.start, len(part))
    except (OSError, RuntimeError):  # The viewer has gone, or the disk has failed.
        sent = -1
    if sent < len(part):
        break_off(request)
    return response


@lru_cache(maxsize=8)
def _kept_by_nginx(listed: str) -> Callable[[str], bool]:
    return among((*_FOR_NGINX, *tokens(listed)))


def break_off(request: web.BaseRequest) -> None:
    """Hang up in mid-answer, which is HTTP's only way to say that a body is not whole."""
    if request.transport is not None:
        request.transport.close()


def plain(status: int, text: str, headers: Mapping[str, str] | None = None) -> web.Response:
    """An answer in our own words."""
    ours = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
    theirs = {field.title(): sendable(value) for field, value in (headers or {}).items()}
    return web.Response(status=status, text=sendable(text) + "\n", headers=ours | theirs)
