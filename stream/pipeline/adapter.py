"""The Adapter protocol: what the pipeline asks of a cache back end.

The pipeline never has two calls for one key in flight, and bounds the calls in flight overall. It may
cancel any call, on a timeout or at a stop. A load that fails or is cancelled must leave nothing behind.
"""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Protocol

from ..model import DuecacheError, UsageError

Code = Literal[
    "bad_record",
    "not_found",
    "forbidden",
    "too_large",
    "uncacheable",
    "origin",
    "back_end",
    "overloaded",
    "cancelled",
    "stopping",
]
_CODE_OF_STATUS: dict[int | None, Code] = {
    None: "back_end",
    401: "forbidden",
    403: "forbidden",
    404: "not_found",
    410: "not_found",
}


class AdapterError(DuecacheError):
    """A call failed. Unless `retry` is false it is tried again, as is a call that raises anything else.

    `status` is the origin's HTTP status, if it gave one, and `headers` are then as in `Stored`. `code` is
    what clients are told; left out, it follows from the status, and is `back_end` if there is none.
    For `retry_after` seconds no load is started; left out, it is the Retry-After of a 429 or 503.
    """

    code: Code = "back_end"
    retry_after: float | None = None

    def __init__(
        self,
        reason: str,
        *,
        retry: bool = True,
        status: int | None = None,
        headers: Mapping[str, str] | None = None,
        code: Code | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(reason)
        self.retry = retry
        self.status = status
        self.headers = headers or {}
        self.code = code or _CODE_OF_STATUS.get(status, "origin")
        if retry_after is None and status in (429, 503):
            retry_after = _seconds_until(self.headers.get("retry-after", ""))
        self.retry_after = retry_after


def _seconds_until(retry_after: str) -> float | None:
    """The header is a count of seconds or a date. Anything else says nothing."""
    if (text := retry_after.strip()).isascii() and text.isdigit():
        return float(text)
    from email.utils import mktime_tz, parsedate_tz  # Slow to import, and seldom needed.

    try:
        return max(0.0, mktime_tz(date) - time.time()) if (date := parsedate_tz(text)) else None
    except (ValueError, OverflowError):
        return None


class UncacheableError(AdapterError):
    """The object exists but must not or cannot be kept: the origin forbids it, or it is too large."""

    def __init__(self, reason: str, *, code: Code = "uncacheable") -> None:
        super().__init__(reason, retry=False, code=code)


class NoSpaceError(AdapterError):
    """The back end is full, though the cache is within its capacity. Keys are evicted, then it is retried."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)


class FencedError(AdapterError):
    """A newer owner has taken the cache over. The pipeline stops."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason, retry=False, code="stopping")


async def _unlimited(size: int) -> None:
    return


def _unheard(size: int) -> None:
    return


@dataclass(slots=True)
class Load:
    """An order to make `key` resident."""

    key: str
    _: KW_ONLY
    size: int = 1
    """The size that the plan expects: declared, measured before, or guessed."""
    target: str | None = None
    """What to ask an HTTP origin for, below its base, if not the key: an encoded path and query."""
    reserve: Callable[[int], Awaitable[None]] = _unlimited
    """Await this with the object's total bytes so far, before writing them: once if the length is known,
    else for each chunk. It returns when there is room, and raises AdapterError if there will be none."""
    progress: Callable[[int], None] = _unheard
    """Call this with the total bytes so far whenever some arrive. The timeout counts from the last call of
    this or of `reserve`, so a long transfer that keeps moving is never cut off."""
    copy: "Stored | None" = None
    """In a call of `revalidate`, the copy that is in doubt."""


@dataclass(frozen=True, slots=True)
class Stored:
    """A resident object."""

    key: str
    _: KW_ONLY
    size: int | None = None
    """Its true size in bytes, if the back end knows it."""
    path: str | None = None
    """The local file that holds exactly its bytes, if there is one."""
    headers: Mapping[str, str] = field(default_factory=dict)
    """The origin's response headers that are worth passing on, by lower-case name."""
    loaded_at: float | None = None
    """The Unix time of its load, so that a time to live outlasts a restart."""
    suspect: bool = False
    """In a listing: it may not be what the origin has, so it is revalidated or replaced before any use."""
    unchanged: bool = False
    """From `revalidate`: the origin confirmed the copy, and no body was fetched."""


Loaded = Stored | AdapterError | None


class Adapter(Protocol):
    """Subclass this and write `load` and `evict`. Every other method has a default, as will any new one."""

    async def load(self, load: Load) -> Stored | None:
        """Make the key resident, replacing any copy, and return only when it can be read."""
        raise NotImplementedError

    async def evict(self, key: str) -> None:
        """Remove the key. It is no error if the key is absent."""
        raise NotImplementedError

    async def open(self, fence: int | None = None) -> None:
        """Take the cache over. Raises UsageError if the back end cannot be used as it is set up.

        `fence` is given where owners can change, and rises with each new one. An adapter whose cache is
        shared between owners must raise FencedError, and change nothing, once a higher fence has opened it.
        """
        return

    async def close(self) -> None:
        """Let go of the cache, leaving its objects in place."""
        return

    def resident(self) -> AsyncIterator[Stored] | None:
        """List the objects that duecache put here, or return None if the back end cannot list.

        Called at the start and now and then afterwards, while other calls go on.
        """
        return None

    async def verify(self, key: str) -> bool:
        """Whether a key that was loaded is still there, whole. Asked before a hit is served."""
        return True

    async def revalidate(self, load: Load) -> Stored:
        """Bring the expired `load.copy` up to date, in one conditional request. Optional.

        If the origin confirms it, keep its bytes and return it as `unchanged`, with a new `loaded_at`.
        Otherwise replace it as `load` would, and await `reserve` first. A call that fails before `reserve`
        must leave the copy whole, since it may still be served. Without this method, an expired copy is
        evicted and loaded again.
        """
        return await self.load(load) or Stored(load.key)

    async def load_many(self, loads: Sequence[Load]) -> Mapping[str, Loaded] | Sequence[Loaded] | None:
        """Load several keys in one call to the origin. Optional; if it is there, it gets every load.

        For each key, give what `load` would return, or the AdapterError that it would raise: by key, where
        one left out was not found, or in the order of `loads`. None says that all are loaded, and an
        exception that none is.
        """
        return [await self.load(load) for load in loads]

    async def free_space(self) -> int | None:
        """The bytes that could still be written, if others share the space. Asked about once a second."""
        return None


def offers(adapter: Adapter, method: str) -> bool:
    """Whether the adapter has a method of its own in place of the default."""
    return getattr(getattr(adapter, method), "__func__", None) is not getattr(Adapter, method)


def with_defaults(adapter: Adapter) -> Adapter:
    """Complete an object that has the methods it needs but is no subclass of Adapter."""
    if Adapter in type(adapter).__mro__:
        return adapter
    loads = hasattr(adapter, "load") or hasattr(adapter, "load_many")
    if isinstance(adapter, type) or not (loads and hasattr(adapter, "evict")):
        raise UsageError(f"an adapter is an object with load and evict methods, not {adapter!r}")
    complete: Adapter = type("Completed", (Adapter,), {})()
    for name in vars(Adapter):
        if not name.startswith("_") and hasattr(adapter, name):
            setattr(complete, name, getattr(adapter, name))
    return complete
