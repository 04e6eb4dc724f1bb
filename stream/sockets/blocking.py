"""The client for threads: the async one, on an event loop in a thread of its own."""

import os
import ssl
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial, wraps
from threading import Thread
from typing import Concatenate, ParamSpec, Self, TypeVar

import anyio
from anyio.from_thread import BlockingPortal

from ..model import UsageError
from ..pipeline.requester import UNREACHABLE, AnswerError, Requester
from .client import connect

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def connect_blocking(
    url: str, *, token: str | None = None, tls: ssl.SSLContext | None = None, timeout: float | None = None
) -> "BlockingClient":
    """As `connect`, for code that is not async. Use the result in a `with` block, or call its `close`."""
    return BlockingClient(connect(url, token=token, tls=tls, timeout=timeout))


def _blocking(
    method: Callable[Concatenate[Requester, Arguments], Awaitable[Result]],
) -> Callable[Concatenate["BlockingClient", Arguments], Result]:
    @wraps(method)
    def call(self: "BlockingClient", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return self._wait(partial(method, self._client, *args, **kwargs))

    return call


class BlockingClient:
    """Has the calls of `Client`, which block. Any number of threads may share one."""

    request = _blocking(Requester.request)
    release = _blocking(Requester.release)
    invalidate = _blocking(Requester.invalidate)
    pin = _blocking(Requester.pin)
    unpin = _blocking(Requester.unpin)

    def __init__(self, connecting: AbstractAsyncContextManager[Requester]) -> None:
        ready: Future[tuple[BlockingPortal, Requester]] = Future()

        async def run() -> None:
            async with BlockingPortal() as portal:
                try:
                    async with connecting as client:
                        ready.set_result((portal, client))
                        await portal.sleep_until_stopped()
                except Exception as error:
                    if ready.done():
                        raise
                    ready.set_exception(error)

        self._process = os.getpid()
        self._thread = Thread(target=anyio.run, args=(run,), name="duecache client", daemon=True)
        self._thread.start()
        self._portal, self._client = ready.result()

    def close(self) -> None:
        """Calls that other threads still wait in raise AnswerError."""
        if os.getpid() == self._process:
            with suppress(RuntimeError):  # It is closed already.
                self._portal.start_task_soon(self._portal.stop)
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wait(self, call: Callable[[], Awaitable[Result]]) -> Result:
        if os.getpid() != self._process:
            raise UsageError("a blocking client does not survive a fork: connect in the process that uses it")
        try:
            future = self._portal.start_task_soon(call)
        except RuntimeError:
            raise AnswerError("the client is closed", UNREACHABLE) from None
        try:
            return future.result()
        finally:
            future.cancel()  # After a KeyboardInterrupt, this withdraws the request.
