"""The Origin protocol: what an adapter asks of the place that it loads from."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Protocol

from ...stream.pipeline.adapter import Load


async def _no_chunks() -> AsyncIterator[bytes]:
    return
    yield


@dataclass(frozen=True, slots=True)
class Body:
    """An object on its way from the origin."""

    headers: Mapping[str, str]
    """Ready for `Stored.headers`."""
    chunks: AsyncIterator[bytes] = field(default_factory=_no_chunks)
    """Room for each chunk is reserved before it is yielded. A body that ends early raises AdapterError."""
    unchanged: bool = False
    """The origin confirmed `load.copy`. There are no chunks, and `headers` replace the copy's."""


class Origin(Protocol):
    name: str = ""
    """Tells this origin from others. Copies that were loaded under another name are checked before use."""

    def fetch(self, load: Load) -> AbstractAsyncContextManager[Body]:
        """Start to read. Raises AdapterError if the object is missing, outside the base or uncacheable."""

    async def close(self) -> None:
        """Close any connections."""
        return
