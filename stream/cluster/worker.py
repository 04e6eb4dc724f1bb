"""A worker: it keeps its lease, and starts and ends terms until it owns its share of the partitions."""

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass
from math import inf

import anyio
from anyio.abc import TaskGroup
from nats.js.errors import APIError
from nats.js.kv import KeyValue

from ..engine.ledger import Summary
from ..model import Capacity, DuecacheError, UsageError, shown
from ..pipeline.stats import Stats
from ..pipeline.tasks import task_group
from .layout import MAX_PARTITIONS, Layout, create_layout, set_lease
from .leases import Leases, Member
from .link import TROUBLE, Link, Location, explain, open_link
from .term import Setup, Term

logger = logging.getLogger("duecache")

_STORAGE_FOR_A_PARTITION = 512 << 10


@dataclass(frozen=True, kw_only=True)
class Role:
    name: str
    partitions: int
    lease: float
    active: int | None = None
    replicas: int | None = None
    storage: int | None = None


class Worker:
    def __init__(self, location: Location, role: Role, setup: Setup) -> None:
        capacity = Capacity.parse(setup.settings.capacity)
        if not 1 <= role.partitions <= MAX_PARTITIONS:
            raise UsageError(f"--partitions must be from 1 to {MAX_PARTITIONS}, not {shown(role.partitions)}")
        if capacity.limit < role.partitions:
            raise UsageError(f"a capacity of {capacity} cannot be split into {role.partitions} partitions")
        if not 1 <= role.lease <= 3600:
            raise UsageError(f"--lease must be from 1 to 3600 seconds, not {shown(role.lease)}")
        if role.storage is not None and role.storage < (least := role.partitions * _STORAGE_FOR_A_PARTITION):
            raise UsageError(f"--nats-storage must be at least {least}B for {role.partitions} partitions")
        self.summary = Summary()
        """The sum over the terms that have ended."""
        self._location, self._role, self._setup = location, role, setup
        self._me = Member(role.name, str(capacity), role.lease, role.active)
        self._terms: dict[int, Term] = {}
        self._leases: Leases | None = None
        self._term_ended = anyio.Event()
        self._standing_by = False

    @property
    def stats(self) -> dict[int | None, Stats]:
        terms = sorted(self._terms.items())
        return {number: term.pipeline.stats for number, term in terms if term.pipeline and not term.ended}

    @property
    def ready(self) -> bool:
        """Whether it holds its lease and runs all that it owns. So a standby is ready."""
        running = all(term.pipeline and term.pipeline.ready for term in self._terms.values())
        return self._leases is not None and self._leases.alive and running

    async def run(self, stop: anyio.Event) -> None:
        """Work until `stop` is set, then hand everything over."""
        starting = anyio.CancelScope()

        async def cut_start_short() -> None:
            await stop.wait()
            if self._leases is None:
                starting.cancel()

        try:
            async with task_group() as tasks:
                tasks.start_soon(cut_start_short)
                with starting:
                    async with open_link(self._location) as link:
                        await self._work(link, stop)
                tasks.cancel_scope.cancel()
        except ExceptionGroup as group:  # One cause, such as a full disk, fails all the partitions at once.
            if group.split((DuecacheError, APIError))[1] is not None:
                raise
            error: Exception = group
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            raise error if isinstance(error, DuecacheError) else DuecacheError(explain(error)) from group

    async def _work(self, link: Link, stop: anyio.Event) -> None:
        role, commands = self._role, self._setup.publish_commands
        layout = await create_layout(
            link, role.partitions, role.replicas, role.lease, commands=commands, storage=role.storage
        )
        state = await link.persist(link.js.key_value, layout.state)
        leases = Leases(link, layout, self._me, await link.persist(link.js.key_value, layout.workers), state)
        try:
            await leases.join()
            await set_lease(link, layout, role.lease)
            logger.info("worker %s has joined %s", role.name, link)
            self._leases = leases
            async with task_group() as tasks:
                tasks.start_soon(leases.keep_alive)
                async with task_group() as terms:
                    await self._balance_until(stop, link, layout, state, leases, terms)
                    logger.info("stopping")
                    for term in self._terms.values():
                        term.hand_over()
                tasks.cancel_scope.cancel()
        finally:  # Without this the others would wait for the lease to run out.
            with anyio.move_on_after(2, shield=True), suppress(*TROUBLE):
                for partition, claim in enumerate(leases.claims):
                    if claim.session == leases.session:
                        await leases.write(partition, mine=False)
                await leases.leave()

    async def _balance_until(
        self, stop: anyio.Event, link: Link, layout: Layout, state: KeyValue, leases: Leases, tasks: TaskGroup
    ) -> None:
        async def step() -> None:
            await leases.read_claims()
            await self._clear_away(leases)
            if (share := await leases.share()) is not None:
                await self._move_towards(share, leases)
            for partition, (session, fence) in enumerate(leases.claims):
                if session == leases.session and partition not in self._terms:
                    self._terms[partition] = Term(link, layout, state, self._setup, partition, fence)
                    tasks.start_soon(self._run_term, self._terms[partition])

        async def balance() -> None:
            while True:
                self._term_ended = anyio.Event()
                await link.persist(step, patience=inf)
                with anyio.move_on_after(min(leases.interval, 0.5)):
                    await self._term_ended.wait()

        async with task_group() as balancing:
            balancing.start_soon(balance)
            await stop.wait()
            balancing.cancel_scope.cancel()

    async def _clear_away(self, leases: Leases) -> None:
        for partition, term in list(self._terms.items()):
            mine = leases.claims[partition] == (leases.session, term.fence)
            if not term.ended:
                if not mine:
                    term.abandon()
                continue
            freed = mine and await leases.write(partition, mine=False)
            if mine and not freed:
                continue  # The next reading will say who has it.
            del self._terms[partition]
            if freed and term.fenced:
                raise DuecacheError(
                    f"partition {partition} shares its cache with something else: {term.fenced}"
                )
            logger.info("%s partition %d", "lost" if leases.claims[partition].session else "freed", partition)

    async def _move_towards(self, share: set[int], leases: Leases) -> None:
        for partition, term in self._terms.items():
            if partition not in share:
                term.hand_over()
        for partition in sorted(share - self._terms.keys()):
            if leases.claims[partition].session not in leases.members:
                await leases.write(partition, mine=True)
        if not share and not self._standing_by:
            logger.info("standing by")
        self._standing_by = not share

    async def _run_term(self, term: Term) -> None:
        try:
            await term.run()
        finally:
            before, more = asdict(self.summary), asdict(term.summary)
            self.summary = Summary(**{name: before[name] + more[name] for name in before})
            self._term_ended.set()
