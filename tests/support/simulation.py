"""The production scheduler, dispatcher and controller on a fake clock, against a back end that misbehaves."""

import heapq
import itertools
from collections import Counter, defaultdict
from functools import partial

from duecache.stream import AdapterError, Request, RequestError, Stored
from duecache.stream.pipeline.adapter import NoSpaceError
from duecache.stream.pipeline.errors import StartOverError
from duecache.stream.pipeline.inventory import Abilities
from duecache.stream.pipeline.scheduler import Scheduler

TAGGED = {"etag": '"v"'}


class World:
    """A clock, a disk and an origin. It checks the rules from the outside, after every event."""

    def __init__(
        self, settings, rng, *, size_of=lambda key: 1, latency=lambda: 0.05, faults=0.0, **abilities
    ):
        self.now, self.rng, self.settings = 1000.0, rng, settings
        self.size_of, self.latency, self.faults = size_of, latency, faults
        self.abilities = Abilities(bare_keys=self if abilities.pop("bare", False) else None, **abilities)
        self.events, self.order = [], itertools.count()
        self.log, self.warnings, self.tickets, self.answers = [], [], [], Counter()
        self.scheduler = Scheduler(
            settings,
            self.abilities,
            lambda: self.now,
            self.stir,
            warn=self.warnings.append,
            log=self.log.append,
        )
        self.stats = self.scheduler.stats
        self.clients = defaultdict(self.scheduler.client)
        self.disk = {}  # key -> (bytes, the origin's version)
        self.partial = {}  # key -> bytes written so far
        self.version = Counter()
        self.busy = set()
        self.safe_until = {}  # ticket -> the end of its hold
        self.unanswered = Counter()  # by key
        self.pinned = set()
        self.listing = False
        self.removed = set()  # behind the cache's back, and not yet loaded again
        self.told = self.owed = self.calls = self.onlookers = 0
        self.steered = False
        self.fetches = []  # the time and keys of each call to the origin
        self.left_alone_until = 0

        self.chunked = 0.0  # the share of loads whose length is not known in advance
        self.changed = 0.0  # the share of revalidations that find another object
        self.rate = float("inf")  # bytes a second, for each load
        self.space = float("inf")  # what other writers have left of the disk
        self.headers = TAGGED
        self.next_tick = None
        self.stir()

    @property
    def loads(self):
        return sum(len(keys) for _, keys in self.fetches)

    @property
    def used(self):
        return sum(size for size, _ in self.disk.values()) + sum(self.partial.values())

    def after(self, delay, action, *arguments):
        heapq.heappush(self.events, (self.now + delay, next(self.order), partial(action, *arguments)))

    def stir(self):
        self.tick_in(self.settings.tick)

    def tick_in(self, delay):
        if delay < float("inf") and (self.next_tick is None or self.now + delay < self.next_tick):
            self.next_tick = self.now + delay
            self.after(delay, self.tick, self.next_tick)

    def tick(self, when):
        if when == self.next_tick:
            self.next_tick = None
            self.tick_in(max(self.scheduler.tick(), self.settings.tick))

    def run(self, seconds):
        until, capacity = self.now + seconds, self.stats.capacity
        while self.events and self.events[0][0] <= until:
            self.now, _, action = heapq.heappop(self.events)
            action()
            while self.scheduler.has_work and (job := self.scheduler.next_job()):
                self.begin(job)
            taken = self.used if capacity.in_bytes else len(self.disk | self.partial)
            assert taken <= capacity.limit or self.steered
        self.now = until

    # What senders do.

    def request(self, key, within=0.0, client=0, then=None, announced=False, **fields):
        reply = partial(self.answered, self.version[key], then)
        self.unanswered[key] += 1
        try:
            ticket = self.scheduler.submit(
                Request(key, **fields), within, reply, announced=announced, client=self.clients[client]
            )
        except RequestError:
            self.unanswered[key] -= 1
            return None
        self.tickets.append(ticket)
        return ticket

    def answered(self, version_at_arrival, then, ticket):
        self.answers[ticket] += 1
        self.unanswered[ticket.key] -= 1
        if ticket.op == "serve" and (self.abilities.verify or ticket.key not in self.removed):
            size, version = self.disk[ticket.key]
            assert version >= version_at_arrival, "served an invalidated copy"
            assert ticket.stored.size in (None, size)
            self.safe_until[ticket] = self.now + ticket.hold
        if ticket.op == "serve" and self.settings.ttl and ticket.stored.loaded_at:
            allowed = self.settings.ttl + ticket.stale * self.settings.stale_if_error + 2 * self.settings.tick
            assert self.now <= ticket.stored.loaded_at + allowed, "served an expired copy"
        assert ticket.op != "drop" or ticket.penalty is not None
        if then:
            self.after(0, then)

    def release(self, _key=None):
        if self.safe_until:
            ticket = self.rng.choice(list(self.safe_until))
            del self.safe_until[ticket]
            self.scheduler.release(ticket)

    def cancel(self, _key=None):
        if self.tickets:
            self.cancel_all([self.rng.choice(self.tickets[-10:])])

    def vanish(self, _key=None, client=0):
        self.cancel_all([one for one in self.tickets if one.client is self.clients[client] and not one.op])

    def cancel_all(self, tickets):
        for ticket in tickets:
            self.safe_until.pop(ticket, None)
        self.scheduler.cancel(tickets)
        assert all(ticket.op for ticket in tickets)

    def invalidate(self, key, prefix=False):
        keys = [
            one for one in self.version | Counter(self.busy) | Counter(list(self.disk)) if one.startswith(key)
        ]
        keys = keys if prefix else [key]
        self.version.update(keys)
        self.owed += 1
        versions = {one: self.version[one] for one in keys}
        self.scheduler.invalidate([key], partial(self.invalidated, versions), prefix=prefix)

    def invalidated(self, versions, removed, error):
        self.told += 1
        assert error or all(key not in self.disk or self.disk[key][1] >= versions[key] for key in versions)

    def pin(self, key):
        try:
            self.scheduler.pin(Request(key), 0, partial(self.pin_answered, key))
            self.owed += 1
            self.pinned.add(key)
        except RequestError:
            pass

    def pin_answered(self, key, error):
        self.told += 1
        self.pin_error = error
        assert error or key in self.disk or key in self.removed

    def unpin(self, key):
        self.pinned.discard(key)
        self.scheduler.unpin(key)

    # What the back end does.

    def add(self, key):
        """With `discard`, stands in for the memory adapter's set of keys."""
        assert key not in self.disk and key not in self.busy
        self.disk[key] = (1, self.version[key])
        self.removed.discard(key)

    def discard(self, key):
        self.check_not_held(key)
        self.disk.pop(key, None)

    def check_not_held(self, key):
        self.safe_until = {ticket: end for ticket, end in self.safe_until.items() if end > self.now + 1e-9}
        assert all(ticket.key != key for ticket in self.safe_until), "evicts a held key"

    def fault(self):
        if not self.faults or self.rng.random() >= self.faults:
            return None
        kinds = [{}] * 7 + [{"retry": False}, {"retry": False, "status": 404}, {"retry_after": 0.7}]
        return AdapterError("injected", **self.rng.choice(kinds))

    def measure_space(self, _key=None):
        self.scheduler.on_disk(None if self.space == float("inf") else max(0, self.space - self.used))

    def crowd_disk(self, _key=None):
        self.space = self.rng.choice([0, 50, 200, 10_000])
        self.measure_space()

    def remove(self, key):
        if key not in self.busy and self.disk.pop(key, None):
            self.removed.add(key)

    def fetch_unasked(self, key):
        """As a cache that is only steered does. It can then be over its capacity until evictions follow."""
        if key not in self.disk and not self.scheduler.holds(key):
            self.disk[key] = (self.size_of(key), self.version[key])
            self.removed.discard(key)
        if key in self.disk and key not in self.busy:
            self.steered = True
            before = self.stats.summary.requests
            self.scheduler.found(self.stored(key), self.rng.choice([None, Request(key, penalty=1)]))
            self.onlookers += self.stats.summary.requests - before

    def stored(self, key, **more):
        return Stored(key, size=self.disk[key][0], headers=self.headers, **more)

    def list(self, _key=None):
        if not self.listing:
            self.listing = True
            self.scheduler.begin_listing()
            self.after(self.latency(), self.listed, [self.stored(key) for key in self.disk])

    def listed(self, found):
        self.scheduler.listed(found)
        self.scheduler.end_listing(complete=True)
        self.square()

    def square(self):
        self.listing = not self.scheduler.square(4)
        if self.listing:
            self.after(0.001, self.square)

    # Each call is a generator. It yields how long it takes, and returns an outcome for each of its keys.

    def begin(self, job):
        jobs = (job, *job.along)
        keys = [one.slot.key for one in jobs]
        assert self.busy.isdisjoint(keys), "two calls for one key"
        self.busy.update(keys)
        self.calls += job.op == "load"
        assert self.calls <= self.settings.concurrency and len(keys) <= self.settings.batch
        self.go_on(getattr(self, job.op + "_call")(jobs, keys), jobs)

    def go_on(self, call, jobs):
        try:
            step = next(call)
        except StopIteration as end:
            self.finish(jobs, end.value)
        else:
            again = partial(self.go_on, call, jobs)
            step(again) if callable(step) else self.after(step, again)

    def finish(self, jobs, outcomes):
        self.calls -= jobs[0].op == "load"
        for job in jobs:
            self.partial.pop(job.slot.key, None)
            job.received = 0
        if isinstance(outcomes[0], NoSpaceError):
            self.measure_space()
        for job, outcome in zip(jobs, outcomes, strict=True):
            self.busy.remove(job.slot.key)
            if job.op == "load" and isinstance(outcome, AdapterError) and outcome.retry_after:
                self.left_alone_until = max(self.left_alone_until, self.now + outcome.retry_after)
            self.scheduler.finished(job, outcome)

    def evict_call(self, _jobs, keys):
        self.check_not_held(keys[0])
        yield self.latency() / 10
        if not (error := self.fault()):
            self.disk.pop(keys[0], None)
        return [error]

    def verify_call(self, _jobs, keys):
        yield self.latency() / 50
        return [self.fault() or keys[0] in self.disk]

    def load_call(self, jobs, keys):
        assert self.now >= self.left_alone_until, "did not leave the origin alone"
        for job, key in zip(jobs, keys, strict=True):
            assert self.unanswered[key] or key in self.pinned or self.steered, "loads for nobody"
            assert job.copy or key not in self.disk, "loads a resident key"
        self.fetches.append((self.now, keys))
        versions, latency = {key: self.version[key] for key in keys}, self.latency()
        yield min(latency, jobs[0].patience)
        if error := StartOverError("slow") if latency > jobs[0].patience else self.fault():
            return [error] * len(jobs)
        if jobs[0].copy and keys[0] in self.disk and self.rng.random() >= self.changed:
            return [self.stored(keys[0], unchanged=True, loaded_at=self.now)]
        for job in jobs:
            if error := (yield from self.transfer(job, job.slot.key)):
                return [error if one is job else StartOverError("batch") for one in jobs]
        for key in keys:
            self.check_not_held(key)
            self.disk[key] = (self.partial.pop(key), versions[key])
            self.removed.discard(key)
        return [self.stored(key, loaded_at=self.now) for key in keys]

    def transfer(self, job, key):
        size, self.partial[key] = self.size_of(key), 0
        chunked = self.chunked and self.rng.random() < self.chunked
        for total in sorted({size // 3, size // 2, size}) if chunked else [size]:
            if error := (yield from self.reserve(job, total)):
                return error
            more = total - self.partial[key]
            if self.space < float("inf") and self.used + more > self.space:
                return NoSpaceError("no space left")
            self.partial[key] = job.received = total
            yield more / self.rate + (self.latency() if total < size else 0)
            if error := self.fault():
                return error
        return None

    def reserve(self, job, total):
        verdicts, resumes = [], []

        def decide(error):
            verdicts.append(error)
            if len(verdicts) == 1:
                self.after(0, resumes[0])

        try:
            if self.scheduler.reserve(job, total, decide):
                return None
        except AdapterError as refusal:
            return refusal
        if self.faults:
            self.after(self.rng.choice([0.1, 100]), decide, AdapterError("timed out"))
        yield resumes.append
        return verdicts[0]
