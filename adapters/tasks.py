"""Steps that a cancellation must not cut in half."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, TypeVarTuple, cast

import anyio

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")
_SLOW_BATCH_SECONDS = 0.005
_THREADS = ThreadPoolExecutor(thread_name_prefix="duecache")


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


class _Call:
    __slots__ = ("arguments", "error", "finished", "function", "result", "waiter")

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments
        self.result: Any = None
        self.error: BaseException | None = None
        self.finished = False
        self.waiter: asyncio.Future[None] = asyncio.get_running_loop().create_future()


class Batches:
    """As `in_thread`, for calls so short that the trip to a thread costs more than the call.

    One batch runs at a time, and the calls made meanwhile form the next. If a batch is slow, as on a network
    disk, the next ones start beside it.
    """

    def __init__(self) -> None:
        self._waiting: list[_Call] = []
        self._running = 0

    async def run(self, function: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T:
        call = _Call(function, arguments)
        self._waiting.append(call)
        if len(self._waiting) == 1:
            loop = call.waiter.get_loop()
            if self._running:
                loop.call_later(_SLOW_BATCH_SECONDS, self._start, self._waiting)
            else:
                loop.call_soon(self._start, self._waiting)
        try:
            await call.waiter
        except asyncio.CancelledError:
            if not call.finished:
                call.waiter = call.waiter.get_loop().create_future()
                await to_the_end(call.waiter)
            raise
        if call.error is not None:
            raise call.error
        return cast(_T, call.result)

    def _start(self, calls: list[_Call]) -> None:
        if calls and calls is self._waiting:
            self._waiting = []
            self._running += 1
            _THREADS.submit(self._work, asyncio.get_running_loop(), calls)

    def _work(self, loop: asyncio.AbstractEventLoop, calls: list[_Call]) -> None:
        for call in calls:
            try:
                call.result = call.function(*call.arguments)
            except BaseException as error:
                call.error = error
        loop.call_soon_threadsafe(self._finish, calls)

    def _finish(self, calls: list[_Call]) -> None:
        self._running -= 1
        for call in calls:
            call.finished = True
            if not call.waiter.done():
                call.waiter.set_result(None)
        self._start(self._waiting)
