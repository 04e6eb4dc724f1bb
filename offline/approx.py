"""The paper's offline algorithm: windows, stars, a plan, and the controller to follow the plan lazily."""

from collections.abc import Callable, Sequence
from functools import partial

from ..stream.engine.controller import Controller
from ..stream.engine.ledger import Summary
from ..stream.extras import require
from ..stream.model import Capacity, Request, UsageError
from .convert import convert
from .schedule import Schedule
from .script import Script
from .stars import place_stars
from .timeline import Timeline
from .windows import to_windows


def approximate_schedule(
    requests: Sequence[Request],
    capacity: int | str | Capacity,
    *,
    progress: Callable[[float], None] | None = None,
) -> Schedule:
    """A schedule by the paper's constant-factor algorithm, whose argument needs each key's weight fixed.

    `requests` are in order of time, and under a capacity in bytes must all have one size. `progress` is now
    and then given a rough fraction done.
    """
    require("scipy", "offline", "an approximate schedule")
    room = Capacity.parse(capacity)
    if len(set(requests)) < len(requests):  # The same object twice is two requests.
        requests = [request._replace() for request in requests]
    line = Timeline(requests, room)
    if not requests:
        return Schedule([], Summary())
    if line.size.min() < line.size.max():
        raise UsageError(
            "the approx method needs keys of one size: give the capacity in objects, or use the method bound"
        )
    slots = room.limit // int(line.size[0])

    # The reduction lets delay run up to a page's weight before it loads. That is what the guarantee needs,
    # and wasteful on most traces, so a plan in which nobody pays for waiting is made as well.
    manners = [True, False] if line.delays.present.any() else [True]

    def report(done: int, fraction: float) -> None:
        if progress:
            progress((done + fraction) / len(manners))

    schedules = []
    for done, patient in enumerate(manners):
        windows = to_windows(line, patient=patient)
        events = convert(windows, place_stars(windows, slots, partial(report, done)), slots)
        report(done, 0.9)
        script = Script(line, events, windows.instant.tolist())
        controller = Controller(room, policy=script, max_windows=len(requests))
        commands = [command for request in requests for command in controller.submit(request)]
        schedules.append(Schedule(commands + controller.finish(), controller.summary))
    return min(schedules, key=lambda schedule: schedule.summary.total_cost)
