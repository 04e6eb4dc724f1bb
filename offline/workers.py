"""Independent jobs on several cores, under one progress bar."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from multiprocessing.connection import Connection
from threading import Thread
from typing import Any, NamedTuple

from ..stream.model import DuecacheError

Show = Callable[[float], None]
"""Takes the fraction done."""


class Job(NamedTuple):
    work: Callable[[Show], Any]
    effort: float
    """Its rough length, against the other jobs."""


_inherited: tuple[Sequence[Job], MutableSequence[float]]  # Set in a worker only.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run_jobs(jobs: Sequence[Job], processes: int, bar: AbstractContextManager[Show]) -> list[Any]:
    """Each job's result. The jobs start in the order given; with one process they run in this one.

    Workers are forked, so they share the trace instead of being sent a copy each.
    """
    total = sum(job.effort for job in jobs)
    if min(processes, len(jobs)) < 2:
        results, before = [], 0.0
        with bar as show:

            def report(effort: float, fraction: float) -> None:
                show((before + effort * fraction) / total)

            for job in jobs:
                results.append(job.work(partial(report, job.effort)))
                before += job.effort
        return results

    context = multiprocessing.get_context("fork")
    done = context.RawArray("d", len(jobs))
    watched, lifeline = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(processes, len(jobs)), context, _adopt, (jobs, done, watched, lifeline))
    with pool, watched, lifeline:
        try:
            with _interrupt_deferred():  # This forks, so it comes before the bar, which has a thread.
                futures = [pool.submit(_run, number) for number in range(len(jobs))]
            pending = set(futures)
            with bar as show:
                while pending:
                    show(sum(job.effort * part for job, part in zip(jobs, done, strict=True)) / total)
                    finished, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
        except BrokenProcessPool:
            raise DuecacheError("a worker was killed, perhaps for lack of memory: try --jobs 1") from None
        pool.shutdown()
    return [future.result() for future in futures]


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Python drops a KeyboardInterrupt raised in a fork's hooks. Workers inherit the deferral for good."""
    caught: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        signal.raise_signal(signal.SIGINT)


def _adopt(jobs: Sequence[Job], done: Any, watched: Connection, lifeline: Connection) -> None:
    """Become a worker, which ends as soon as its parent lets go of the lifeline, even by being killed."""
    global _inherited
    _inherited = jobs, done
    lifeline.close()

    def watch() -> None:
        watched.poll(None)
        os._exit(1)

    Thread(target=watch, daemon=True).start()


def _run(number: int) -> Any:
    jobs, done = _inherited
    result = jobs[number].work(partial(done.__setitem__, number))
    done[number] = 1.0
    return result
