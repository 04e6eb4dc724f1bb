"""The last hour, a sample a second, so that the status page opens with its charts drawn.

Partitions come and go, and their counters with them. So a sample holds what each partition *added* since
the sample before, summed: a total of the counters themselves would jump.
"""

import secrets
import socket
import time
from collections import deque
from collections.abc import Callable
from itertools import islice

import orjson

from ..stream.pipeline.stats import Stats
from .families import VERSION, Partitions, followed_plan

INTERVAL = 1.0
_SAMPLES_KEPT = 3600

_COUNTED: dict[str, Callable[[Stats], float]] = {
    "requests": lambda s: s.summary.requests,
    "served": lambda s: s.summary.served,
    "late": lambda s: s.summary.late,
    "failed": lambda s: s.summary.failed,
    "dropped": lambda s: s.summary.dropped,
    "rejected": lambda s: s.summary.rejected,
    "loads": lambda s: s.summary.loads,
    "adapterErrors": lambda s: sum(s.adapter_errors.values()),
    "cost": lambda s: s.summary.total_cost,
    "lruCost": lambda s: s.lru_cost,
    "fastCost": lambda s: s.plan.get("fast_cost", 0),
    "paperCost": lambda s: s.plan.get("paper_cost", 0),
    "switches": lambda s: s.plan.get("switches", 0),
}
_LEVELS: dict[str, Callable[[Stats], float]] = {
    "waiting": lambda s: s.waiting,
    "loading": lambda s: s.loading,
    "used": lambda s: s.resident_bytes if s.capacity.in_bytes else s.resident_objects,
    "capacity": lambda s: s.capacity.limit,
    "onFast": lambda s: followed_plan(s) == "fast",
    "onPaper": lambda s: followed_plan(s) == "paper",
}
_COLUMNS = ("time", "seconds", "cpu", *_COUNTED, *_LEVELS)


class History:
    def __init__(self) -> None:
        self._run = secrets.token_hex(8)
        self._samples: deque[orjson.Fragment] = deque(maxlen=_SAMPLES_KEPT)
        self._taken = 0
        self._started = self._sampled = time.monotonic()
        self._epoch = time.time() - self._started  # A clock that steps must not fold the charts.
        self._cpu = time.process_time()
        self._counts: dict[int | None, dict[str, float]] = {}
        self._totals: dict[str, float] = dict.fromkeys(_COUNTED, 0.0)

    def sample(self, partitions: Partitions) -> None:
        now, cpu = time.monotonic(), time.process_time()
        counts = {
            number: {name: read(stats) for name, read in _COUNTED.items()}
            for number, stats in partitions.items()
        }
        added: dict[str, float] = dict.fromkeys(_COUNTED, 0)
        for number, count in counts.items():
            before = self._counts.get(number)
            if before is not None and count["requests"] < before["requests"]:
                before = None  # It left and came back between two samples.
            for name, value in count.items():
                added[name] += value if before is None else max(value - before[name], 0)
        levels = (sum(map(read, partitions.values())) for read in _LEVELS.values())
        clocks = (round(value, 3) for value in (self._epoch + now, now - self._sampled, cpu - self._cpu))
        row = [*clocks, *(float(f"{value:.7g}") for value in added.values()), *map(float, levels)]
        self._samples.append(orjson.Fragment(orjson.dumps(row).decode()))
        self._taken += 1
        self._totals = {name: total + added[name] for name, total in self._totals.items()}
        self._counts, self._sampled, self._cpu = counts, now, cpu

    def report(self, partitions: Partitions, ready: bool, cursor: str) -> bytes:
        """The present state, and the samples since the report that gave out `cursor` (else all)."""
        run, _, taken = cursor.partition("-")
        seen = int(taken) if run == self._run and taken.isdecimal() and len(taken) < 20 else 0
        skipped = max(0, len(self._samples) - max(0, self._taken - seen))
        now = time.monotonic()
        return orjson.dumps(
            {
                "version": VERSION,
                "host": socket.gethostname(),
                "ready": ready,
                "time": self._epoch + now,
                "uptime": now - self._started,
                "cursor": f"{self._run}-{self._taken}",
                "totals": self._totals,
                "partitions": [_partition(number, stats) for number, stats in partitions.items()],
                "columns": _COLUMNS,
                "samples": list(islice(self._samples, skipped, None)),
            }
        )


def _partition(number: int | None, stats: Stats) -> dict[str, object]:
    return {
        "number": number,
        "policy": stats.policy,
        "plan": followed_plan(stats),
        "inBytes": stats.capacity.in_bytes,
        "lead": stats.lead,
        "pinned": stats.pinned,
        "connections": stats.connections,
        **{name: float(read(stats)) for name, read in (_COUNTED | _LEVELS).items()},
    }
