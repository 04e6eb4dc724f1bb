"""duecache replay."""

import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import typer

from ..stream.engine.controller import Controller
from ..stream.logs.trace import ReadOptions
from ..stream.model import MAX_WINDOWS, Request
from .options import CapacityOption, Commands, Files, Json, MaxWindows, PolicyOption, Rounding, Seed
from .output import is_stdout, open_log, print_summary, progress
from .reading import open_trace, report_reading, with_replaying
from .relay import Relay

_BETWEEN_CHECKS = 2048  # requests


@with_replaying
def replay(
    files: Files,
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
    trace, relay = open_trace(files, reading, controller.capacity), Relay(controller.capacity)
    batches = trace.batches()
    first = next(batches)  # An unusable input must not cost the user an earlier log.
    with ExitStack() as stack:
        log = None if commands is None else stack.enter_context(open_log(commands, source=trace.files))
        show = stack.enter_context(progress("replay"))
        stop = stack.enter_context(_stoppable())
        summary = controller.summary

        def show_progress() -> None:  # Sorting reads ahead of the replay.
            read = trace.fraction()
            show(read and read * summary.requests / trace.findings.taken)

        requests = chain.from_iterable(stop.reading(chain([first], batches), show_progress))
        if reading.pass_through:
            decided = relay.among(controller.run(relay.fitting(requests)))
        else:
            decided = controller.run(requests)
        if log is None:
            deque(decided, maxlen=0)
        else:
            log.write_commands(decided)
    relay.add_to(summary)
    summary.rejected = trace.rejected
    if not stop.asked:
        report_reading(trace, controller.capacity.in_bytes)
    print_summary(summary, as_json, stderr=is_stdout(commands))
    if stop.asked:
        report_reading(trace, controller.capacity.in_bytes)
        print("duecache: stopped early; the requests replayed so far were all answered", file=sys.stderr)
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

    def reading(
        self, batches: Iterable[list[Request]], now_and_then: Callable[[], None]
    ) -> Iterator[list[Request]]:
        try:
            self._in_read = True
            for batch in batches:
                self._in_read = False
                for start in range(0, len(batch), _BETWEEN_CHECKS):
                    now_and_then()
                    yield batch[start : start + _BETWEEN_CHECKS]
                    if self.asked:
                        return
                self._in_read = True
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
