"""The live engine: the controller and the dispatcher, on a clock that is handed in.

It does no I/O. The pipeline drives it with real time and a real adapter, the fault simulation with neither.
Callbacks given to it (replies, `done`, `wake`) must not call back into it.
"""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import Protocol

from ..engine.controller import Controller
from ..model import Capacity, Command, DuecacheError, Request, RequestError
from ..policies import make_policy
from .adapter import Stored
from .admission import Admission
from .baseline import Baseline
from .books import Books, Log
from .dispatcher import Dispatcher, Outcome, Purged
from .errors import STOPPING, RefusedError
from .inventory import Abilities
from .job_queues import JobQueues
from .lead import Lead
from .room import Granted
from .settings import DEFAULT_HEADROOM, DEFAULT_HOLD, Settings
from .slots import RESIDENT, Client, Done, Job, Ticket
from .stats import Stats
from .timers import Clock

_MAX_BACKLOG = 65_536  # Then those who cause it are slowed, and at twice as many misses are refused.
_MODEST_BACKLOG = 256


class Observer(Protocol):
    """Sees the requests that the policy sees. It must be quick, change nothing and not call the pipeline."""

    def arrive(self, tickets: Sequence[Ticket]) -> None:
        """A batch, in order. A key that has never been loaded has its declared size, or 1."""

    def measure(self, key: str, size: int) -> None:
        """A load has shown a key's true size."""


class Scheduler:
    def __init__(
        self,
        settings: Settings,
        abilities: Abilities,
        clock: Callable[[], float],
        wake: Callable[[], None],
        *,
        warn: Callable[[str], None],
        log: Log | None = None,
    ) -> None:
        """`wake` is called whenever `next_job` or `tick` may have something new to do."""
        instant = abilities.bare_keys is not None
        capacity = Capacity.parse(settings.capacity)
        hold = (0.0 if instant else DEFAULT_HOLD) if settings.hold is None else settings.hold
        headroom = (0.0 if instant else DEFAULT_HEADROOM) if settings.headroom is None else settings.headroom
        self.budget = Capacity(capacity.limit - int(capacity.limit * headroom), capacity.in_bytes)
        self.hold = hold
        self.stats = Stats(settings.policy, capacity)
        self.stopping = False
        self._settings, self._clock, self._wake = settings, Clock(clock), wake
        self._max_backlog = min(settings.max_windows, _MAX_BACKLOG)
        self._verify = abilities.verify
        self._own, self._onlooker = self.client(), Client(verify=False)
        self._plan = make_policy(settings.policy, self.budget, settings.seed, settings.rounding)
        self._controller = Controller(self.budget, policy=self._plan, max_windows=settings.max_windows)
        self._books = Books(self.stats, log)
        self._queues = JobQueues(capacity.limit, settings.concurrency)
        self._batch = settings.batch if abilities.load_many else 1
        self._lead = Lead(
            places=self._queues.open_places, batch=self._batch, tick=settings.tick, hold=hold, instant=instant
        )
        self._dispatcher = Dispatcher(
            settings, abilities, self._controller, self._queues, self._books, self._lead, self._clock, warn
        )
        self._inventory, self._drift = self._dispatcher.inventory, self._dispatcher.drift
        patient = settings.wait == "always" or self._batch > 1
        self._admission = Admission(self._inventory, self._dispatcher.failures, self._lead, patient=patient)
        self._lru = Baseline(capacity, self._inventory.sizes.known, by_size=settings.weight_by == "size")
        self.observers: list[Observer] = [self._lru]

    @property
    def congested(self) -> bool:
        """So many requests wait for the adapter that their senders should pause."""
        return self._inventory.backlog >= self._max_backlog

    def crowds(self, client: Client) -> bool:
        """Whether this is one of those senders."""
        return self.congested and client.backlog >= min(_MODEST_BACKLOG, self._max_backlog // 2)

    @property
    def busy(self) -> bool:
        """So many loads are under way that one which nobody waits for could delay those that follow."""
        return self._queues.paused or 2 * self._queues.queued_loads >= self._settings.concurrency

    @property
    def has_work(self) -> bool:
        return self._queues.has_work

    @property
    def quiet(self) -> bool:
        """Nobody waits and no call is in flight."""
        queues = self._queues
        return not (self.stats.waiting or queues.loads or queues.others or queues.has_work)

    @property
    def has_deadlines(self) -> bool:
        """Somebody waits who will be answered without a further request."""
        controller = self._controller
        return bool(self._inventory.backlog or (controller.waiting and controller.next_due < inf))

    def holds(self, key: str) -> bool:
        """Whether the key is resident, or on its way in or out."""
        return key in self._inventory.slots

    def client(self) -> Client:
        return Client(self._verify)

    def snapshot(self) -> Stats:
        stats, timings, failures = self.stats, self._lead.timings, self._dispatcher.failures
        stats.plan, stats.lru_cost, stats.loading = (
            self._plan.report(),
            self._lru.cost,
            len(self._queues.loads),
        )
        stats.origin_latency, stats.origin_throughput = timings.median, timings.throughput
        stats.origin_pause = max(0.0, failures.paused_until - self._clock.now - self._clock.elapsed())
        return stats

    # Requests.

    def submit(
        self,
        request: Request,
        slack: float,
        reply: Callable[[Ticket], None] | None = None,
        *,
        target: str | None = None,
        largest: int | None = None,
        announced: bool = False,
        client: Client | None = None,
    ) -> Ticket:
        """Take a request that arrives now and is due in `slack` seconds, whatever its own times say.

        Either this raises RequestError, or `reply` is called exactly once, perhaps before this returns. An
        `announced` request has no slack, and the policy is not told of it again unless the key has left.
        """
        now = self._admit()
        ticket = Ticket.of(request).issue(
            now, 0.0 if announced else slack, reply, self.hold, client or self._own
        )
        ticket.target, ticket.largest = target, inf if largest is None else largest
        if announced and (slot := self._inventory.slots.get(ticket.key)) and (slot.wanted or slot.usable):
            ticket.hit = slot.usable
            self._books.taken([ticket])
            self._dispatcher.serve(slot, ticket)
            self._wake()
        elif refused := self.submit_all([ticket]):
            raise refused[ticket]
        return ticket

    def submit_all(self, tickets: list[Ticket]) -> dict[Ticket, RequestError]:
        """Take tickets that were issued at the latest `now`. Those returned are refused, and get no reply.

        Each stage sees all of them before the next begins, which is much faster than one at a time.
        """
        if self.stopping:
            return dict.fromkeys(tickets, RefusedError(STOPPING, "stopping"))
        refused = self._screen(tickets)
        if refused:
            tickets = [ticket for ticket in tickets if ticket not in refused]
        self._carry_out(tickets, self._decide(tickets, refused), refused)
        return {ticket: error for ticket, error in refused.items() if isinstance(error, RequestError)}

    def cancel(self, tickets: Iterable[Ticket]) -> None:
        """Answer those that still wait with an error, and end the holds of the others."""
        self.now()
        for ticket in tickets:
            self._dispatcher.cancel(ticket)
        self._wake()

    def release(self, ticket: Ticket) -> None:
        """End a served request's hold."""
        self.now()
        self._inventory.release(ticket)
        self._wake()

    # Keys.

    def invalidate(self, names: Iterable[str], done: Purged, *, prefix: bool = False) -> None:
        """No later request gets the present copy of these keys, or of any that starts with one of them.

        `done` is told how many copies there were, when all are gone.
        """
        self._admit()
        self.stats.invalidations += 1
        names = tuple(dict.fromkeys(names))
        self._dispatcher.invalidate(self._inventory.starting_with(names) if prefix else names, done)
        self._wake()

    def expire(self, stored: Stored, ago: float) -> None:
        """If this is still its key's copy, treat it as if its time to live had ended so long `ago`."""
        now, slot = self.now(), self._inventory.slots.get(stored.key)
        if slot is not None and slot.stored is stored:
            self._inventory.expire(slot, now - ago)
            self._wake()

    def pin(self, request: Request, slack: float, done: Done, owner: object = None) -> None:
        """Keep a key until each owner has unpinned it. Raises RequestError, or tells `done` when loaded."""
        ticket = Ticket.of(request).issue(self._admit(), 0.0, None, 0.0, self._own)
        ticket.penalty = ticket.delay = None
        self._admission.measure(ticket)
        self._dispatcher.pin(ticket.key, ticket.size, ticket.weight, slack, done, owner)
        self._wake()

    def unpin(self, key: str, owner: object = None) -> None:
        self.now()
        self._dispatcher.unpin(key, owner)
        self._wake()

    # The clock and the back end.

    def tick(self, late_by: float = 0.0) -> float:
        """Do what has come due. Returns how long nothing more can come due, unless `wake` is called."""
        now, dispatcher, controller = self.now(), self._dispatcher, self._controller
        dispatcher.run_due()
        self._lead.stalls.add(late_by)
        self._admission.note_evictions(now)
        objects = self.stats.capacity.limit / (self._inventory.sizes.mean if self.budget.in_bytes else 1)
        self.stats.lead, most = self._lead.seconds(now, self._queues.queued_loads, max(objects, 1))
        self._apply(controller.advance(now, lead=self.stats.lead))
        self.stats.tick_duration.observe(self._clock.elapsed())
        return min(controller.next_due - most, dispatcher.due) - now

    def next_job(self) -> Job | None:
        self.now()
        due = self._inventory.timers.due
        job = self._dispatcher.next_job()
        if self._inventory.timers.due < due:  # A load that found no room will be tried again.
            self._wake()
        return job

    def reserve(self, job: Job, size: int, granted: Granted) -> bool:
        self.now()
        allowed = self._dispatcher.room.reserve(job, size, granted)
        self._wake()
        return allowed

    def finished(self, job: Job, outcome: Outcome) -> None:
        self.now()
        if isinstance(outcome, Stored) and outcome.size is not None:
            for observer in self.observers:
                observer.measure(job.slot.key, max(outcome.size, 1))
        self._dispatcher.finished(job, outcome)
        self._wake()

    def on_disk(self, free: int | None) -> None:
        """The back end has so many bytes left, or cannot tell."""
        self.now()
        withheld = self.stats.room_withheld
        self._dispatcher.room.on_disk(free)
        if withheld or self.stats.room_withheld:
            self._wake()

    def found(self, stored: Stored, request: Request | None) -> None:
        """The back end has this copy without our doing, and has perhaps answered `request` with it."""
        if self.stopping:
            return
        now, slot, size = self.now(), self._inventory.slots.get(stored.key), max(stored.size or 1, 1)
        self._drift.touch(stored.key)
        if slot is not None and slot.state is RESIDENT and not slot.spoiled and slot.size != size:
            self._drift.changed(slot, stored)
            slot = self._inventory.slots.get(stored.key)
        if request is None:
            if slot is None:
                self._drift.adopt(stored)
            self._wake()
        elif slot is None or slot.keeps_or_awaits_a_copy:
            ticket = Ticket.of(request).issue(now, 0.0, None, 0.0, self._onlooker)
            ticket.size, ticket.weight = size, self._inventory.weight_at(size, ticket.weight, ticket.size)
            refused: dict[Ticket, DuecacheError] = {}
            commands = self._decide([ticket], refused)
            if slot is None:
                self._drift.fetched(stored, size, ticket.weight)
            self._carry_out([ticket], commands, refused)

    def lost(self, key: str) -> None:
        self.now()
        self._drift.lost(key)
        self._wake()

    def begin_listing(self) -> None:
        """Then come `listed` for each part, `end_listing`, and `square` until it is done."""
        self._drift.begin_listing()

    def listed(self, found: Iterable[Stored]) -> None:
        self._drift.listed(found)

    def end_listing(self, *, complete: bool) -> None:
        self._drift.end_listing(complete=complete)

    def square(self, keys: int) -> bool:
        """Act on up to so many of the listing's differences. True when none is left."""
        self.now()
        done = self.stopping or self._drift.square(keys)
        self._wake()
        return done

    def stop(self) -> None:
        """Take no more requests, and answer those that wait without waiting for their deadlines."""
        self.now()
        self.stopping = True
        self._dispatcher.apply(self._controller.finish())
        self._wake()

    def abort(self, error: DuecacheError) -> None:
        """Answer whoever still waits with `error`. No job may be in flight or start afterwards."""
        self.stop()
        self._dispatcher.abort(error)

    def now(self) -> float:
        """Read the clock. It then stands still until it is read again."""
        return self._clock.read()

    def _admit(self) -> float:
        if self.stopping:
            raise RefusedError(STOPPING, "stopping")
        return self.now()

    def _screen(self, tickets: list[Ticket]) -> dict[Ticket, DuecacheError]:
        """Give tickets their true sizes, and find those that the policy need not hear of."""
        inventory, admission, refused = self._inventory, self._admission, dict[Ticket, DuecacheError]()
        if inventory.backlog >= 2 * _MAX_BACKLOG:
            refused = {ticket: overload for ticket in tickets if (overload := admission.overload(ticket))}
        if inventory.refusals.keys or self._queues.paused:
            for ticket in tickets:
                if ticket.key not in inventory.slots and (error := admission.refusal(ticket)):
                    refused[ticket] = error
        for ticket, error in refused.items():
            if not isinstance(error, RequestError):  # The origin's answer is an answer, not a refusal.
                self._books.taken([ticket])
                self._books.failed(ticket, error, ticket.time)
        if inventory.sizes.known:
            for ticket in tickets:
                admission.measure(ticket)
        return refused

    def _decide(self, tickets: list[Ticket], refused: dict[Ticket, DuecacheError]) -> list[Command]:
        controller, plan, now, lead = self._controller, self._plan, self._clock.now, self.stats.lead
        commands: list[Command] = []
        timed, horizon = self._admission.times_misses(now), now + lead
        for ticket in tickets:
            if ticket.key in controller:
                ticket.hit = True
            elif timed and ticket.due > now:
                self._admission.time_miss(ticket)
            try:
                commands += controller.submit(ticket)
            except RequestError as error:
                refused[ticket] = error
            if plan.due <= horizon:
                commands += controller.advance(now, lead=lead)
        return commands

    def _carry_out(
        self, tickets: list[Ticket], commands: list[Command], refused: dict[Ticket, DuecacheError]
    ) -> None:
        if refused:
            tickets = [ticket for ticket in tickets if ticket not in refused]
        self._books.taken(tickets)
        for observer in self.observers:
            observer.arrive(tickets)
        self._apply(commands)
        horizon = self._clock.now + self.stats.lead
        for ticket in tickets:
            if ticket.op is None and not ticket.give_up and ticket.deadline > horizon:
                self._lead.expect(ticket.key, ticket.deadline)
        self._wake()

    def _apply(self, commands: list[Command]) -> None:
        """Carry commands out. If they call for a load, other waiting keys fill up its call to the origin."""
        queued = self._queues.order.slots
        before = len(queued)
        self._dispatcher.apply(commands)
        if len(queued) > before and (spare := -len(queued) % self._batch):
            self._dispatcher.apply(self._controller.load_early(spare))
