"""The controller: requests and the time go in, commands come out.

The policy's cache is only a plan, and the controller follows it lazily. A key is loaded when a request
waits for it and the plan holds it, even for an instant. A key that the plan lets go becomes *spare*: it
stays, and goes on serving, until its room is needed. So the real cache never loads more than the plan.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from math import inf, nextafter

from ..model import MAX_WINDOWS, Capacity, Command, Request, RequestError, TooLargeError, UsageError, shown
from ..policies import make_policy
from ..policies.protocol import Policy
from .ledger import Summary
from .moments import agreed


class Controller:
    """A deterministic state machine, with no I/O and no clock of its own.

    `capacity` is a number of objects, or text with a unit such as "2GiB". Every method that returns
    commands returns them in the order in which to carry them out.
    """

    def __init__(
        self,
        capacity: int | str | Capacity,
        *,
        policy: str | Policy = "guarded",
        seed: int = 0,
        rounding: str = "quota",
        max_windows: int = MAX_WINDOWS,
    ) -> None:
        if max_windows < 1:
            raise UsageError(f"the limit on open windows must be at least 1, not {max_windows}")
        self.capacity = Capacity.parse(capacity)
        self.summary = Summary()
        self._plan = make_policy(policy, self.capacity, seed, rounding) if isinstance(policy, str) else policy
        self._in_bytes = self.capacity.in_bytes
        self._now = -inf
        self._free = self.capacity.limit
        self._unpinned = self.capacity.limit
        self._resident: dict[str, Request] = {}  # with the request whose weight and size it has
        self._spare: OrderedDict[str, None] = OrderedDict()  # least recently used first
        self._pinned: dict[str, bool] = {}  # whether the plan holds it too
        self._waiting: dict[str, Request] = {}  # each key that is waited for, with its latest request
        self._crowds: dict[str, dict[Request, None]] = {}  # its waiters in order, once it has had two
        self._max_windows = max_windows
        self._until_count = max_windows  # arrivals that cannot reach the limit on windows

    @property
    def next_due(self) -> float:
        """The earliest time at which `advance` may have something to do."""
        return self._plan.due

    @property
    def waiting(self) -> int:
        """The number of requests not yet answered."""
        summary = self.summary
        return summary.requests - summary.served - summary.dropped - summary.failed

    @property
    def largest(self) -> int:
        """The capacity less what is pinned: the most room that a key can get."""
        return self._unpinned

    @property
    def free(self) -> int:
        """The room that no resident key takes."""
        return self._free

    @property
    def now(self) -> float:
        """The clock: no request may arrive before this."""
        return self._now

    def __contains__(self, key: str) -> bool:
        return key in self._resident

    def submit(self, request: Request) -> list[Command]:
        """Run the clock up to the request's arrival, and take it.

        Deadlines at that very time stay open for further arrivals; `advance` closes them. Raises
        RequestError, and changes nothing, if the request is from the past or its key cannot fit.
        """
        now, key, plan = request.time, request.key, self._plan
        if now < self._now or request.size > self._unpinned:
            self._check(request)
        out: list[Command] = []
        while plan.due < now:
            if plan.due > self._now:
                self._now = plan.due
            plan.step()
            if plan.moves:
                self._follow(out)
        self._now = now
        summary = self.summary
        summary.requests += 1

        if key in self._resident:
            summary.served += 1
            out.append(Command(now, "serve", key, request))
            if self._spare and key in self._spare:
                self._spare.move_to_end(key)
            plan.arrive(request)
        else:
            if key in self._waiting:
                request = self._join_crowd(request)
            self._waiting[key] = request
            if plan.arrive(request):
                plan.moves.insert(0, (0, key))
        if plan.moves:
            self._follow(out)

        self._until_count -= 1
        if self._until_count < 0:
            self._limit_windows(out)
        return out

    def touch(self, keys: Iterable[str]) -> list[Command]:
        """Tell the policy of hits that the caller has served by itself, each an instant after the last.

        Keys that are no longer resident are skipped. The commands are those that fall due meanwhile.
        """
        out: list[Command] = []
        for key in keys:
            if (entry := self._resident.get(key)) is not None:
                now = nextafter(max(self._now, 0.0), inf)
                hit = Request(key, now, weight=entry.weight, size=entry.size)
                out += [
                    command
                    for command in self.submit(hit)
                    if command.op != "serve" or command.request is not hit
                ]
        return out

    def withdraw(self, request: Request) -> bool:
        """Nobody wants this request any more, so load nothing for it. False if it was not waiting.

        It gets no command, and counts as failed.
        """
        if not self._stop_waiting(request):
            return False
        self.summary.failed += 1
        return True

    def advance(self, now: float, *, lead: float = 0.0) -> list[Command]:
        """Run the clock up to and including `now`, treating every deadline as `lead` seconds earlier."""
        out: list[Command] = []
        plan, horizon = self._plan, now + lead
        if not -inf < horizon < inf:
            raise UsageError(f"the time must be finite, not {horizon}; finish() answers everything")
        while plan.due <= horizon:
            if self._now < now:
                self._now = max(self._now, min(now, plan.due - lead))
            plan.step()
            if plan.moves:
                self._follow(out)
        if self._now < now:
            self._now = now
        return out

    def load_early(self, count: int, *, until: float = inf) -> list[Command]:
        """Load `count` waiting keys before they are due, earliest first, so that one call can fetch them all.

        Keys due after `until` go on waiting. The clock stands still, and nobody is dropped. Where the policy
        loads several keys in one step, the last step can take the loads past `count`.
        """
        out: list[Command] = []
        plan, enough = self._plan, self.summary.loads + count
        while self._waiting and self.summary.loads < enough and plan.due <= until:
            plan.step()
            self._follow(out, may_drop=False)
        return out

    def finish(self) -> list[Command]:
        """Let the clock run on until every request is answered."""
        out: list[Command] = []
        plan = self._plan
        while self._waiting:
            if not plan.windows():
                raise RuntimeError(f"the policy lost a request for {shown(next(iter(self._waiting)))}")
            if self._now < plan.due < inf:
                self._now = plan.due
            plan.step()
            self._follow(out)
        return out

    def run(self, requests: Iterable[Request]) -> Iterator[Command]:
        """Replay a trace that is in order of time: submit every request, and finish."""
        for request in agreed(requests):
            yield from self.submit(request)
        yield from self.finish()

    # What the real cache reports back.

    def adopt(self, key: str, *, size: int = 1, weight: float = 1.0) -> list[Command]:
        """`key` turns out to be resident. It is kept while there is room, and serves whoever waits."""
        out: list[Command] = []
        if key not in self._resident:
            entry = Request(key, size=size, weight=weight)
            if self._room(entry) > self._unpinned:
                return [Command(self._now, "evict", key)]
            self._resident[key] = entry
            self._free -= self._room(entry)
            self._spare[key] = None
            self._answer_all(key, "serve", out)
            self._make_room(0, out)
        return out

    def resize(self, key: str, size: int, *, weight: float | None = None) -> list[Command]:
        """A resident key's true size, and perhaps weight, is known. Evicts it if it can never fit."""
        out: list[Command] = []
        old = self._resident.get(key)
        if old is None:
            return out
        new = Request(key, size=size, weight=old.weight if weight is None else weight)
        growth = self._room(new) - self._room(old)
        if (growth if key in self._pinned else self._room(new)) > self._unpinned:
            self.forget(key)
            return [Command(self._now, "evict", key)]
        self._resident[key] = new
        self._free -= growth
        if key in self._pinned:
            self._unpinned -= growth
        self._plan.resize(key, new.size, new.weight)
        self._follow(out)
        self._make_room(0, out)
        return out

    def forget(self, key: str) -> None:
        """`key` is not resident after all: its load failed, or it was removed. This unpins it."""
        self.unpin(key)
        entry = self._resident.pop(key, None)
        if entry is not None:
            self._free += self._room(entry)
            self._spare.pop(key, None)
        self._plan.forget(key)

    def pin(self, key: str, *, size: int = 1, weight: float = 1.0) -> list[Command]:
        """Keep `key` resident until `unpin`, loading it now if need be. Raises TooLargeError."""
        out: list[Command] = []
        if key in self._pinned:
            return out
        entry = self._resident.get(key) or self._waiting.get(key) or Request(key, size=size, weight=weight)
        if self._room(entry) > self._unpinned:
            raise TooLargeError(self._why_no_room(entry))
        planned = key in self._resident and key not in self._spare
        if key not in self._resident:
            self._load(entry, out)
        self._spare.pop(key, None)
        self._pinned[key] = planned
        self._unpinned -= self._room(entry)
        self._follow(out)
        return out

    def unpin(self, key: str) -> None:
        planned = self._pinned.pop(key, None)
        if planned is not None:
            self._unpinned += self._room(self._resident[key])
            if not planned:
                self._spare[key] = None

    def _room(self, entry: Request) -> int:
        return entry.size if self._in_bytes else 1

    def _check(self, request: Request) -> None:
        if request.time < self._now:
            raise RequestError(f"time {request.time} is before the controller's clock, {self._now}")
        room = self._room(request)
        if room > (self.capacity.limit if request.key in self._resident else self._unpinned):
            raise TooLargeError(self._why_no_room(request))

    def _why_no_room(self, entry: Request) -> str:
        key, limit = shown(entry.key), self.capacity.limit
        if self._room(entry) > limit:
            return f"key {key} has {entry.size} bytes, more than the cache's capacity of {limit}"
        unit = "bytes" if self._in_bytes else "objects"
        return f"no room for key {key}: pinned keys take {limit - self._unpinned} of {limit} {unit}"

    def _join_crowd(self, request: Request) -> Request:
        crowd = self._crowds.get(key := request.key)
        if crowd is None:
            crowd = self._crowds[key] = {self._waiting[key]: None}
        if request in crowd:  # The same object twice is two requests.
            request = request._replace()
        crowd[request] = None
        return request

    def _follow(self, out: list[Command], may_drop: bool = True) -> None:
        """Carry out the plan's moves. Making room may add to them on the way."""
        moves, resident, spare = self._plan.moves, self._resident, self._spare
        if len(moves) == 2 and not (spare or self._pinned):
            first, second = moves
            if first[0] == 1 and second[0] == 0 and self._swap(first[1], second[1], out):  # EVICT, LOAD
                moves.clear()
                return
        for move in moves:
            if move[0] == 0:  # LOAD
                key = move[1]
                if key in self._waiting:
                    self._load(self._waiting[key], out)
                elif key in spare:
                    del spare[key]
                elif key in self._pinned:
                    self._pinned[key] = True
            elif move[0] == 1:  # EVICT
                key = move[1]
                if key in self._pinned:
                    self._pinned[key] = False
                elif key in resident:
                    spare[key] = None
            elif move[1] in (self._crowds.get(key := move[1].key) or (self._waiting.get(key),)):
                if may_drop:
                    self._drop(move[1], out)
                elif self._load(self._waiting[key], out):
                    spare[key] = None
        moves.clear()

    def _swap(self, gone: str, key: str, out: list[Command]) -> bool:
        """Take the usual step in one go, if `key` is waited for and needs the room of `gone` and no more."""
        old, new = self._resident.get(gone), self._waiting.get(key)
        if old is None or new is None:
            return False
        if self._in_bytes:
            if not self._free < new.size <= self._free + old.size:
                return False
            self._free += old.size - new.size
        elif self._free:
            return False
        del self._resident[gone]
        self._resident[key] = new
        now, summary = self._now, self.summary
        summary.evictions += 1
        summary.eviction_cost += old.weight
        summary.loads += 1
        summary.load_cost += new.weight
        out.append(Command(now, "evict", gone, None))
        out.append(Command(now, "load", key, new))
        if new.delay is None and key not in self._crowds:
            del self._waiting[key]
            summary.served += 1
            out.append(Command(now, "serve", key, new))
        else:
            self._answer_all(key, "serve", out)
        return True

    def _load(self, entry: Request, out: list[Command]) -> bool:
        key, now, summary = entry.key, self._now, self.summary
        room = entry.size if self._in_bytes else 1
        if room > self._free:
            if room > self._unpinned:
                self._answer_all(key, "error", out)
                return False
            self._make_room(room, out)
        self._free -= room
        self._resident[key] = entry
        summary.loads += 1
        summary.load_cost += entry.weight
        out.append(Command(now, "load", key, entry))
        self._answer_all(key, "serve", out)
        return True

    def _make_room(self, room: int, out: list[Command]) -> None:
        spare, resident, summary = self._spare, self._resident, self.summary
        while self._free < room:
            key = spare.popitem(False)[0] if spare else self._victim()
            entry = resident.pop(key)
            self._free += entry.size if self._in_bytes else 1
            summary.evictions += 1
            summary.eviction_cost += entry.weight
            out.append(Command(self._now, "evict", key))

    def _victim(self) -> str:
        """Choose among the keys that the plan holds: pins or true sizes have left it too little room."""
        while (key := self._plan.shed()) is not None:
            if key in self._resident and key not in self._pinned:
                return key
        # The plan is some moves ahead of us, and has let go of whatever is still here.
        return next(key for key in self._resident if key not in self._pinned)

    def _answer_all(self, key: str, op: str, out: list[Command]) -> None:
        latest = self._waiting.pop(key, None)
        if latest is None:
            return
        waiters = self._crowds.pop(key, None) or (latest,)
        now, summary = self._now, self.summary
        if op == "error":
            summary.failed += len(waiters)
            for request in waiters:
                out.append(Command(now, "error", key, request))
            return
        summary.served += len(waiters)
        for request in waiters:
            out.append(Command(now, "serve", key, request))
            if request.delay is not None:
                summary.delay_cost += request.delay.cost(now - request.time)

    def _stop_waiting(self, request: Request) -> bool:
        key = request.key
        crowd = self._crowds.get(key, {})
        if request not in (crowd or (self._waiting.get(key),)):
            return False
        crowd.pop(request, None)
        if not crowd:
            del self._waiting[key]
            self._crowds.pop(key, None)
        return True

    def _drop(self, request: Request, out: list[Command]) -> None:
        key, summary = request.key, self.summary
        self._stop_waiting(request)
        summary.dropped += 1
        summary.penalty_cost += request.penalty or 0
        if request.delay is not None:
            summary.delay_cost += request.delay.cost(self._now - request.time)
        out.append(Command(self._now, "drop", key, request))

    def _limit_windows(self, out: list[Command]) -> None:
        """Close the earliest windows ahead of time. That is our doing, so it drops nobody."""
        plan = self._plan
        while (count := plan.windows()) > self._max_windows or self.waiting > self._max_windows:
            plan.step()
            self._follow(out, may_drop=False)
        self._until_count = self._max_windows - max(count, self.waiting)
