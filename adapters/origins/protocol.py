"""The Origin protocol: what an adapter asks of the place that it loads from."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol

from ...stream.pipeline.adapter import Load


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
