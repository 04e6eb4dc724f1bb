"""The production scheduler, dispatcher and controller on a fake clock, against a back end that misbehaves.

Everything follows from the seed, so `simulate(seed)` replays a failure exactly.
"""

import heapq
import itertools
import random
from collections import Counter
from functools import partial

from duecache.stream import AdapterError, Request, RequestError, Settings, Stored
from duecache.stream.pipeline.inventory import Abilities
from duecache.stream.pipeline.scheduler import Scheduler
from duecache.stream.policies import POLICIES


class World:
    """A clock, a disk and an origin. It checks the rules from the outside, after every event."""

    def __init__(
        self,
        settings,
        rng,
        *,
        size_of=lambda key: 1,
        latency=lambda: 0.05,
        faults=0.0,
        verify=True,
        bare=False,
    ):
        self.now, self.rng, self.settings = 1000.0, rng, settings
        self.size_of, self.latency, self.faults, self.verify = size_of, latency, faults, verify
        self.events, self.order = [], itertools.count()
        self.log, self.tickets, self.answers = [], [], Counter()
        self.scheduler = Scheduler(
            settings,
            Abilities(verify=verify, bare_keys=self if bare else None),
            lambda: self.now,
            self.stir,
            warn=print,
            log=self.log.append,
        )
        self.capacity = self.scheduler.stats.capacity
        self.disk = {}  # key -> (bytes, the origin's version)
        self.partial = {}  # key -> bytes written so far
        self.version = Counter()
        self.busy = set()
        self.safe_until = {}  # ticket -> the end of its hold
        self.chunked = 0.0  # the share of loads whose length is not known in advance
        self.listing = False
        self.removed = set()  # behind the cache's back, and not yet loaded again
        self.told = self.owed = self.loads = 0
        self.next_tick = None
        self.stir()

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
        until = self.now + seconds
        while self.events and self.events[0][0] <= until:
            self.now, _, action = heapq.heappop(self.events)
            action()
            while self.scheduler.has_work and (job := self.scheduler.next_job()):
                assert job.slot.key not in self.busy, "two calls for one key"
                self.busy.add(job.slot.key)
                getattr(self, job.op + "_begins")(job, job.slot.key)
            assert len(self.partial) <= self.settings.concurrency
            taken = [size for size, _ in self.disk.values()] + list(self.partial.values())
            assert (sum(taken) if self.capacity.in_bytes else len(taken)) <= self.capacity.limit
        self.now = until

    # What senders do.

    def request(self, key, within=0.0, **fields):
        reply = partial(self.answered, self.version[key])
        try:
            self.tickets.append(self.scheduler.submit(Request(key, **fields), within, reply))
        except RequestError:
            return None
        return self.tickets[-1]

    def answered(self, version_at_arrival, ticket):
        self.answers[ticket] += 1
        if ticket.op == "serve" and (self.verify or ticket.key not in self.removed):
            assert self.disk[ticket.key][1] >= version_at_arrival, "served an invalidated copy"
            self.safe_until[ticket] = self.now + ticket.hold
        assert ticket.op != "drop" or ticket.penalty is not None

    def release(self, _key=None):
        if self.safe_until:
            ticket = self.rng.choice(list(self.safe_until))
            del self.safe_until[ticket]
            self.scheduler.release(ticket)

    def invalidate(self, key):
        self.version[key] += 1
        self.owed += 1
        self.scheduler.invalidate([key], partial(self.invalidated, key, self.version[key]))

    def invalidated(self, key, version, removed, error):
        self.told += 1
        assert error or key not in self.disk or self.disk[key][1] >= version

    def pin(self, key):
        try:
            self.scheduler.pin(Request(key), 0, partial(self.pin_answered, key))
            self.owed += 1
        except RequestError:
            pass

    def pin_answered(self, key, error):
        self.told += 1
        assert error or key in self.disk or key in self.removed

    def unpin(self, key):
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
        if self.rng.random() < self.faults:
            return AdapterError("injected", retry=self.rng.random() < 0.8)
        return None

    def finish(self, job, outcome):
        self.busy.remove(job.slot.key)
        self.partial.pop(job.slot.key, None)
        self.scheduler.finished(job, outcome)

    def load_begins(self, job, key):
        assert key not in self.disk, "loads a resident key"
        self.loads += 1
        self.partial[key], size = 0, self.size_of(key)
        chunked = self.rng.random() < self.chunked
        totals = sorted({size // 3, size // 2, size}) if chunked else [size]
        self.after(self.latency(), self.load_goes_on, job, totals, self.version[key])

    def load_goes_on(self, job, totals, version):
        key = job.slot.key
        if error := self.fault():
            self.finish(job, error)
        elif not totals:
            self.disk[key] = (self.partial[key], version)
            self.removed.discard(key)
            self.finish(job, Stored(key, size=self.partial[key]))
        else:
            write = partial(self.after, 0, self.write, job, totals, version)
            timeout = partial(self.time_out, job, len(totals), totals)
            try:
                if self.scheduler.reserve(job, totals[0], write):
                    write(None)
                elif self.faults:
                    self.after(self.rng.choice([0.1, 1000]), timeout)
            except AdapterError as refusal:
                self.finish(job, refusal)

    def time_out(self, job, chunks_left, totals):
        if job.granted is not None and job.slot.key in self.busy and len(totals) == chunks_left:
            totals.clear()
            self.finish(job, AdapterError("timed out"))

    def write(self, job, totals, version, error):
        if error:
            self.finish(job, error)
        else:
            self.partial[job.slot.key] = totals.pop(0)
            self.after(self.latency() if totals else 0, self.load_goes_on, job, totals, version)

    def evict_begins(self, job, key):
        self.check_not_held(key)
        self.after(self.latency() / 10, self.evict_ends, job, key)

    def evict_ends(self, job, key):
        if not (error := self.fault()):
            self.disk.pop(key, None)
        self.finish(job, error)

    def verify_begins(self, job, key):
        self.after(self.latency() / 50, lambda: self.finish(job, self.fault() or key in self.disk))

    def remove(self, key):
        if key not in self.busy and self.disk.pop(key, None):
            self.removed.add(key)

    def list(self, _key=None):
        if not self.listing:
            self.listing = True
            self.scheduler.begin_listing()
            self.after(self.latency(), self.listed, [Stored(k, size=s) for k, (s, _) in self.disk.items()])

    def listed(self, found):
        self.listing = False
        self.scheduler.listed(found)
        self.scheduler.end_listing(complete=True)
        self.scheduler.square(1000)


def simulate(seed):
    rng = random.Random(seed)
    keys = [f"k{number}" for number in range(rng.choice([3, 8, 30]))]
    sizes = {key: rng.choice([0, 1, 10, 30, 60, 99, 400]) for key in keys}
    settings = Settings(
        rng.choice([1, 2, 5, 20, "100B", "300B", "2kB"]),
        policy=rng.choice([*POLICIES, "guarded", "guarded"]),
        seed=seed,
        weight_by=rng.choice(["one", "size"]),
        hold=rng.choice([0, 0, 0.05, 0.05, 0.25, 0.25, 2.0]),
        headroom=rng.choice([0, 0.05, 0.3]),
        concurrency=rng.choice([1, 3, 32]),
        ttl=rng.choice([None, None, 0.5]),
        max_windows=rng.choice([5, 1000]),
    )
    bare = rng.random() < 0.15
    world = World(
        settings,
        rng,
        size_of=sizes.get,
        latency=lambda: rng.choice([0, 0.01, 0.05, 0.05, 0.6]) * rng.random(),
        faults=rng.choice([0, 0.02, 0.3]),
        verify=rng.random() < 0.7 and not bare,
        bare=bare,
    )
    world.chunked = rng.choice([0, 0.5])
    for key in rng.sample(keys, rng.choice([0, 1])):
        if sizes[key] <= 100:
            world.disk[key] = (sizes[key], 0)
    world.scheduler.begin_listing()
    world.listed([Stored(key, size=size) for key, (size, _) in world.disk.items()])

    others = [world.release, world.invalidate, world.pin, world.unpin, world.unpin, world.remove, world.list]
    others = others[:-1] if bare else others  # A bare set is never listed.
    others = rng.sample(others, rng.randrange(len(others) + 1))
    pace, at = rng.choice([0.002, 0.03, 0.3]), 0.0
    for _ in range(rng.randrange(1, 120)):
        at += rng.expovariate(1 / pace)
        key = rng.choice(keys)
        if others and rng.random() < 0.25:
            world.after(at, rng.choice(others), key)
            continue
        fields = {
            "within": rng.choice([0, 0, 0.1, 1, 3]),
            "weight": rng.choice([0, 1, 1, 16]),
            "size": rng.choice([1, sizes[key], 20]),
        }
        fields.update(rng.choice([{}] * 6 + [{"penalty": 0.5}, {"delay": 2.0}]))
        world.after(at, partial(world.request, key, **fields))
    world.run(at + 1e-6)

    if rng.random() < 0.2:
        world.scheduler.stop()
        world.run(rng.choice([0, 0.1]))
        world.scheduler.abort(AdapterError("stopping"))
    else:
        world.run(200)
        world.faults = 0
        for key in keys:  # With a time to live, a pinned key is loaded again for ever.
            world.after(0, world.unpin, key)
        world.run(200)
        stats = world.scheduler.snapshot()
        assert world.scheduler.quiet and not world.busy
        assert stats.resident_objects >= len(world.disk), "lost track of an object"

    assert [world.answers[ticket] for ticket in world.tickets] == [1] * len(world.tickets)
    assert world.told == world.owed
    summary = world.scheduler.stats.summary
    assert summary.requests == len(world.tickets) == summary.served + summary.dropped + summary.failed
    return world
