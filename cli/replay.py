"""duecache replay."""

import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any

import typer

from ..stream.engine.controller import Controller
from ..stream.logs.trace import ReadOptions
from ..stream.model import MAX_WINDOWS, Request
from .options import CapacityOption, Commands, File, Json, MaxWindows, PolicyOption, Rounding, Seed
from .output import is_stdout, open_log, print_summary, progress
from .reading import open_trace, report_counts, with_reading


@with_reading
def replay(
    file: File,
    capacity: CapacityOption,
    reading: ReadOptions,
    policy: PolicyOption = "guarded",
    seed: Seed = 0,
    rounding: Rounding = "quota",
    commands: Commands = None,
    as_json: Json = False,
    max_windows: MaxWindows = MAX_WINDOWS,
) -> None:
    """Run a trace through one policy, and print what it cost."""
    controller = Controller(capacity, policy=policy, seed=seed, rounding=rounding, max_windows=max_windows)
    trace = open_trace(file, reading, controller.capacity)
    requests = iter(trace)
    first = list(islice(requests, 1))  # An unusable input must not cost the user an earlier log.
    with ExitStack() as stack:
        log = None if commands is None else stack.enter_context(open_log(commands, source=file))
        show = stack.enter_context(progress("replay"))
        stop = stack.enter_context(_stoppable())
        decided = controller.run(stop.reading(chain(first, requests), lambda: show(trace.fraction())))
        if log is None:
            deque(decided, maxlen=0)
        else:
            log.write_commands(decided)
    controller.summary.rejected = trace.rejected
    report_counts(trace)
    print_summary(controller.summary, as_json, stderr=is_stdout(commands))
    if stop.asked:
        print("duecache: stopped early; the requests read so far were all answered", file=sys.stderr)
        raise typer.Exit(1)


class _Stop:
    """Ends the input at a signal, so that the replay closes as it would at the end of the file."""

    def __init__(self) -> None:
        self.asked = False
        self._in_read = False

    def handle(self, *_: Any) -> None:
        again, self.asked = self.asked, True
        if self._in_read or again:  # A read from a pipe may never return.
            raise KeyboardInterrupt

    def reading(self, requests: Iterable[Request], now_and_then: Callable[[], None]) -> Iterator[Request]:
        try:
            self._in_read = True
            for count, request in enumerate(requests):
                self._in_read = False
                if not count % 2048:
                    now_and_then()
                yield request
                self._in_read = True
                if self.asked:
                    break
        except KeyboardInterrupt:
            pass
        self._in_read = False


@contextmanager
def _stoppable() -> Iterator[_Stop]:
    stop = _Stop()
    before = {number: signal.signal(number, stop.handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
