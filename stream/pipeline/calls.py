"""Makes a job's adapter call, with its timeout, and turns whatever happens into an outcome."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import anyio

from ..model import shown
from .adapter import Adapter, AdapterError, Code, FencedError, Load, Loaded, NoSpaceError, offers
from .dispatcher import Outcome
from .errors import StartOverError
from .scheduler import Scheduler
from .slots import Job


class Call:
    """One call in flight. It times out after a silence, not after a length of time."""

    def __init__(self, job: Job, scheduler: Scheduler, timeout: float) -> None:
        self.jobs = (job, *job.along)
        self.scope = anyio.CancelScope(deadline=anyio.current_time() + min(timeout, job.patience))
        self.refused: tuple[Job, AdapterError] | None = None
        self._scheduler, self._timeout = scheduler, timeout
        self._impatient = job.patience < timeout

    def order(self, job: Job) -> Load:
        reserve, progress = partial(self._reserve, job), partial(self._progress, job)
        slot = job.slot
        return Load(
            slot.key, size=job.size, target=slot.target, reserve=reserve, progress=progress, copy=job.copy
        )

    def silence(self) -> AdapterError:
        if self._impatient:
            return StartOverError("the origin was slow to answer")
        code: Code = "origin" if self.jobs[0].op == "load" else "back_end"
        return AdapterError(f"timed out after {self._timeout:g} s", code=code)

    def _heard(self) -> None:
        self._impatient = False
        self.scope.deadline = anyio.current_time() + self._timeout

    def _progress(self, job: Job, size: int) -> None:
        job.received = size
        self._heard()

    async def _reserve(self, job: Job, size: int) -> None:
        verdict: list[AdapterError | None] = []

        def decide(error: AdapterError | None) -> None:
            verdict.append(error)
            decided.set()

        self._heard()
        try:
            if not self._scheduler.reserve(job, size, decide):
                decided = anyio.Event()
                await decided.wait()
                if verdict[0] is not None:
                    raise verdict[0]
                self._heard()
        except AdapterError as error:
            self.refused = job, error
            raise


class Calls:
    def __init__(
        self, adapter: Adapter, scheduler: Scheduler, timeout: float, warn: Callable[[str], None]
    ) -> None:
        self._adapter, self._scheduler, self._timeout, self._warn = adapter, scheduler, timeout, warn
        self._batches = offers(adapter, "load_many")

    async def make(self, job: Job) -> Sequence[Outcome]:
        """An outcome for `job`, and one for each that goes along with it. Raises only FencedError."""
        call = Call(job, self._scheduler, self._timeout)
        outcomes: Sequence[Outcome] | None = None
        try:
            with call.scope:
                outcomes = await self._ask(call, job)
            if outcomes is None:
                raise call.silence()
        except AdapterError as error:
            culprit = call.refused[0] if call.refused and call.refused[1] is error else None
            innocent = StartOverError("another key of its batch found no room")
            outcomes = [error if culprit in (None, one) else innocent for one in call.jobs]
        except Exception as raised:  # An adapter's own fault costs that call and no more.
            fault = AdapterError(f"{type(raised).__name__}: {raised}")
            fault.__cause__ = raised
            outcomes = [fault] * len(call.jobs)
        for one, outcome in zip(call.jobs, outcomes, strict=True):
            if isinstance(outcome, AdapterError):
                await self._note(one, outcome)
        return outcomes

    async def measure_space(self) -> None:
        try:
            with anyio.fail_after(self._timeout):
                self._scheduler.on_disk(await self._adapter.free_space())
        except Exception as error:
            self._warn(f"measuring the free space failed: {str(error) or 'timed out'}")

    async def _ask(self, call: Call, job: Job) -> Sequence[Outcome]:
        adapter = self._adapter
        if job.op == "verify":
            return (await adapter.verify(job.slot.key),)
        if job.op == "evict":
            await adapter.evict(job.slot.key)
            return (None,)
        if job.copy is not None:
            return (await adapter.revalidate(call.order(job)),)
        if not self._batches:
            return (await adapter.load(call.order(job)),)
        loads = [call.order(one) for one in call.jobs]
        return _in_order(await adapter.load_many(loads), [one.slot.key for one in call.jobs])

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
    return [
        AdapterError(f"{type(one).__name__}: {one}")
        if isinstance(one, Exception) and not isinstance(one, AdapterError)
        else one
        for one in outcomes
    ]
