"""The Adapter protocol: what the pipeline asks of a cache back end.

The pipeline never has two calls for one key in flight, and bounds the calls in flight overall. It may
cancel any call, on a timeout or at a stop. A load that fails or is cancelled must leave nothing behind.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Protocol

from ..model import DuecacheError, UsageError


class AdapterError(DuecacheError):
    """A call failed. Unless `retry` is false it is tried again, as is a call that raises anything else.

    `status` is the origin's HTTP status, if it gave one, and `headers` are then as in `Stored`.
    """

    def __init__(
        self,
        reason: str,
        *,
        retry: bool = True,
        status: int | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(reason)
        self.retry = retry
        self.status = status
        self.headers = headers or {}


class UncacheableError(AdapterError):
    """The object exists but must not or cannot be kept: the origin forbids it, or it is too large."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason, retry=False)


class FencedError(AdapterError):
    """A newer owner has taken the cache over. The pipeline stops."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason, retry=False)


async def _unlimited(size: int) -> None:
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


def with_defaults(adapter: Adapter) -> Adapter:
    """Complete an object that has the methods it needs but is no subclass of Adapter."""
    if Adapter in type(adapter).__mro__:
        return adapter
    if isinstance(adapter, type) or not (hasattr(adapter, "load") and hasattr(adapter, "evict")):
        raise UsageError(f"an adapter is an object with load and evict methods, not {adapter!r}")
    complete: Adapter = type("Completed", (Adapter,), {})()
    for name in vars(Adapter):
        if not name.startswith("_") and hasattr(adapter, name):
            setattr(complete, name, getattr(adapter, name))
    return complete
