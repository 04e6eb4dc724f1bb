"""Misses on an event loop: when each load starts, which keys go with it, and who gets the outcome.

Nothing runs here between misses, and only a flight is tied to a loop: that of its first caller. Its load is a
task of its own, so that it outlives any one caller, and is cancelled when the last of them has gone.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Hashable, Iterable
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

from .flights import NOTHING, Call, Flight, Need, current_call
from .store import Entry, Store

Fetch = Callable[[list[Any]], Awaitable[list[Any]]]
"""From what each flight's first caller passed, to each one's value, or NOTHING where there is none."""

_LOOK_AGAIN = 0.05  # How often a caller checks that another thread's loop, on which it depends, still runs.


class _Flight(Flight):
    __slots__ = ("argument", "callers", "due", "loop", "timer")

    def __init__(self, key: Hashable, argument: Any, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(key)
        self.argument, self.loop = argument, loop
        self.callers = 0
        self.due = inf
        self.timer: asyncio.TimerHandle | None = None


class _Call(Call):
    __slots__ = ("flights", "task")

    def __init__(self, flights: list[_Flight]) -> None:
        super().__init__()
        self.flights = flights
        self.task: asyncio.Task[list[Any]] | None = None


class _Lead:
    """How long before its deadline a load must start.

    It follows the time from when calls were due to when they ended, so a busy loop counts as well as a slow
    origin. It allows for nine calls in ten, and a quarter more: the odd stall, which no lead would have
    covered, must not end the batching for the calls after it.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=50)
        self._seconds = 0.0

    def measured(self, seconds: float) -> None:
        self._recent.append(seconds)
        self._seconds = 1.25 * sorted(self._recent)[len(self._recent) * 9 // 10]

    def wait(self, within: float) -> float:
        """How much of `within` to spend waiting.

        A tenth is kept back for surprises. A tenth is always spent, or an origin that is slow from too many
        calls would get still more of them.
        """
        return max(0.1 * within, 0.9 * within - self._seconds) if self._recent else within / 2


class Loading:
    def __init__(self, store: Store, fetch: Fetch, batch: int) -> None:
        self._store, self._fetch, self._batch = store, fetch, batch
        self._lead = _Lead()

    async def get(self, wanted: Iterable[tuple[Hashable, Any]], within: float) -> list[Any]:
        """The values of some keys that have missed, each given with its argument for `fetch`."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + within
        joined: list[_Flight | Entry] = []
        try:
            for key, argument in wanted:
                joined.append(self._join(_Flight(key, argument, loop), within))
            values = []
            for place, one in enumerate(joined):
                while (value := one.value if isinstance(one, Entry) else await self._wait(one)) is NOTHING:
                    assert isinstance(one, _Flight)
                    one = joined[place] = self._join(_Flight(one.key, one.argument, loop), 0.0)
                values.append(value)
                if within and loop.time() > deadline:
                    with self._store.lock:
                        self._store.counts.late += 1
            return values
        finally:
            for one in joined:
                if isinstance(one, _Flight) and not one.done:
                    self._leave(one)

    def _join(self, fresh: _Flight, within: float) -> _Flight | Entry:
        store = self._store
        with store.lock:
            flight = store.join(fresh)
            if isinstance(flight, Entry):
                return flight
            flight.callers += 1
            if flight.call is not None:
                return flight
            if within or self._batch > 1 or flight is not fresh:
                now, wait = fresh.loop.time(), self._lead.wait(within)
                store.expect(flight, now, wait)
                if flight.loop is fresh.loop:
                    self._set_timer(flight, now + wait)
                else:
                    _tell(flight.loop, lambda: self._set_timer(flight, flight.loop.time() + wait))
                return flight
            call = _Call([flight])
            store.start(call.flights, call)
        self._run(call, inf)
        return flight

    async def _wait(self, flight: _Flight) -> Any:
        """The flight's outcome, or NOTHING if it has to be asked for again."""
        loop = asyncio.get_running_loop()
        with Need(flight) as may_wait:
            if not may_wait:
                (value,) = await self._fetch([flight.argument])
                if value is NOTHING:
                    raise KeyError(flight.key)
                return value
            ended: asyncio.Future[None] = loop.create_future()
            waker = partial(_wake, ended)
            flight.wakers[waker] = None
            try:
                while not flight.done:
                    if flight.loop is loop:
                        await ended
                    elif flight.loop.is_running():
                        await asyncio.wait([ended], timeout=_LOOK_AGAIN)
                    else:
                        self._store.abandon(flight)
            finally:
                del flight.wakers[waker]
        if flight.loop is not loop and isinstance(flight.error, asyncio.CancelledError):
            return NOTHING  # The other loop has shut down.
        return flight.outcome()

    def _leave(self, flight: _Flight) -> None:
        """A caller has stopped waiting. Work that nobody waits for is given up."""
        with self._store.lock:
            flight.callers -= 1
            call = flight.call
            flights = call.flights if isinstance(call, _Call) else [flight]
            if flight.callers or any(one.callers and not one.done for one in flights):
                return
            for one in flights:
                self._store.abandon(one)
            work = call.task if isinstance(call, _Call) else flight.timer
            if work is not None:
                _tell(flight.loop, work.cancel)

    def _set_timer(self, flight: _Flight, due: float) -> None:
        if due < flight.due:
            if flight.timer is not None:
                flight.timer.cancel()
            flight.due, flight.timer = due, flight.loop.call_at(due, self._on_due, flight)

    def _on_due(self, due: _Flight) -> None:
        store, loop, calls = self._store, due.loop, []
        with store.lock:
            due.timer = None
            if due.call is not None or due.done:
                return
            store.release(due, loop.time(), self._batch)
            ready = [flight for flight in list(store.ready) if isinstance(flight, _Flight)]
            for flight in ready:
                if flight.loop.is_closed():
                    store.abandon(flight)
            ours = [flight for flight in ready if flight.loop is loop]  # Other loops have their own timers.
            for first in range(0, len(ours), self._batch):
                calls.append(call := _Call(ours[first : first + self._batch]))
                store.start(call.flights, call)
        for call in calls:
            self._run(call, due.due)

    def _run(self, call: _Call, due: float) -> None:
        loop = call.flights[0].loop
        for flight in call.flights:
            if flight.timer is not None:
                flight.timer.cancel()
        began = ended = loop.time()

        async def load() -> list[Any]:
            nonlocal began, ended
            current_call.set(call)
            began = loop.time()
            try:
                return await self._fetch([flight.argument for flight in call.flights])
            finally:
                ended = loop.time()

        def finish(task: asyncio.Task[list[Any]]) -> None:
            # Tasks that the loader started may hold on to the call, which must not hold on to the values.
            flights, call.flights, call.task = call.flights, [], None
            self._finish(flights, task, (ended - began) / len(flights))
            if due < inf and not task.cancelled():
                self._lead.measured(max(0.0, loop.time() - due))

        call.task = loop.create_task(load())
        call.task.add_done_callback(finish)

    def _finish(self, flights: list[_Flight], task: asyncio.Task[list[Any]], seconds: float) -> None:
        store = self._store
        try:
            error = asyncio.CancelledError() if task.cancelled() else task.exception()
            if error is not None:
                for flight in flights:
                    if not flight.done:
                        store.fail(flight, error, seconds)
                return
            for flight, value in zip(flights, task.result(), strict=True):
                if value is NOTHING:
                    store.fail(flight, KeyError(flight.key), seconds)
                else:
                    store.land(flight, value, seconds)
        finally:
            for flight in flights:
                if not flight.done:
                    store.abandon(flight)


def _wake(ended: asyncio.Future[None]) -> None:
    _tell(ended.get_loop(), lambda: None if ended.done() else ended.set_result(None))


def _tell(loop: asyncio.AbstractEventLoop, action: Callable[[], object]) -> None:
    """Do something that belongs on a loop, from any thread. A closed loop has nobody left to tell."""
    if asyncio._get_running_loop() is loop:
        action()
    else:
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(action)
