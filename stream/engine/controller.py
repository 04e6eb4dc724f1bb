"""The controller: requests and the time go in, commands come out.

It runs the clock for a policy's plan (core/plan.py), and residency.py follows that plan with the real cache.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from ..core import prefetch
from ..core.copying import contents, fill
from ..core.links import blank
from ..core.plan import Plan
from ..core.table import Record
from ..model import (
    MAX_SIZE,
    MAX_WINDOWS,
    Capacity,
    Command,
    Request,
    RequestError,
    TooLargeError,
    UsageError,
    shown,
)
from ..policies import make_policy
from ..policies.protocol import Adapted, Policy
from .ledger import Summary
from .moments import agreed
from .residency import Residency


class Controller:
    """A deterministic state machine, with no I/O and no clock of its own.

    `capacity` is a number of objects, or text with a unit such as "2GiB". Every method that returns
    commands returns them in the order in which to carry them out.
    """

    def __init__(
        self,
        capacity: int | str | Capacity,
        *,
        policy: str | Plan | Policy = "guarded",
        seed: int = 0,
        rounding: str = "quota",
        max_windows: int = MAX_WINDOWS,
    ) -> None:
        if max_windows < 1:
            raise UsageError(f"the limit on open windows must be at least 1, not {max_windows}")
        self.capacity = Capacity.parse(capacity)
        if isinstance(policy, str):
            policy = make_policy(policy, self.capacity, seed, rounding)
        self._plan = policy if isinstance(policy, Plan) else Adapted(policy)
        self._cache = Residency(self.capacity, self._plan, Summary())
        self._max_windows = int(min(max_windows, MAX_SIZE))
        self._until_count = self._max_windows  # arrivals that cannot reach the limit on windows

    @property
    def summary(self) -> Summary:
        """What has happened so far. It is always the same object, and up to date."""
        return self._cache.summary

    @summary.setter
    def summary(self, summary: Summary) -> None:
        self._cache.summary = summary

    @property
    def next_due(self) -> float:
        """The earliest time at which `advance` may have something to do."""
        return self._plan.due

    @property
    def waiting(self) -> int:
        """The number of requests not yet answered."""
        summary = self._cache.summary
        return summary.requests - summary.served - summary.dropped - summary.failed

    @property
    def largest(self) -> int:
        """The capacity less what is pinned: the most room that a key can get."""
        return self._cache.unpinned

    @property
    def free(self) -> int:
        """The room that no resident key takes."""
        return self._cache.free

    @property
    def now(self) -> float:
        """The clock: no request may arrive before this."""
        return self._cache.now

    def __contains__(self, key: str) -> bool:
        return self._resident(key) is not None

    def submit(self, request: Request) -> list[Command]:
        """Run the clock up to the request's arrival, and take it.

        Deadlines at that very time stay open for further arrivals; `advance` closes them. Raises
        RequestError, and changes nothing, if the request is from the past or its key cannot fit.
        """
        self._submit(request)
        return self._cache.commands()

    def touch(self, keys: Iterable[str]) -> list[Command]:
        """Tell the policy of hits that the caller has served by itself, each an instant after the last.

        Keys that are no longer resident are skipped. The commands are those that fall due meanwhile.
        """
        cache = self._cache
        for key in keys:
            now = math.nextafter(max(cache.now, 0.0), math.inf)
            self._run_to(now)
            record = self._resident(key)
            if record is not None:
                cache.hit(record, _due_at_once(record, now))
                self._count_window()
        return cache.commands()

    def withdraw(self, request: Request) -> bool:
        """Nobody wants this request any more, so load nothing for it. False if it was not waiting.

        It gets no command, and counts as failed.
        """
        record = self._plan.table.find(request.key)
        if record is None or not record.awaits(request):
            return False
        self._cache.stop_waiting(record, request)
        self._cache.summary.failed += 1
        return True

    def advance(self, now: float, *, lead: float = 0.0) -> list[Command]:
        """Run the clock up to and including `now`, treating every deadline as `lead` seconds earlier."""
        if not -math.inf < now + lead < math.inf:
            raise UsageError(f"the time must be finite, not {now + lead}; finish() answers everything")
        self._advance(float(now), float(lead))
        return self._cache.commands()

    def load_early(self, count: int, *, until: float = math.inf) -> list[Command]:
        """Load `count` waiting keys before they are due, earliest first, so that one call can fetch them all.

        Keys due after `until` go on waiting. The clock stands still, and nobody is dropped. Where the policy
        loads several keys in one step, the last step can take the loads past `count`.
        """
        cache = self._cache
        before = cache.summary.loads
        while cache.awaited and cache.summary.loads - before < count and self._plan.due <= until:
            self._check_plan()
            self._step(False)
        return cache.commands()

    def finish(self) -> list[Command]:
        """Let the clock run on until every request is answered."""
        cache, plan = self._cache, self._plan
        while cache.awaited:
            self._check_plan()
            if cache.now < plan.due < math.inf:
                cache.now = plan.due
            self._step(True)
        return cache.commands()

    def run(self, requests: Iterable[Request]) -> Iterator[Command]:
        """Replay a trace that is in order of time: submit every request, and finish."""
        for request in agreed(requests):
            yield from self.submit(request)
        yield from self.finish()

    # What the real cache reports back.

    def adopt(self, key: str, *, size: int = 1, weight: float = 1.0) -> list[Command]:
        """`key` turns out to be resident. It is kept while there is room, and serves whoever waits."""
        cache = self._cache
        if self._resident(key) is None:
            found = Request(key, size=size, weight=weight)
            if cache.room(found.size) > cache.unpinned:
                return [Command(cache.now, "evict", key)]
            record = self._plan.table.open(key)
            cache.enter(record, found.size, float(found.weight))
            cache.let_go(record)
            cache.answer_all(record, "serve")
            cache.make_room(0)
        return cache.commands()

    def resize(self, key: str, size: int, *, weight: float | None = None) -> list[Command]:
        """A resident key's true size, and perhaps weight, is known. Evicts it if it can never fit."""
        cache, record = self._cache, self._resident(key)
        if record is None:
            return []
        new = Request(key, size=size, weight=record.loaded_weight if weight is None else weight)
        growth = cache.room(new.size) - cache.room(record.loaded_size)
        if (growth if record.pinned else cache.room(new.size)) > cache.unpinned:
            self.forget(key)
            return [Command(cache.now, "evict", key)]
        record.loaded_size, record.loaded_weight = new.size, float(new.weight)
        cache.free -= growth
        if record.pinned:
            cache.unpinned -= growth
        self._plan.resize(key, record.loaded_size, record.loaded_weight)
        cache.follow(True)
        cache.make_room(0)
        return cache.commands()

    def forget(self, key: str) -> None:
        """`key` is not resident after all: its load failed, or it was removed. This unpins it."""
        self.unpin(key)
        record = self._resident(key)
        if record is not None:
            self._cache.leave(record)
        self._plan.forget(key)

    def pin(self, key: str, *, size: int = 1, weight: float = 1.0) -> list[Command]:
        """Keep `key` resident until `unpin`, loading it now if need be. Raises TooLargeError."""
        cache, record = self._cache, self._plan.table.find(key)
        if record is None or not record.resident:
            wanted = None if record is None else record.latest
            if wanted is None:
                wanted = Request(key, size=size, weight=weight)
            self._need_room(key, wanted.size, cache.unpinned)
            cache.make_room(cache.room(wanted.size))  # This may delete the key's record.
            record = self._plan.table.open(key)
            cache.load(record, wanted)
            record.planned = False
        if not record.pinned:
            self._need_room(key, record.loaded_size, cache.unpinned)
            record.pinned = True
            cache.spare.discard(record)
            cache.unpinned -= cache.room(record.loaded_size)
            cache.follow(True)
        return cache.commands()

    def unpin(self, key: str) -> None:
        record = self._resident(key)
        if record is not None and record.pinned:
            record.pinned = False
            self._cache.unpinned += self._cache.room(record.loaded_size)
            if not record.planned:
                self._cache.let_go(record)

    def __reduce__(self) -> tuple[Any, ...]:
        names = ("capacity", "_plan", "_cache", "_max_windows", "_until_count")
        fields = {**vars(self), **{name: getattr(self, name) for name in names}}
        return blank, (type(self),), (fields, contents(self._cache))

    def __setstate__(self, state: Any) -> None:
        fields, parts = state
        fill([(self, fields), *parts])

    def _resident(self, key: str) -> Record | None:
        record = self._plan.table.find(key)
        return record if record is not None and record.resident else None

    def _submit(self, request: Request) -> None:
        cache = self._cache
        if not request.time >= cache.now:
            raise RequestError(f"time {request.time} is before the controller's clock, {cache.now}")
        if request.size > cache.unpinned and cache.room(request.size) > cache.unpinned:
            resident = self._resident(request.key) is not None
            self._need_room(request.key, request.size, self.capacity.limit if resident else cache.unpinned)
        table = self._plan.table
        record = table.open(request.key)
        prefetch.referents(record)
        self._run_to(request.time)  # This may delete the record.
        cache.take(record if record.in_table else table.open(request.key), request)
        self._count_window()

    def _need_room(self, key: str, size: int, most: int) -> None:
        room = self._cache.room(size)
        if room <= most:
            return
        limit, unit = self.capacity.limit, "bytes" if self.capacity.in_bytes else "objects"
        if room > limit:
            raise TooLargeError(
                f"key {shown(key)} has {size} bytes, more than the cache's capacity of {limit}"
            )
        pinned = limit - self._cache.unpinned
        raise TooLargeError(f"no room for key {shown(key)}: pinned keys take {pinned} of {limit} {unit}")

    def _check_plan(self) -> None:
        if not self._plan.windows():
            raise RuntimeError(f"the policy lost the requests for {self._cache.awaited} keys")

    def _step(self, may_drop: bool) -> None:
        self._plan.step()
        if self._plan.moves.count:
            self._cache.follow(may_drop)

    def _run_to(self, now: float) -> None:
        """Do all that is due before `now`."""
        cache, plan = self._cache, self._plan
        while plan.due < now:
            if plan.due > cache.now:
                cache.now = plan.due
            self._step(True)
        cache.now = now

    def _advance(self, now: float, lead: float) -> None:
        cache, plan = self._cache, self._plan
        while plan.due <= now + lead:
            cache.now = max(cache.now, min(now, plan.due - lead))
            self._step(True)
        if cache.now < now:
            cache.now = now

    def _count_window(self) -> None:
        """Past the limit, close the earliest windows ahead of time. That is our doing, so it drops nobody."""
        self._until_count -= 1
        if self._until_count < 0:
            while (count := max(self._plan.windows(), self.waiting)) > self._max_windows:
                self._step(False)
            self._until_count = self._max_windows - count


def _due_at_once(record: Record, now: float) -> Request:
    """A request for a resident key, which needs no checking."""
    request = Request.__new__(Request)
    request.key, request.weight, request.size = record.key, record.loaded_weight, record.loaded_size
    request.time = request.deadline = now
    request.penalty = request.delay = request.series = request.index = request.id = None
    return request
