"""The live pipeline: the scheduler, run on real time against a real adapter.

This class is the only way in. A source of records takes a `sender`, and one that makes its own requests
uses the `_nowait` methods. The callbacks given to either must not call back into the pipeline.
"""

import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from types import TracebackType
from typing import Any, Self

import anyio
import anyio.lowlevel
from anyio.abc import TaskGroup

from ..model import DuecacheError, Request, UsageError, shown
from ..wire.records import Rules
from .adapter import Adapter, AdapterError, FencedError, Load, Stored, with_defaults
from .books import Log
from .messages import Message, Sender
from .requester import AnswerError, Requester
from .scheduler import STOPPING, Scheduler
from .settings import Settings
from .slots import Done, Job, Ticket
from .stats import Stats
from .tasks import task_group

logger = logging.getLogger("duecache")

_JOBS_BETWEEN_YIELDS = 256  # An adapter that never suspends must not keep the event loop to itself.
_SECONDS_BETWEEN_WARNINGS = 5.0


class Pipeline(Requester):
    """A running cache, for use in `async with`. Leaving the block answers whoever still waits.

    `log` is called with each line of the command log. `fence` is handed to the adapter's `open`.
    """

    def __init__(
        self, settings: Settings, adapter: Adapter, *, log: Log | None = None, fence: int | None = None
    ) -> None:
        super().__init__()
        adapter = with_defaults(adapter)
        self.settings = settings
        self._adapter, self._fence = adapter, fence
        # Unix time at the start, and steady from then on: a clock that steps moves no deadline.
        start = time.time() - time.monotonic()
        self._scheduler = Scheduler(
            settings,
            lambda: start + time.monotonic(),
            self._wake,
            log=log,
            bare_keys=getattr(adapter, "_bare_keys", None),
            verify=getattr(adapter.verify, "__func__", None) is not Adapter.verify,
        )
        self.budget, self.hold = self._scheduler.budget, self._scheduler.hold
        self.rules = Rules(default_within=settings.default_within, weight_by=settings.weight_by)
        self._own = self.sender("pipeline", self._receive)
        self._context: AbstractAsyncContextManager[None] | None = None
        self._tasks: TaskGroup | None = None
        self._worker_starting = False
        self._stirred = False
        self._change: anyio.Event | None = None
        self._next_warning = 0.0

    @property
    def stats(self) -> Stats:
        return self._scheduler.snapshot()

    @property
    def ready(self) -> bool:
        """Whether it has adopted what the cache holds, and is not stopping."""
        return self._tasks is not None and not self._scheduler.stopping

    # The way in for duecache's own sources. docs/library.md lists what is public.

    @property
    def counters(self) -> Stats:
        """`stats` for a source to count in. It leaves the policy alone, so it is safe in mid-step."""
        return self._scheduler.stats

    @property
    def stopping(self) -> bool:
        return self._scheduler.stopping

    @property
    def congested(self) -> bool:
        """Whether `keep_pace` would wait."""
        return self._scheduler.congested

    @property
    def busy(self) -> bool:
        """Whether a load that nobody waits for could delay those that follow."""
        return self._scheduler.busy

    def holds(self, key: str) -> bool:
        """Whether the key is resident, or on its way in or out."""
        return self._scheduler.holds(key)

    def request_nowait(
        self,
        request: Request,
        slack: float,
        reply: Callable[[Ticket], None] | None = None,
        *,
        target: str | None = None,
        announced: bool = False,
    ) -> Ticket:
        """Take a request that is due in `slack` seconds. It raises RequestError, or calls `reply` once.

        An `announced` request is one that the policy was told of ahead of time. It does not wait.
        """
        if announced:
            return self._scheduler.join(request, reply, target)
        return self._scheduler.submit(request, slack, reply, target=target)

    def release_nowait(self, ticket: Ticket) -> None:
        self._scheduler.release(ticket)

    def invalidate_nowait(self, key: str, done: Done) -> None:
        self._scheduler.invalidate(key, done)

    def pin_nowait(self, request: Request, done: Done, owner: object) -> None:
        self._scheduler.pin(request, done, owner)

    def unpin_nowait(self, key: str, owner: object) -> None:
        self._scheduler.unpin(key, owner)

    def sender(self, name: str, send: Callable[[Message], None] | None = None) -> Sender:
        """A way in for a source of records. The source awaits `keep_pace` between batches."""
        return Sender(self._scheduler, self.rules, name, send)

    async def keep_pace(self) -> None:
        """Let other tasks run, and wait while the adapter is too far behind."""
        await anyio.lowlevel.checkpoint()
        while self._scheduler.congested and not self._scheduler.stopping:
            await anyio.sleep(self.settings.tick)

    async def until_answered(self) -> None:
        """Wait for every request that has a time to be answered; `stop` answers the others."""
        while self._tasks is not None and self._scheduler.has_deadlines:
            await anyio.sleep(self.settings.tick)

    async def stop(self) -> None:
        """Refuse new requests, load for those that wait for up to `drain` seconds, and fail the rest."""
        if self._tasks is None:
            return
        self._scheduler.stop()
        with anyio.move_on_after(self.settings.drain):
            while self._tasks is not None and not self._scheduler.quiet:
                await self._changed()
        self._abort(DuecacheError(STOPPING))

    async def __aenter__(self) -> Self:
        if self._context is not None:
            raise UsageError("a pipeline runs only once")
        self._context = self._running()
        await self._context.__aenter__()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool | None:
        return await self._context.__aexit__(kind, error, traceback) if self._context else None

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        await self._adapter.open(self._fence)
        try:
            can_list = await self._list()
            async with task_group() as tasks:
                self._tasks = tasks
                tasks.start_soon(self._keep_time)
                if can_list:
                    tasks.start_soon(self._watch_for_drift)
                self._wake()
                try:
                    yield
                    await self.stop()
                finally:
                    self._abort(DuecacheError(STOPPING))
                    tasks.cancel_scope.cancel()
        finally:
            with anyio.move_on_after(self.settings.timeout, shield=True):
                await self._adapter.close()

    def _abort(self, error: DuecacheError) -> None:
        if self._tasks is not None:
            self._tasks = None
            self._scheduler.abort(error)

    async def _send(self, message: dict[str, Any]) -> None:
        await self.keep_pace()
        if self._tasks is None:
            raise AnswerError("the pipeline is not running: use it in `async with`")
        self._own.take(message)

    def _wake(self) -> None:
        self._stirred = True
        if self._change is not None:
            self._change.set()
            self._change = None
        self._hire()

    async def _changed(self) -> None:
        self._change = self._change or anyio.Event()
        await self._change.wait()

    async def _keep_time(self) -> None:
        tick, late_by = self.settings.tick, 0.0
        while self._tasks is not None:
            self._stirred = False
            nothing_due_until = anyio.current_time() + self._scheduler.tick(late_by)
            self._hire()
            next_tick = anyio.current_time() + tick
            await anyio.sleep_until(next_tick)
            late_by = max(0.0, anyio.current_time() - next_tick)
            if not (self._stirred or self._scheduler.has_work or self._scheduler.stopping):
                with anyio.CancelScope(deadline=nothing_due_until):
                    await self._changed()

    def _hire(self) -> None:
        """Start one more worker. Each hires the next when it takes a job, so there are no idle ones."""
        if not self._worker_starting and self._tasks is not None and self._scheduler.has_work:
            self._worker_starting = True
            self._tasks.start_soon(self._work)

    async def _work(self) -> None:
        self._worker_starting = False
        for _ in range(_JOBS_BETWEEN_YIELDS):
            if self._tasks is None or (job := self._scheduler.next_job()) is None:
                return
            self._hire()
            outcome = await self._attempt(job)
            if self._tasks is None:
                return
            self._scheduler.finished(job, outcome)

    async def _attempt(self, job: Job) -> Stored | AdapterError | bool | None:
        adapter, slot, timeout = self._adapter, job.slot, self.settings.timeout
        try:
            with anyio.move_on_after(timeout):
                if job.op == "load":
                    reserve = partial(self._reserve, job)
                    return await adapter.load(
                        Load(slot.key, size=slot.size, target=slot.target, reserve=reserve)
                    )
                if job.op == "verify":
                    return await adapter.verify(slot.key)
                await adapter.evict(slot.key)
                return None
            error = AdapterError(f"timed out after {timeout:g} s")
        except FencedError as fenced:
            self._abort(fenced)
            raise
        except AdapterError as raised:
            error = raised
        except Exception as raised:  # An adapter's own fault costs that call and no more.
            error = AdapterError(f"{type(raised).__name__}: {raised}")
            error.__cause__ = raised
        # It will be sent as UTF-8, and may quote a file name that is not.
        error.args = (str(error).encode(errors="backslashreplace").decode(),)
        if error.retry:
            self._warn(f"{job.op} of {shown(slot.key)} failed: {error}")
        return error

    async def _reserve(self, job: Job, size: int) -> None:
        verdict: list[AdapterError | None] = []
        decided = anyio.Event()

        def decide(error: AdapterError | None) -> None:
            verdict.append(error)
            decided.set()

        if not self._scheduler.reserve(job, size, decide):
            await decided.wait()
            if verdict[0] is not None:
                raise verdict[0]

    async def _list(self) -> bool:
        self._scheduler.begin_listing()
        found = None
        try:
            if (listing := self._adapter.resident()) is not None:
                found = [stored async for stored in listing]
        finally:
            self._scheduler.end_listing(found)
        return found is not None

    async def _watch_for_drift(self) -> None:
        while True:
            await anyio.sleep(self.settings.rescan)
            try:
                await self._list()
            except FencedError as fenced:
                self._abort(fenced)
                raise
            except Exception as error:
                self._scheduler.stats.adapter_errors["list"] += 1
                self._warn(f"listing the cache failed: {error}")

    def _warn(self, text: str) -> None:
        if time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            logger.warning("%s", text)
