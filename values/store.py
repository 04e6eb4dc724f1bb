"""The values, kept in step with a controller that decides which of them stay. Any thread may use them.

A hit takes no lock: it leaves the value's name in a buffer, and the controller hears of a few hundred at a
time, and always before it decides anything. A miss that waits is a request with a deadline, at a typical size
and weight that are corrected after the load. A miss that is loaded at once leaves nothing to decide until its
value is there, so the controller hears of it only then. It takes no room meanwhile, and none if it fails.

The controller knows a key by a name made from its hash. The policy can then remember an evicted key without
keeping it, or anything it refers to, alive. Two keys in the cache never share a name.
"""

import logging
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import wraps
from math import inf, nextafter
from typing import Any, Concatenate, ParamSpec, TypeVar

from ..stream.engine.controller import Controller
from ..stream.model import Capacity, Command, Request
from ..stream.pipeline.settings import secret_seed
from .flights import Call, Flight
from .scales import Scales, SizeOf, WeightOf, amount
from .stats import CacheStats

log = logging.getLogger("duecache")

P = ParamSpec("P")
F = TypeVar("F", bound=Flight)

_BUFFER = 256


@dataclass(slots=True, eq=False)
class Entry:
    key: Hashable
    name: str
    value: Any
    size: int
    weight: float
    expires: float | None


def _in_turn(change: Callable[Concatenate["Store", P], None]) -> Callable[Concatenate["Store", P], None]:
    """Make a change under the lock, and never in the middle of another.

    Freeing a value, or any collection of garbage, can run a finalizer that uses the cache. Its change is put
    off until the present one is complete. If a change is cut short, as by KeyboardInterrupt or
    RecursionError, the controller cannot be trusted, and the next change starts with an empty cache.
    """

    @wraps(change)
    def in_turn(store: "Store", /, *args: P.args, **kwargs: P.kwargs) -> None:
        with store.lock:
            changes = store._changes
            changes.append(lambda: change(store, *args, **kwargs))
            if store._changing:
                return
            try:
                store._changing = True
                if store._damaged:
                    store._start_afresh()
                store._damaged = True
                store._catch_up()
                while changes:
                    changes.popleft()()
                store._damaged = False
            finally:
                store._changing = False

    return in_turn


class Store:
    def __init__(
        self,
        capacity: int | str,
        ttl: float | None,
        size_of: SizeOf | None,
        weight_of: WeightOf | None,
        seed: int | None,
    ) -> None:
        self._capacity = Capacity.parse(capacity)
        self._ttl = None if ttl is None else amount("ttl", ttl)
        self._scales = Scales(self._capacity, size_of, weight_of)
        self._seed = secret_seed() if seed is None else seed
        log.debug("a cache of values with capacity %s has seed %d", self._capacity, self._seed)
        self.lock = threading.RLock()
        self.counts = CacheStats(capacity=self._capacity.limit, in_bytes=self._capacity.in_bytes)
        self.ready: dict[Flight, None] = {}
        """Flights that the controller wants loaded, in that order, until their calls start."""
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()  # in order of expiry
        self._flights: dict[Hashable, Any] = {}  # those whose value is still wanted in the cache
        self._named: dict[str, Entry | Flight] = {}
        self._bytes = 0
        self._hits: list[str] = []
        self._controller = Controller(self._capacity, seed=self._seed)
        self._ahead = 0.0  # of the controller's clock over the event loop's, which may start anywhere
        self._changes: deque[Callable[[], None]] = deque()
        self._changing = self._damaged = False

    def find(self, key: Hashable) -> Entry | None:
        """A hit, or None. This is all the work that most hits do."""
        entry = self._entries.get(key)
        if entry is None or (entry.expires is not None and entry.expires <= time.monotonic()):
            return None
        hits = self._hits
        hits.append(entry.name)
        if len(hits) >= _BUFFER:
            self._settle()
        return entry

    def join(self, fresh: F) -> F | Entry:
        """After a miss: the key's flight, which is `fresh` if it had none, or a value that has just come."""
        with self.lock:
            if entry := self.find(fresh.key):
                return entry
            self.counts.misses += 1
            flight: F | None = self._flights.get(fresh.key)
            if flight is None or flight.done:
                flight = self._flights[fresh.key] = fresh
            flight.unheard += 1
            return flight

    @_in_turn
    def expect(self, flight: Flight, now: float, wait: float) -> None:
        """The latest caller of a flight that has not started can wait so long for it to start."""
        if flight.done or flight in self.ready:
            return
        if flight.name is None:
            flight.name = self._name(flight.key)
            self._named[flight.name] = flight
        flight.unheard -= 1
        size, weight = self._scales.typical
        now = self._instant(now)
        flight.requests.append(
            request := Request(flight.name, now, deadline=now + wait, size=size, weight=weight)
        )
        self._follow(self._controller.submit(request))

    @_in_turn
    def release(self, flight: Flight, now: float, batch: int) -> None:
        """A flight is due. Make it ready, with whichever others are due and enough to fill the last batch."""
        controller, ready = self._controller, self.ready
        self._follow(controller.advance(self._instant(now)))
        while controller.waiting and (flight not in ready or len(ready) % batch):
            self._follow(controller.load_early(-len(ready) % batch or 1))

    def start(self, flights: list[F], call: Call) -> None:
        with self.lock:
            self.counts.calls += 1
            self.counts.loads += len(flights)
            for flight in flights:
                flight.call = call
                self.ready.pop(flight, None)

    def land(self, flight: Flight, value: Any, seconds: float) -> None:
        """A flight's value has come, after so long. It is kept, unless something has overtaken it."""
        try:
            size, weight = self._scales.measure(flight.key, value, seconds)
        except Exception as error:
            self.fail(flight, error, seconds)
        else:
            self._land(flight, value, size, weight, seconds)

    @_in_turn
    def fail(self, flight: Flight, error: BaseException, seconds: float) -> None:
        self.counts.failures += 1
        self.counts.load_seconds += seconds
        self._detach(flight)
        flight.end(error=error)

    @_in_turn
    def abandon(self, flight: Flight) -> None:
        """Nobody is going to finish this flight. Whoever waits for it asks again."""
        self._detach(flight)
        flight.end()

    def set(self, key: Hashable, value: Any) -> None:
        hash(key)  # What the user gets wrong must fail before the change starts.
        self._set(key, value, *self._scales.measure(key, value, None))

    def invalidate(self, key: Hashable) -> None:
        hash(key)
        self._invalidate(key)

    @_in_turn
    def clear(self) -> None:
        self._start_afresh()

    def stats(self) -> CacheStats:
        with self.lock:
            self._settle()
            in_bytes = self._bytes if self._capacity.in_bytes else 0
            return replace(self.counts, values=len(self._entries), bytes=in_bytes, pending=len(self._flights))

    @_in_turn
    def _settle(self) -> None:
        """Taking a turn brings everything up to date."""

    @_in_turn
    def _land(self, flight: Flight, value: Any, size: int, weight: float, seconds: float) -> None:
        self.counts.load_seconds += seconds
        if self._flights.get(flight.key) is flight:
            del self._flights[flight.key]
            if flight.name is not None or flight.unheard:  # Otherwise it was evicted while it was loading.
                self._keep(flight.key, flight.name, value, size, weight, flight.unheard)
                flight.name = None
        flight.end(value)

    @_in_turn
    def _set(self, key: Hashable, value: Any, size: int, weight: float) -> None:
        if flight := self._flights.get(key):
            self._detach(flight)
            flight.end(value)
        old = self._entries.get(key)
        self._keep(key, old.name if old else None, value, size, weight, 1)

    @_in_turn
    def _invalidate(self, key: Hashable) -> None:
        if entry := self._entries.get(key):
            self._forget(entry.name)
        if (flight := self._flights.get(key)) and flight.call:  # A load yet to start will see the change.
            self._detach(flight)

    def _keep(self, key: Hashable, name: str | None, value: Any, size: int, weight: float, uses: int) -> None:
        """Store a value. With a `name` it has room already. The controller has yet to hear of `uses`."""
        if (old := self._entries.get(key)) and old.name != name:
            self._forget(old.name)
        if size > self._capacity.limit:
            if name is not None:
                self._forget(name)
            return
        controller, expires = self._controller, None if self._ttl is None else time.monotonic() + self._ttl
        entry = Entry(key, name or self._name(key), value, size, weight, expires)
        self._bytes += size - (old.size if old and old.name == name else 0)
        self._entries[key] = self._named[entry.name] = entry
        if expires is not None:
            self._entries.move_to_end(key)
        if name is None:
            now = self._next_instant()
            self._follow(controller.submit(Request(entry.name, now, size=size, weight=weight)))
            self._follow(controller.advance(now))
            uses -= 1
        elif self._scales.vary:
            self._follow(controller.resize(name, size, weight=weight))
        if uses > 0:
            self._touch([entry.name] * uses)

    def _catch_up(self) -> None:
        if count := len(self._hits):
            names = self._hits[:count]
            del self._hits[:count]  # Other threads may be adding to the end.
            self.counts.hits += count
            self._touch(names)
        if self._ttl is not None:
            now = time.monotonic()
            while (first := next(iter(self._entries.values()), None)) and (first.expires or 0) <= now:
                self.counts.expirations += 1
                self._forget(first.name)

    def _touch(self, names: list[str]) -> None:
        self._follow(self._controller.touch(names))

    def _follow(self, commands: Iterable[Command]) -> None:
        unwanted = []
        for command in commands:
            if command.op == "evict":
                self.counts.evictions += isinstance(self._unname(command.key), Entry)
            elif command.op == "load":
                owner = self._named.get(command.key)
                if isinstance(owner, Flight):
                    self.ready[owner] = None
                elif owner is None:  # Loads that fell due just before its request evicted the key.
                    unwanted.append(command.key)
        for name in unwanted:
            self._controller.forget(name)

    def _next_instant(self) -> float:
        """Requests that are not simultaneous must not look so to the policy."""
        return nextafter(max(self._controller.now, 1.0), inf)

    def _instant(self, loop_time: float) -> float:
        now = self._next_instant()
        self._ahead = max(self._ahead, now - loop_time)
        return max(now, loop_time + self._ahead)

    def _name(self, key: Hashable) -> str:
        name = hex(hash(key))
        while name in self._named:
            name += "+"
        return name

    def _unname(self, name: str) -> Entry | Flight | None:
        owner = self._named.pop(name, None)
        if isinstance(owner, Entry):
            del self._entries[owner.key]
            self._bytes -= owner.size
        elif owner is not None:
            owner.name = None
        return owner

    def _forget(self, name: str) -> None:
        self._unname(name)
        self._controller.forget(name)

    def _detach(self, flight: Flight) -> None:
        """Whatever the flight brings will go to its present callers alone."""
        if self._flights.get(flight.key) is flight:
            del self._flights[flight.key]
        self.ready.pop(flight, None)
        if flight.name is not None:
            for request in flight.requests:
                self._controller.withdraw(request)
            self._forget(flight.name)

    def _start_afresh(self) -> None:
        """Drop every value, and every load that has started. The others go with the next call."""
        self._controller = Controller(self._capacity, seed=self._seed)
        for flight in self._flights.values():
            flight.name, flight.unheard = None, 1
        self._flights = {key: one for key, one in self._flights.items() if not (one.call or one.done)}
        self.ready.update(dict.fromkeys(self._flights.values()))
        self._named, self._entries, self._bytes = {}, OrderedDict(), 0
