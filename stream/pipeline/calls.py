"""Makes jobs' adapter calls, with their timeouts, and turns whatever happens into outcomes."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import inf

import anyio

from ..model import shown
from .adapter import Adapter, AdapterError, Code, FencedError, Load, Loaded, NoSpaceError, offers
from .dispatcher import Outcome
from .errors import StartOverError
from .scheduler import Scheduler
from .slots import Job


class Alarm:
    """A deadline that is cheap to put off: its timer is set anew only when it rings too soon."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring, self._loop = ring, asyncio.get_running_loop()
        self._deadline = self._set_for = inf
        self._timer: asyncio.TimerHandle | None = None

    def set(self, seconds: float) -> None:
        self._deadline = self._loop.time() + seconds
        if self._deadline < self._set_for:
            self._wind()

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _wind(self) -> None:
        self.close()
        self._set_for = self._deadline
        self._timer = self._loop.call_at(self._deadline, self._check) if self._deadline < inf else None

    def _check(self) -> None:
        if self._deadline <= self._set_for:
            self._deadline = inf
            self._ring()
        self._wind()


class Caller:
    """Makes one call at a time. A call times out after a silence, not after a length of time."""

    def __init__(
        self, adapter: Adapter, scheduler: Scheduler, timeout: float, warn: Callable[[str], None]
    ) -> None:
        self._adapter, self._scheduler, self._timeout, self._warn = adapter, scheduler, timeout, warn
        self._batches = offers(adapter, "load_many")
        self._scope = anyio.CancelScope()
        self._alarm = Alarm(lambda: self._scope.cancel())
        self._impatient = False
        self._refused: tuple[Job, AdapterError] | None = None

    def close(self) -> None:
        self._alarm.close()

    async def make(self, job: Job) -> Sequence[Outcome]:
        """An outcome for `job`, and one for each that goes along with it. Raises only FencedError."""
        jobs = (job, *job.along)
        outcomes: Sequence[Outcome] | None = None
        self._impatient, self._refused = job.patience < self._timeout, None
        self._alarm.set(min(job.patience, self._timeout))
        try:
            with anyio.CancelScope() as self._scope:
                outcomes = await self._ask(job)
            if outcomes is None:
                raise self._silence(job)
        except AdapterError as error:
            culprit = self._refused[0] if self._refused and self._refused[1] is error else None
            innocent = StartOverError("another key of its batch found no room")
            outcomes = [error if culprit in (None, one) else innocent for one in jobs]
        except Exception as raised:  # An adapter's own fault costs that call and no more.
            outcomes = [_fault(raised)] * len(jobs)
        self._alarm.set(inf)
        for one, outcome in zip(jobs, outcomes, strict=True):
            if isinstance(outcome, AdapterError):
                await self._note(one, outcome)
        return outcomes

    async def measure_space(self) -> None:
        try:
            with anyio.fail_after(self._timeout):
                self._scheduler.on_disk(await self._adapter.free_space())
        except Exception as error:
            self._warn(f"measuring the free space failed: {str(error) or 'timed out'}")

    async def _ask(self, job: Job) -> Sequence[Outcome]:
        adapter = self._adapter
        if job.op == "verify":
            return (await adapter.verify(job.slot.key),)
        if job.op == "evict":
            await adapter.evict(job.slot.key)
            return (None,)
        if job.copy is not None:
            return (await adapter.revalidate(self._order(job)),)
        if not self._batches:
            return (await adapter.load(self._order(job)),)
        loads = [self._order(one) for one in (job, *job.along)]
        keys = [load.key for load in loads]
        return _in_order(await adapter.load_many(loads), keys)

    def _order(self, job: Job) -> Load:
        slot, reserve, progress = job.slot, partial(self._reserve, job), partial(self._progress, job)
        return Load(
            slot.key, size=job.size, target=slot.target, reserve=reserve, progress=progress, copy=job.copy
        )

    def _progress(self, job: Job, size: int) -> None:
        job.received, self._impatient = size, False
        self._alarm.set(self._timeout)

    async def _reserve(self, job: Job, size: int) -> None:
        verdict: asyncio.Future[AdapterError | None] = asyncio.Future()

        def decide(error: AdapterError | None) -> None:
            if not verdict.cancelled():
                verdict.set_result(error)

        self._progress(job, job.received)
        try:
            if not self._scheduler.reserve(job, size, decide):
                if (refusal := await verdict) is not None:
                    raise refusal
                self._progress(job, job.received)
        except AdapterError as error:
            self._refused = job, error
            raise

    def _silence(self, job: Job) -> AdapterError:
        if self._impatient:
            return StartOverError("the origin was slow to answer")
        code: Code = "origin" if job.op == "load" and job.granted is None else "back_end"
        return AdapterError(f"timed out after {self._timeout:g} s", code=code)

    async def _note(self, job: Job, error: AdapterError) -> None:
        if isinstance(error, FencedError):
            raise error
        # It will be sent as UTF-8, and may quote a file name that is not.
        error.args = (str(error).encode(errors="backslashreplace").decode(),)
        if error.retry and not isinstance(error, StartOverError):
            self._warn(f"{job.op} of {shown(job.slot.key)} failed: {error}")
        if isinstance(error, NoSpaceError):
            job.received = 0  # What it wrote has gone again.
            await self.measure_space()


def _in_order(loaded: Mapping[str, Loaded] | Sequence[Loaded] | None, keys: list[str]) -> list[Loaded]:
    if loaded is None:
        return [None] * len(keys)
    if isinstance(loaded, Mapping):
        missing = AdapterError("the origin does not have it", retry=False, code="not_found")
        outcomes = [loaded.get(key, missing) for key in keys]
    elif len(outcomes := list(loaded)) != len(keys):
        raise AdapterError(f"load_many gave {len(outcomes)} results for {len(keys)} loads", retry=False)
    return [_fault(one) if isinstance(one, Exception) else one for one in outcomes]


def _fault(raised: Exception) -> AdapterError:
    if isinstance(raised, AdapterError):
        return raised
    error = AdapterError(f"{type(raised).__name__}: {raised}")
    error.__cause__ = raised
    return error
