"""Where objects come from."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol

from ..stream.formats.urls import redacted
from ..stream.model import UsageError
from ..stream.pipeline.adapter import Load
from .settings import local_path


@dataclass(frozen=True, slots=True)
class Body:
    """An object on its way from the origin."""

    headers: Mapping[str, str]
    """Ready for `Stored.headers`."""
    chunks: AsyncIterator[bytes]
    """Room for each chunk is reserved before it is yielded. A body that ends early raises AdapterError."""


class Origin(Protocol):
    def fetch(self, load: Load) -> AbstractAsyncContextManager[Body]:
        """Start to read. Raises AdapterError if the object is missing, outside the base or uncacheable."""

    async def close(self) -> None:
        """Close any connections."""


def open_origin(url: str) -> Origin:
    """The origin at an http(s):// or file:// base. Nothing is touched until the first fetch."""
    scheme = url.partition("://")[0].lower()
    if scheme in ("http", "https"):
        from .origin_http import HttpOrigin

        return HttpOrigin(url)
    if scheme == "file":
        from .origin_file import FileOrigin

        return FileOrigin(local_path(url))
    raise UsageError(f"an origin starts with http://, https:// or file://, not {redacted(url)!r}")
