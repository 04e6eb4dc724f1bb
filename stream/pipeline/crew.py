"""The tasks that carry jobs out. One without a job waits for the next, since a task is dear to start."""

import asyncio
from collections.abc import Callable
from contextlib import closing

import anyio.lowlevel
from anyio.abc import TaskGroup

from .adapter import FencedError
from .calls import Caller
from .scheduler import Scheduler
from .slots import Job

_JOBS_BETWEEN_YIELDS = 128  # An adapter that never suspends must not keep the event loop to itself.


class Crew:
    def __init__(
        self,
        tasks: TaskGroup,
        scheduler: Scheduler,
        new_caller: Callable[[], Caller],
        fenced: Callable[[FencedError], None],
    ) -> None:
        self.dismissed = False
        self._tasks, self._scheduler, self._new_caller, self._fenced = tasks, scheduler, new_caller, fenced
        self._idle: list[asyncio.Future[Job | None]] = []
        self._looking = False  # A worker is about to look for jobs.

    def rouse(self) -> None:
        """There may be work. This is called in mid-step, so it takes none itself."""
        if not (self._looking or self.dismissed) and self._scheduler.has_work:
            self._looking = True
            self._hand_over(None)

    def _hand_over(self, job: Job | None) -> None:
        if not self._idle:
            self._tasks.start_soon(self._work, job)
        elif not (worker := self._idle.pop()).cancelled():
            worker.set_result(job)

    def _look(self) -> Job | None:
        """Start every job that can start, so that they share turns of the event loop. One is returned."""
        scheduler, self._looking = self._scheduler, True
        own = scheduler.next_job() if scheduler.has_work else None
        while own and scheduler.has_work and (job := scheduler.next_job()):
            self._hand_over(job)
        self._looking = False
        return own

    async def _work(self, job: Job | None) -> None:
        with closing(self._new_caller()) as caller:
            streak = 0
            while not self.dismissed:
                if job is None and (job := self._look()) is None:
                    self._idle.append(next_job := asyncio.get_running_loop().create_future())
                    job, streak = await next_job, 0
                    continue
                await self._carry_out(caller, job)
                job, streak = None, streak + 1
                if not streak % _JOBS_BETWEEN_YIELDS:
                    await anyio.lowlevel.checkpoint()

    async def _carry_out(self, caller: Caller, job: Job) -> None:
        try:
            outcomes = await caller.make(job)
        except FencedError as error:
            self._fenced(error)
            raise
        if not self.dismissed:
            self._looking = True
            for one, outcome in zip((job, *job.along), outcomes, strict=True):
                self._scheduler.finished(one, outcome)
