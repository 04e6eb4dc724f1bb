"""The parts of an adapter's URL."""

import os
from typing import TypeVar
from urllib.parse import parse_qsl, unquote

from ..stream.model import UsageError, shown
from ..stream.urls import split_url

_T = TypeVar("_T")


def options(url: str, *known: str) -> dict[str, str]:
    """The URL's query arguments. A misspelt one is an error rather than a silent default."""
    parts = split_url(url)
    found = dict(parse_qsl(parts.query, keep_blank_values=True))
    for name in found:
        if name not in known:
            offer = f"it has {' and '.join(known)}" if known else "it has none"
            raise UsageError(f"{parts.scheme}:// has no option {shown(name)}; {offer}")
    if "#" in url:
        raise UsageError(f"write a # in a {parts.scheme}:// URL as %23")
    return found


def local_path(url: str) -> str:
    """The absolute path in a URL such as dir:///var/cache, or dir://./cache for a relative one."""
    options(url)
    parts = split_url(url)
    if parts.netloc not in ("", ".", "localhost") or not parts.path:
        raise UsageError(f"write {parts.scheme}:///absolute/path, or {parts.scheme}://./relative/path")
    path = unquote(parts.path, errors="surrogateescape")
    if "\0" in path:
        raise UsageError(f"the path of {parts.scheme}:// cannot hold a NUL")
    return os.path.abspath("." + path if parts.netloc == "." else path)


def needed_origin(scheme: str, origin: _T | None) -> _T:
    if origin is None:
        choices = "http(s)://..., s3://bucket/prefix or file:///path"
        raise UsageError(f"{scheme}:// needs an origin to load from: --origin {choices}")
    return origin
