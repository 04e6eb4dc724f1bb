"""What is wrong, if anything, in sentences that name the cause and what to do about it."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, cast

from ..stream.pipeline.stats import Stats

_SAMPLES = 30
_STUCK_SAMPLES = 10
_NOTICED, _GRAVE = 0.01, 0.05  # shares of the requests
_SLOW = 1.0  # An origin of this latency is slow even for requests without a deadline.
_BUSY = 0.9
_FEWEST_EVICTIONS = 50

# For each error code that tells of a fault: the cause, and what to do.
_FAILURES = {
    "origin": ("The origin is failing", "Check that it is up and can be reached; the log quotes its errors."),
    "back_end": (
        "The back end is failing",
        "Check its health, permissions and free space; the log has more.",
    ),
    "overloaded": ("Too many requests wait for the origin", "Raise --concurrency, or send fewer misses."),
    "forbidden": ("The origin refuses access", "Check the credentials, and --origin-header."),
    "not_found": ("The origin does not have what is asked for", "Check --origin against the senders' keys."),
    "too_large": ("The cache is too small for some objects", "Raise --capacity, or pin less."),
    "bad_record": ("A sender's records cannot be read", "The error answers and the log name each fault."),
}

Figures = Mapping[str, float]
"""What the counters have added of late, by their names in history.py."""


@dataclass(frozen=True)
class Problem:
    severity: Literal["fault", "warning"]
    cause: str
    detail: str


class Diagnosis:
    def __init__(self) -> None:
        self._samples: deque[Figures] = deque(maxlen=_SAMPLES)
        self._stuck = 0

    def add(self, added: Figures, *, loading: bool) -> None:
        calls = added.get("loadCalls", 0)
        load = added["loadSeconds"] / calls if calls else 0
        # An origin that has just slowed down is hidden in the mean, so loads are timed when some were late.
        self._samples.append({**added, "lateLoadSeconds": added.get("late", 0) * load})
        self._stuck = self._stuck + 1 if loading and not calls else 0

    def problems(self, partitions: Sequence[Stats]) -> list[Problem]:
        """Of the last half minute, faults first."""
        total = Counter[str]()
        for sample in self._samples:
            total.update(sample)
        recent = cast(Figures, total)
        found = [
            *_states(partitions),
            *_failures(recent),
            *_slowness(recent, partitions, self._stuck),
            *_room(recent),
        ]
        return sorted(found, key=lambda problem: problem.severity != "fault")


def _states(partitions: Sequence[Stats]) -> Iterator[Problem]:
    for stats in partitions:
        if stats.steering is not None and (text := stats.steering.problem):
            sentence = text if text.startswith("nginx") else text[0].upper() + text[1:]
            yield Problem("fault", "Steering is not set up correctly", f"{sentence}.")
    if pause := max((stats.origin_pause for stats in partitions), default=0):
        yield Problem("fault", "The origin has asked for a pause", f"No load starts for {_time(pause)}.")
    if share := max((stats.room_withheld / stats.capacity.limit for stats in partitions), default=0):
        advice = "Free some space, or lower --capacity."
        yield Problem(
            "warning", "The disk is short of space", f"{_share(share)} of the capacity is unusable. {advice}"
        )


def _failures(recent: Figures) -> Iterator[Problem]:
    answers = max(recent["served"] + recent["dropped"] + recent["failed"] + recent["rejected"], 1)
    shares = {code: recent[f"failure {code}"] / answers for code in _FAILURES}
    for code, (cause, advice) in _FAILURES.items():
        if (share := shares[code]) >= _NOTICED:
            detail = f'{_share(share)} of recent requests failed with the code "{code}". {advice}'
            yield Problem("fault" if share >= _GRAVE else "warning", cause, detail)
    if max(shares["origin"], shares["back_end"]) < _NOTICED:
        if recent["stale"]:
            cause, advice = _FAILURES["origin"]
            yield Problem("warning", cause, f"Expired copies are served in its place. {advice}")
        elif recent["adapterErrors"] > recent["loadErrors"]:
            cause, advice = _FAILURES["back_end"]
            yield Problem("warning", cause, f"It could not evict, check or list objects. {advice}")
        elif (share := recent["retries"] / max(recent["loadCalls"], 1)) >= _GRAVE:
            detail = f"{_share(share)} of them had to be tried again. The log quotes the errors."
            yield Problem("warning", "Loads from the origin are failing", detail)
    if recent["pinsLost"]:
        detail = "Their keys could not be loaded again, and may now be evicted. Pin them again."
        yield Problem("warning", "Pins have been lost", detail)
    if recent["vanished"] > _NOTICED * answers:
        detail = "Turn off the back end's own eviction and expiry, or lower --capacity to what it holds."
        yield Problem("warning", "Something else is removing objects from the cache", detail)


def _slowness(recent: Figures, partitions: Sequence[Stats], stuck: int) -> Iterator[Problem]:
    """At most one cause: the first of those that would explain the rest."""
    late = recent["late"] / max(recent["served"], 1)
    latency = max((stats.origin_latency for stats in partitions), default=0)
    load = max(recent["lateLoadSeconds"] / max(recent["late"], 1), latency)
    severity: Literal["fault", "warning"] = "fault" if late >= _GRAVE else "warning"
    effect = f"{_share(late)} of recent requests were late. " if late >= _NOTICED else ""
    # The requests that could wait, but perhaps not for a whole load.
    tight = sum(n for name, n in recent.items() if name.startswith("slack ") and float(name[6:]) < load)

    if stuck >= _STUCK_SAMPLES:
        detail = f"Loads are under way, and none has ended for {_time(stuck)}. Check it and the way to it."
        yield Problem("warning", "The origin is slow or does not answer", detail)
    elif recent["cpu"] > _BUSY * recent["seconds"]:
        advice = "It decides on one core: use --policy fast, or spread the requests over more workers."
        yield Problem(severity, "duecache is short of processor time", effect + advice)
    elif effect and 2 * tight >= recent["late"]:
        detail = f"A load takes {_time(load)}, too long for their deadlines. Ask earlier, or speed it up."
        yield Problem(severity, "The origin is slow", effect + detail)
    elif effect and recent["retries"] >= recent["late"]:
        yield Problem(severity, "Loads that fail make requests late", effect + "The log quotes the errors.")
    elif effect and recent["forced"]:
        detail = "Loads wait for room. Raise --capacity or --headroom, or shorten --hold."
        yield Problem(severity, "The cache is too small for the objects that are in use", effect + detail)
    elif effect:
        detail = (
            f"A load takes {_time(load)}, which alone would be in time. Raise --concurrency if the origin "
            "can take more at once, and check that this machine is not overloaded."
        )
        yield Problem(severity, "Loads are queueing", effect + detail)
    elif latency >= _SLOW and recent["loads"]:
        yield Problem("warning", "The origin is slow", f"It takes {_time(latency)} to answer a load.")


def _room(recent: Figures) -> Iterator[Problem]:
    """Nearly every cache would gain something from more room, so only a large gain is a problem."""
    answered, cost = recent["served"] + recent["dropped"], recent["whatIf1"]
    # Under steering, the policy is not told of every hit.
    misses = (answered - recent["hits"]) / max(answered, recent["viewerRequests"], 1)
    if recent["evictions"] + recent["dropped"] < _FEWEST_EVICTIONS or misses < _GRAVE:
        return
    hits = f"{_share(1 - misses)} of recent requests were hits"
    twice, four_times = (1 - recent[name] / cost if cost else 0 for name in ("whatIf2", "whatIf4"))
    if twice >= 0.35 or four_times >= (0.2 if misses > 0.8 else 0.6):
        room, saving = ("twice", twice) if twice >= 0.35 else ("four times", four_times)
        detail = f"{hits}, and {room} the capacity would cut the cost by about {_share(saving)}."
        yield Problem("warning", "The cache is too small", f"{detail} Raise --capacity.")
    elif misses > 0.8:
        detail = f"{hits}. Run duecache compare on a log to see whether any capacity would help."
        yield Problem("warning", "The cache is too small, or keys are seldom asked for twice", detail)


def _share(share: float) -> str:
    return "Under 1%" if 0 < share < 0.01 else f"{share:.0%}"


def _time(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.{int(seconds < 10)}f} s"
