"""The live pipeline: the scheduler, run on real time against a real adapter.

This class is the only way in. A source of records takes a `sender`, and one that makes its own requests
uses the `_nowait` methods. The callbacks given to either must not call back into the pipeline.
"""

import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from types import TracebackType
from typing import Any, Self

import anyio
import anyio.lowlevel

from ..model import DuecacheError, Request, UsageError
from ..wire.records import Rules
from .adapter import Adapter, FencedError, Stored, offers, with_defaults
from .books import Log
from .calls import Caller
from .crew import Crew
from .errors import STOPPING, RefusedError
from .inventory import Abilities
from .messages import Inbox, Message, Sender
from .requester import AnswerError, Requester
from .scheduler import Observer, Scheduler
from .settings import Settings
from .slots import Done, Ticket
from .stats import Stats
from .tasks import task_group

logger = logging.getLogger("duecache")

_KEYS_AT_A_TIME = 128
_SECONDS_BETWEEN_WARNINGS = 5.0
_SECONDS_BETWEEN_MEASURES = 1.0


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
        self.spellings: Callable[[str, bool], Iterable[str]] = lambda text, prefix: (text,)
        """The keys, or prefixes of keys, that a message means by the key or prefix that it invalidates."""
        self.logs_seed = True
        """False for an owner that calls `log_seed` itself, after the lines that must come first."""
        abilities = Abilities(
            verify=offers(adapter, "verify"),
            revalidate=offers(adapter, "revalidate"),
            load_many=offers(adapter, "load_many"),
            bare_keys=getattr(adapter, "_bare_keys", None),
        )
        # Unix time at the start, and steady from then on: a clock that steps moves no deadline.
        start = time.time() - time.monotonic()
        self._scheduler = Scheduler(
            settings, abilities, lambda: start + time.monotonic(), self._wake, warn=logger.warning, log=log
        )
        self.budget, self.hold = self._scheduler.budget, self._scheduler.hold
        self.rules = Rules(default_within=settings.default_within, weight_by=settings.weight_by)
        self._own = self.sender("pipeline", self._receive)
        self._context: AbstractAsyncContextManager[None] | None = None
        self._crew: Crew | None = None  # while it runs
        self._stirred = False
        self._change: anyio.Event | None = None
        self._next_warning = 0.0

    @property
    def stats(self) -> Stats:
        return self._scheduler.snapshot()

    @property
    def ready(self) -> bool:
        """Whether it has adopted what the cache holds, and is not stopping."""
        return self._crew is not None and not self._scheduler.stopping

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
        largest: int | None = None,
        announced: bool = False,
    ) -> Ticket:
        """Take a request that is due in `slack` seconds. It raises RequestError, or calls `reply` once.

        It fails rather than have more than `largest` bytes loaded. An `announced` request is one that the
        policy was told of ahead of time. It does not wait.
        """
        return self._scheduler.submit(
            request, slack, reply, target=target, largest=largest, announced=announced
        )

    def cancel_nowait(self, ticket: Ticket) -> None:
        """Answer a request that still waits with the error `cancelled`, or end the hold of a served one."""
        self._scheduler.cancel((ticket,))

    def expire_nowait(self, stored: Stored, stale_since: float | None = None) -> None:
        """If this is still its key's copy, treat it as past its time to live since that Unix time, or now."""
        self._scheduler.expire(stored, 0.0 if stale_since is None else max(0.0, time.time() - stale_since))

    def found_nowait(self, stored: Stored, request: Request | None = None) -> None:
        """The back end has this copy without our doing, and has perhaps answered `request` with it.

        A new copy stays if the policy would load it for that request; with none, while there is room.
        """
        self._scheduler.found(stored, request)

    def lost_nowait(self, key: str) -> None:
        """The back end no longer has the key."""
        self._scheduler.lost(key)

    def log_seed(self) -> None:
        logger.info("the policy's seed is %d", self.settings.seed)

    def observe(self, observer: Observer) -> None:
        """Show `observer` every request that the policy is shown from now on."""
        self._scheduler.observers.append(observer)

    def release_nowait(self, ticket: Ticket) -> None:
        self._scheduler.release(ticket)

    def invalidate_nowait(self, key: str, done: Done) -> None:
        self._scheduler.invalidate((key,), lambda _, error: done(error))

    def pin_nowait(self, request: Request, done: Done, owner: object) -> None:
        self._scheduler.pin(request, 0.0, done, owner)

    def unpin_nowait(self, key: str, owner: object) -> None:
        self._scheduler.unpin(key, owner)

    def sender(self, name: str, send: Callable[[Message], None] | None = None) -> Sender:
        """A way in for a source of records. The source awaits `keep_pace` between batches."""
        return Sender(self._scheduler, self.rules, name, send, lambda *named: self.spellings(*named))

    async def keep_pace(self, sender: Inbox | None = None) -> None:
        """Let other tasks run, and wait while the adapter is too far behind (with `sender`'s requests)."""
        await anyio.lowlevel.checkpoint()
        while (self.congested if sender is None else sender.crowding) and not self.stopping:
            await anyio.sleep(self.settings.tick)

    async def until_answered(self) -> None:
        """Wait for every request that has a time to be answered; `stop` answers the others."""
        while self._crew is not None and self._scheduler.has_deadlines:
            await anyio.sleep(self.settings.tick)

    async def stop(self) -> None:
        """Refuse new requests, load for those that wait for up to `drain` seconds, and fail the rest."""
        if self._crew is None:
            return
        self._scheduler.stop()
        with anyio.move_on_after(self.settings.drain):
            while self._crew is not None and not self._scheduler.quiet:
                await self._changed()
        self._abort(RefusedError(STOPPING, "stopping"))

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
        if self.logs_seed:
            self.log_seed()
        try:
            can_list = await self._list()
            await self._new_caller().measure_space()
            async with task_group() as tasks:
                self._crew = Crew(tasks, self._scheduler, self._new_caller, self._abort)
                tasks.start_soon(self._keep_time)
                tasks.start_soon(self._watch_space)
                if can_list:
                    tasks.start_soon(self._watch_for_drift)
                self._wake()
                try:
                    yield
                    await self.stop()
                finally:
                    self._abort(RefusedError(STOPPING, "stopping"))
                    tasks.cancel_scope.cancel()
        finally:
            with anyio.move_on_after(self.settings.timeout, shield=True):
                await self._adapter.close()

    def _abort(self, error: DuecacheError) -> None:
        if self._crew is not None:
            self._crew.dismissed, self._crew = True, None
            self._scheduler.abort(error)

    async def _send(self, message: dict[str, Any]) -> None:
        if "op" in message or self.holds(message["key"]):  # Only what adds a load waits for the others.
            await anyio.lowlevel.checkpoint()
        else:
            await self.keep_pace(self._own)
        if self._crew is None:
            raise AnswerError("the pipeline is not running: use it in `async with`", "stopping")
        self._own.take(message)

    def _withdraw(self, call_id: int) -> None:
        if self._crew is not None:
            self._own.take({"op": "cancel", "id": call_id})

    def _wake(self) -> None:
        self._stirred = True
        if self._change is not None:
            self._change.set()
            self._change = None
        if self._crew is not None:
            self._crew.rouse()

    async def _changed(self) -> None:
        self._change = self._change or anyio.Event()
        await self._change.wait()

    async def _keep_time(self) -> None:
        tick, late_by = self.settings.tick, 0.0
        while self._crew is not None:
            self._stirred = False
            nothing_due_until = anyio.current_time() + self._scheduler.tick(late_by)
            self._crew.rouse()
            next_tick = anyio.current_time() + tick
            await anyio.sleep_until(next_tick)
            late_by = max(0.0, anyio.current_time() - next_tick)
            if not (self._stirred or self._scheduler.has_work or self._scheduler.stopping):
                with anyio.CancelScope(deadline=nothing_due_until):
                    await self._changed()

    def _new_caller(self) -> Caller:
        return Caller(self._adapter, self._scheduler, self.settings.timeout, self._warn)

    async def _list(self) -> bool:
        """Square the back end's list with ours, in steps short enough to delay no answer."""
        scheduler, found, complete = self._scheduler, list[Stored](), False
        scheduler.begin_listing()
        try:
            if (listing := self._adapter.resident()) is None:
                return False
            async for stored in listing:
                found.append(stored)
                if len(found) == _KEYS_AT_A_TIME:
                    scheduler.listed(found)
                    found.clear()
                    await anyio.lowlevel.checkpoint()
            scheduler.listed(found)
            complete = True
        finally:
            scheduler.end_listing(complete=complete)
        while not scheduler.square(_KEYS_AT_A_TIME):
            await anyio.lowlevel.checkpoint()
        return True

    async def _watch_space(self) -> None:
        while True:
            await anyio.sleep(_SECONDS_BETWEEN_MEASURES)
            await self._new_caller().measure_space()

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
