"""The live engine: the controller and the dispatcher, on a clock that is handed in.

It does no I/O. The pipeline drives it with real time and a real adapter, the fault simulation with neither.
Callbacks given to it (replies, `done`, `wake`) must not call back into it.
"""

from collections.abc import Callable, Iterable
from math import inf

from ..engine.controller import Controller
from ..model import Capacity, Command, DuecacheError, Request, RequestError
from ..policies import make_policy
from .adapter import AdapterError, Stored
from .baseline import Baseline
from .books import Books, Log
from .dispatcher import Dispatcher
from .job_queues import JobQueues
from .lead import Lead
from .settings import DEFAULT_HEADROOM, DEFAULT_HOLD, Settings
from .slots import Done, Job, Ticket
from .stats import Stats
from .timers import Clock

_MAX_BACKLOG = 65_536
STOPPING = "the cache is stopping"


class Scheduler:
    def __init__(
        self,
        settings: Settings,
        clock: Callable[[], float],
        wake: Callable[[], None],
        *,
        log: Log | None = None,
        bare_keys: set[str] | None = None,
        verify: bool = True,
    ) -> None:
        """`wake` is called whenever `next_job` or `tick` may have something new to do.

        `bare_keys` is the back end itself, if that is only a set of keys: then loads take no time, and
        there is nothing for a reader to open.
        """
        instant = bare_keys is not None
        capacity = Capacity.parse(settings.capacity)
        hold = (0.0 if instant else DEFAULT_HOLD) if settings.hold is None else settings.hold
        headroom = (0.0 if instant else DEFAULT_HEADROOM) if settings.headroom is None else settings.headroom
        self.budget = Capacity(capacity.limit - int(capacity.limit * headroom), capacity.in_bytes)
        self.hold = hold
        self.stats = Stats(settings.policy, capacity)
        self.stopping = False
        self._settings, self._clock, self._wake = settings, Clock(clock), wake
        self._by_size = settings.weight_by == "size"
        self._max_backlog = min(settings.max_windows, _MAX_BACKLOG)
        self._plan = make_policy(settings.policy, self.budget, settings.seed, settings.rounding)
        self._lru = Baseline(capacity, by_size=self._by_size)
        self._controller = Controller(self.budget, policy=self._plan, max_windows=settings.max_windows)
        self._books = Books(self.stats, log)
        self._lead = Lead(concurrency=settings.concurrency, tick=settings.tick, hold=hold, instant=instant)
        self._queues = JobQueues(capacity.limit, settings.concurrency)
        self._dispatcher = Dispatcher(
            self._controller,
            self._queues,
            self._books,
            self._lead,
            self._clock,
            verify=verify,
            by_size=self._by_size,
            ttl=settings.ttl,
            bare_keys=bare_keys,
        )

    @property
    def congested(self) -> bool:
        """So many requests wait for the adapter that senders should pause."""
        return self._dispatcher.backlog >= self._max_backlog

    @property
    def busy(self) -> bool:
        """So many loads are under way that one which nobody waits for could delay those that follow."""
        return 2 * self._queues.queued_loads >= self._settings.concurrency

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
        return bool(self._dispatcher.backlog or (controller.waiting and controller.next_due < inf))

    def holds(self, key: str) -> bool:
        """Whether the key is resident, or on its way in or out."""
        return key in self._dispatcher.slots

    def snapshot(self) -> Stats:
        self.stats.plan = self._plan.report()
        self.stats.lru_cost = self._lru.cost
        self.stats.loading = len(self._queues.loads)
        return self.stats

    def submit(
        self,
        request: Request,
        slack: float,
        reply: Callable[[Ticket], None] | None = None,
        *,
        target: str | None = None,
    ) -> Ticket:
        """Take a request that arrives now and is due in `slack` seconds, whatever its own times say.

        Either this raises RequestError, or `reply` is called exactly once, perhaps before this returns.
        """
        ticket = Ticket.issue(request, self.now(), slack, reply, self.hold)
        ticket.target = target
        if refused := self.submit_all([ticket]):
            raise refused[ticket]
        return ticket

    def submit_all(self, tickets: list[Ticket]) -> dict[Ticket, RequestError]:
        """Take tickets that were issued at the latest `now`. Those returned are refused, and get no reply.

        Each stage sees all of them before the next begins, which is much faster than one at a time.
        """
        if self.stopping:
            return dict.fromkeys(tickets, RequestError(STOPPING))
        controller, dispatcher, plan = self._controller, self._dispatcher, self._plan
        now, lead, measured = self._clock.now, self.stats.lead, dispatcher.sizes.known
        commands: list[Command] = []
        refused = {}
        for ticket in tickets:
            if measured:
                ticket.size, ticket.weight = self._true_size(ticket)
            try:
                commands += controller.submit(ticket)
            except RequestError as error:
                refused[ticket] = error
            if plan.due <= now + lead:
                commands += controller.advance(now, lead=lead)
        if refused:
            tickets = [ticket for ticket in tickets if ticket not in refused]
        self._books.taken(tickets)
        self._lru.arrive(tickets, measured)
        dispatcher.apply(commands)
        for ticket in tickets:
            if ticket.op is None and not ticket.give_up and ticket.deadline > now + lead:
                self._lead.expect(ticket.key, ticket.deadline)
        self._wake()
        return refused

    def join(
        self, request: Request, reply: Callable[[Ticket], None] | None, target: str | None = None
    ) -> Ticket:
        """Like `submit` with no slack, for a request that the policy has been told of ahead of time.

        It is not told again, unless the key has left since.
        """
        now = self._admit()
        if not self.holds(request.key):
            return self.submit(request, 0.0, reply, target=target)
        ticket = Ticket.issue(request, now, 0.0, reply, self.hold)
        ticket.target = target
        self._books.taken([ticket])
        self._dispatcher.apply([Command(now, "serve", ticket.key, ticket)])
        self._wake()
        return ticket

    def release(self, ticket: Ticket) -> None:
        """End a served request's hold."""
        self.now()
        self._dispatcher.release(ticket)
        self._wake()

    def invalidate(self, key: str, done: Done) -> None:
        """No later request gets the present copy. `done` is told when that copy is gone."""
        self._admit()
        self.stats.invalidations += 1
        self._dispatcher.invalidate(key, done)
        self._wake()

    def pin(self, request: Request, done: Done, owner: object = None) -> None:
        """Keep a key until each owner has unpinned it. Raises RequestError, or tells `done` when loaded."""
        self._admit()
        self._dispatcher.pin(request.key, *self._true_size(request), done, owner)
        self._wake()

    def unpin(self, key: str, owner: object = None) -> None:
        self.now()
        self._dispatcher.unpin(key, owner)
        self._wake()

    def tick(self, late_by: float = 0.0) -> float:
        """Do what has come due. Returns how long nothing more can come due, unless `wake` is called."""
        now, dispatcher, controller = self.now(), self._dispatcher, self._controller
        dispatcher.run_due()
        self._lead.stalls.add(late_by)
        places = self.stats.capacity.limit / (dispatcher.sizes.mean if self.budget.in_bytes else 1)
        self.stats.lead, most = self._lead.seconds(now, self._queues.queued_loads, max(places, 1))
        dispatcher.apply(controller.advance(now, lead=self.stats.lead))
        self.stats.tick_duration.observe(self._clock.elapsed())
        return min(controller.next_due - most, dispatcher.due) - now

    def next_job(self) -> Job | None:
        self.now()
        due = self._dispatcher.due
        job = self._dispatcher.next_job()
        if self._dispatcher.due < due:  # A load that found no room will be tried again.
            self._wake()
        return job

    def reserve(self, job: Job, size: int, granted: Callable[[AdapterError | None], None]) -> bool:
        self.now()
        allowed = self._dispatcher.reserve(job, size, granted)
        self._wake()
        return allowed

    def finished(self, job: Job, outcome: Stored | AdapterError | bool | None) -> None:
        self.now()
        if isinstance(outcome, Stored) and outcome.size is not None:
            self._lru.measure(job.slot.key, max(outcome.size, 1))
        self._dispatcher.finished(job, outcome)
        self._wake()

    def begin_listing(self) -> None:
        self._dispatcher.begin_listing()

    def end_listing(self, found: Iterable[Stored] | None) -> None:
        """`found` is what the back end listed, or None if it could not."""
        self.now()
        self._dispatcher.end_listing(None if self.stopping else found)
        self._wake()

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
            raise RequestError(STOPPING)
        return self.now()

    def _true_size(self, request: Request) -> tuple[int, float]:
        """A measured size overrules a declared one, and an undeclared one is taken to be the mean."""
        sizes, slot = self._dispatcher.sizes, self._dispatcher.slots.get(request.key)
        if slot is not None and slot.stored is not None and slot.stored.size is not None and not slot.stale:
            size = slot.size
        elif (size := sizes.known.get(request.key, 0)) == 0:
            size = request.size if request.size > 1 else self._guess()
        return size, size if self._by_size and request.weight == request.size else request.weight

    def _guess(self) -> int:
        size = round(self._dispatcher.sizes.mean)
        return max(1, min(size, self._controller.largest)) if self.budget.in_bytes else size
