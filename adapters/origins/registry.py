"""From a URL to its origin."""

from ...stream.model import UsageError
from ...stream.urls import redacted
from ..settings import local_path
from .protocol import Origin


def open_origin(url: str) -> Origin:
    """The origin at an http(s):// or file:// base. Nothing is touched until the first fetch."""
    scheme = url.partition("://")[0].lower()
    if scheme in ("http", "https"):
        from .http import HttpOrigin

        return HttpOrigin(url)
    if scheme == "file":
        from .file import FileOrigin

        return FileOrigin(local_path(url))
    raise UsageError(f"an origin starts with http://, https:// or file://, not {redacted(url)!r}")
