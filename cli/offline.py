"""duecache offline."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import chain, islice
from math import inf
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from ..stream.engine.moments import agreed
from ..stream.extras import require
from ..stream.logs.trace import ReadOptions, Trace
from ..stream.model import Capacity, Request, UsageError
from .options import CapacityOption, Commands, Files, Json
from .output import is_stdout, number, open_log, print_json, print_summary, progress
from .reading import open_trace, report_reading, with_replaying
from .relay import Relay

if TYPE_CHECKING:
    from ..offline.packed import Packed

Result = TypeVar("Result")


@with_replaying
def offline(
    files: Files,
    capacity: CapacityOption,
    method: Annotated[
        Literal["approx", "exact", "bound"],
        typer.Option(
            help="approx: a good schedule, by the paper's approximation algorithm. exact: the best, for a "
            "small trace. bound: a cost that no schedule can beat."
        ),
    ],
    reading: ReadOptions,
    commands: Commands = None,
    as_json: Json = False,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="When bound settles for what it has, and exact gives up.")
    ] = 60.0,
) -> None:
    """See what a cache that knew the whole trace in advance would pay."""
    # Imported here because numpy comes with them, and no other command should wait for it.
    from ..offline import approximate_schedule, optimal_schedule
    from ..offline.bound import search_bound
    from ..offline.exact import MOST_REQUESTS

    room = Capacity.parse(capacity)
    check_seconds("--time-limit", time_limit)
    trace = open_trace(files, reading, room)
    if method == "bound":
        if commands is not None:
            raise UsageError("--method bound makes no schedule, so it has no --commands to write")
        packed = read_whole(trace)
        report_reading(trace, room.in_bytes)
        with progress("lower bound") as show:
            bound, settled = search_bound(packed.as_replayed(room), room, time_limit, show)
        bound += packed.relayed(room).penalty_cost
        if not settled:
            note_unsettled("--time-limit")
        if as_json:
            print_json({"lower_bound": bound})
        else:
            print(f"lower bound   {number(bound)}")
        return

    require("scipy", "offline", f"--method {method}")
    relay = Relay(room)
    taken = islice(chain.from_iterable(_reading(trace)), MOST_REQUESTS + 1 if method == "exact" else None)
    requests = list(agreed(relay.fitting(taken)))
    report_reading(trace, room.in_bytes)
    if method == "exact":
        schedule = _solve(method, lambda _: optimal_schedule(requests, room, seconds=time_limit))
    else:
        schedule = _solve(method, lambda done: approximate_schedule(requests, room, progress=done))
    relay.add_to(schedule.summary)
    schedule.summary.rejected = trace.rejected
    if commands is not None:
        with open_log(commands, source=trace.files) as log:
            log.write_commands(relay.among(schedule.commands))
    print_summary(schedule.summary, as_json, stderr=is_stdout(commands))


def _solve(method: str, work: Callable[[Callable[[float], None]], Result]) -> Result:
    """Run `work` in a thread: while HiGHS runs, its caller can neither show progress nor take a signal."""
    fractions: list[float | None] = [None]
    try:
        with _stdout_closed(), progress(method) as show:
            future = ThreadPoolExecutor(1).submit(work, fractions.append)
            while not wait([future], 0.2).done:
                show(fractions[-1])
    except KeyboardInterrupt:
        os._exit(1)  # The solver cannot be told to stop, and an orderly exit would wait for it.
    return future.result()


@contextmanager
def _stdout_closed() -> Iterator[None]:
    """Some releases of HiGHS print a debugging line, which would land in the middle of the JSON."""
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def check_seconds(flag: str, seconds: float) -> None:
    if not 0 < seconds < inf:
        raise UsageError(f"{flag} must be a number of seconds above 0, not {seconds:g}")


def note_unsettled(flag: str) -> None:
    print(f"duecache: time ran out, so the bound is valid but may be low: raise {flag}", file=sys.stderr)


def read_whole(trace: Trace) -> "Packed":
    """All the trace's requests, sorted however far they were out of order."""
    from ..offline.packed import Packed

    packed, moved = Packed.of(chain.from_iterable(_reading(trace, caller_sorts=True))).in_order()
    trace.reordered += moved
    return packed


def _reading(trace: Trace, caller_sorts: bool = False) -> Iterator[list[Request]]:
    with progress("reading") as show:
        for batch in trace.batches(caller_sorts=caller_sorts):
            yield batch
            show(trace.fraction())
