"""A user's own origin, held to what adapters expect of the built-in ones."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import replace

from ...stream.model import UsageError
from ...stream.pipeline.adapter import AdapterError, Load
from .protocol import Body, Origin


@contextmanager
def _origin_errors() -> Iterator[None]:
    """Else an adapter would take the origin's OSError for its own disk's."""
    try:
        yield
    except AdapterError:
        raise
    except Exception as error:
        raise AdapterError(f"the origin raised {type(error).__name__}: {error}", code="origin") from error


class CustomOrigin(Origin):
    """Reserves room and reports progress for an origin that does not, so that the capacity holds."""

    def __init__(self, origin: Origin) -> None:
        if isinstance(origin, type) or not hasattr(origin, "fetch"):
            raise UsageError(f"an origin is a URL, or an object with a fetch method, not {type(origin)}")
        self._origin = origin
        self.name = str(getattr(origin, "name", "")) or type(origin).__qualname__

    @asynccontextmanager
    async def fetch(self, load: Load) -> AsyncIterator[Body]:
        reserved = -1

        async def reserve(total: int) -> None:
            nonlocal reserved
            if total > reserved:
                await load.reserve(total)
                reserved = total

        async def chunks(body: Body) -> AsyncIterator[bytes]:
            total = 0
            with _origin_errors():
                async for chunk in body.chunks:
                    load.progress(total := total + len(chunk))
                    await reserve(total)
                    yield chunk

        async with AsyncExitStack() as stack:
            with _origin_errors():
                body = await stack.enter_async_context(self._origin.fetch(replace(load, reserve=reserve)))
            if not body.unchanged:
                await reserve(0)
            yield replace(body, chunks=chunks(body))

    async def close(self) -> None:
        if hasattr(self._origin, "close"):
            await self._origin.close()
