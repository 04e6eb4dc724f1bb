"""From a URL to its adapter."""

from collections.abc import Callable
from importlib import import_module
from typing import cast

from ..stream.extras import require
from ..stream.model import UsageError
from ..stream.pipeline.adapter import Adapter
from ..stream.urls import Headers, redacted
from .origins.protocol import Origin
from .origins.registry import open_origin

_GROUP = "duecache.adapters"
_BUILT_IN = {
    "memory": ".memory",
    "dir": ".directory",
    "redis": ".redis",
    "rediss": ".redis",
    "pagecache": ".pagecache",
    "varnish": ".varnish",
}

_Factory = Callable[[str, str | Origin | None], Adapter]


def open_adapter(url: str, origin: str | Origin | None = None, *, origin_headers: Headers = ()) -> Adapter:
    """The adapter that `url` names, loading from `origin`. Nothing is touched until its `open` is awaited.

    `origin` is a URL, or an Origin of your own. `origin_headers` go with every request to an origin's URL.
    """
    scheme, mark, _ = url.partition("://")
    if not mark:
        raise UsageError(f"an adapter is a URL such as memory:// or dir:///path, not {redacted(url)!r}")
    if origin_headers:
        if origin is None:
            raise UsageError("origin headers need an origin: --origin http(s)://...")
        origin = open_origin(origin, origin_headers)
    return _factory(scheme.lower())(url, origin)


def _factory(scheme: str) -> _Factory:
    if scheme in _BUILT_IN:
        if _BUILT_IN[scheme] == ".redis":
            require("redis", "redis", f"{scheme}://")
        return cast(_Factory, import_module(_BUILT_IN[scheme], __package__).from_url)

    from importlib.metadata import entry_points  # Slow to import, and seldom needed.

    installed = {entry.name.lower(): entry for entry in entry_points(group=_GROUP)}
    if scheme not in installed:
        known = ", ".join(f"{name}://" for name in sorted({*_BUILT_IN, *installed}))
        raise UsageError(f"no adapter is installed for {redacted(scheme)!r}; there are {known}")
    try:
        return cast(_Factory, installed[scheme].load())
    except (ImportError, AttributeError) as error:
        raise UsageError(f"cannot load {installed[scheme].value} for {scheme}://: {error}") from error
