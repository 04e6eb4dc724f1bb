"""Steps that a cancellation must not cut in half."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar, TypeVarTuple

import anyio

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")


async def to_the_end(step: Awaitable[_T]) -> _T:
    """Await `step`, and let a cancellation through only afterwards, so that clean-up never races with it.

    An anyio shield alone would not hold back `Task.cancel`, which `asyncio.timeout` uses.
    """
    future = asyncio.ensure_future(step)
    cancelled = None
    with anyio.CancelScope(shield=True):
        while not future.done():
            try:
                await asyncio.wait([future])
            except asyncio.CancelledError as error:
                cancelled = error
    if cancelled is None:
        return future.result()
    if not future.cancelled():
        future.exception()  # Or asyncio would log that nobody looked.
    raise cancelled


async def in_thread(function: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T:
    """Run a short blocking call off the event loop, to its end."""
    return await to_the_end(asyncio.get_running_loop().run_in_executor(None, function, *arguments))
