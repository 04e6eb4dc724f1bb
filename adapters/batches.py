"""Blocking calls so short that a trip to a thread would cost more than the call."""

import asyncio
from collections.abc import Callable
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, TypeVar, TypeVarTuple, cast

from .tasks import to_the_end

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")

_SECONDS_FOR_EACH = 0.0005
_LONGEST_WAIT = 0.01


class _Call:
    __slots__ = ("arguments", "error", "finished", "function", "result", "waiter")

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments
        self.result: Any = None
        self.error: BaseException | None = None
        self.finished = False
        self.waiter: asyncio.Future[None] = asyncio.get_running_loop().create_future()


_Order = tuple[list[_Call], "Lock", "Lock"]


class Batches:
    """Runs calls as `in_thread` does, but those of one turn of the event loop make the trip together.

    The loop stands still for them, since two running threads would hand the interpreter's lock to and fro at
    every system call. It does so only for as long as a healthy disk needs. While a batch is overdue, the next
    ones go to other threads and the loop waits for none.
    """

    def __init__(self) -> None:
        self._waiting: list[_Call] = []
        self._overdue = False
        self._inbox: SimpleQueue[_Order | None] | None = None

    async def run(self, function: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T:
        call = _Call(function, arguments)
        if not self._waiting:
            call.waiter.get_loop().call_soon(self._start)
        self._waiting.append(call)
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

    def close(self) -> None:
        inbox, self._inbox = self._inbox, None
        if inbox is not None:
            inbox.put(None)

    def _start(self) -> None:
        calls, self._waiting = self._waiting, []
        loop = calls[0].waiter.get_loop()
        if self._overdue:
            loop.run_in_executor(None, _work, calls).add_done_callback(lambda _: _finish(calls))
            return
        if self._inbox is None:
            self._inbox = SimpleQueue()
            Thread(target=self._serve, args=(self._inbox,), name="duecache-disk", daemon=True).start()
        # Whichever of the loop's patience and the thread ends first takes `first`.
        busy, first = Lock(), Lock()
        busy.acquire()
        self._inbox.put((calls, busy, first))
        patience = min(_LONGEST_WAIT, _SECONDS_FOR_EACH * (len(calls) + 1))
        if busy.acquire(timeout=patience) or not first.acquire(blocking=False):
            _finish(calls)
        else:
            self._overdue = True

    def _serve(self, inbox: SimpleQueue[_Order | None]) -> None:
        for calls, busy, first in iter(inbox.get, None):
            _work(calls)
            if first.acquire(blocking=False):
                busy.release()
            else:
                calls[0].waiter.get_loop().call_soon_threadsafe(self._finish_late, calls)

    def _finish_late(self, calls: list[_Call]) -> None:
        self._overdue = False
        _finish(calls)


def _work(calls: list[_Call]) -> None:
    for call in calls:
        try:
            call.result = call.function(*call.arguments)
        except BaseException as error:
            call.error = error
        call.arguments = ()  # They may hold an object's bytes.


def _finish(calls: list[_Call]) -> None:
    for call in calls:
        call.finished = True
        if not call.waiter.done():
            call.waiter.set_result(None)
