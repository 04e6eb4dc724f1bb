"""The last hour, a sample a second, so that the status page opens with its charts drawn.

Partitions come and go, and their counters with them. So a sample holds what each partition *added* since
the sample before, summed: a total of the counters themselves would jump.
"""

import secrets
import socket
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import asdict
from itertools import islice
from math import isclose
from typing import get_args

import orjson

from ..stream.pipeline.adapter import Code
from ..stream.pipeline.stats import Stats
from .diagnosis import Diagnosis
from .estimates import Estimates
from .families import VERSION, Partitions, followed_plan, steering

INTERVAL = 1.0
_SAMPLES_KEPT = 3600

_COUNTED: dict[str, Callable[[Stats], float]] = {
    "requests": lambda s: s.summary.requests,
    "served": lambda s: s.summary.served,
    "late": lambda s: s.summary.late,
    "failed": lambda s: s.summary.failed,
    "cancelled": lambda s: s.failures["cancelled"],
    "dropped": lambda s: s.summary.dropped,
    "rejected": lambda s: s.summary.rejected,
    "hits": lambda s: s.hits,
    "hitBytes": lambda s: s.hit_bytes,
    "requestedBytes": lambda s: s.requested_bytes,
    "loads": lambda s: s.summary.loads,
    "loadedBytes": lambda s: s.loaded_bytes,
    "loadCalls": lambda s: sum(s.adapter_duration["load"].counts),
    "loadSeconds": lambda s: s.adapter_duration["load"].sum,
    "loadErrors": lambda s: s.adapter_errors["load"],
    "evictions": lambda s: s.summary.evictions,
    "adapterErrors": lambda s: sum(s.adapter_errors.values()),
    "cost": lambda s: s.summary.total_cost,
    "lruCost": lambda s: s.lru_cost,
    "fastCost": lambda s: s.plan.get("fast_cost", 0),
    "paperCost": lambda s: s.plan.get("paper_cost", 0),
    "switches": lambda s: s.plan.get("switches", 0),
    "viewerHits": lambda s: steering(s).requests["hit"],
    "viewerRequests": lambda s: sum(steering(s).requests.values()),
}
_UNCHARTED: dict[str, Callable[[Stats], float]] = {
    "retries": lambda s: s.retries,
    "stale": lambda s: s.served_stale,
    "pinsLost": lambda s: s.pins_lost,
    "vanished": lambda s: s.vanished,
    "forced": lambda s: s.forced_evictions,
}
_LEVELS: dict[str, Callable[[Stats], float]] = {
    "waiting": lambda s: s.waiting,
    "loading": lambda s: s.loading,
    "used": lambda s: s.resident_bytes if s.capacity.in_bytes else s.resident_objects,
    "capacity": lambda s: s.capacity.limit,
    "onFast": lambda s: followed_plan(s) == "fast",
    "onPaper": lambda s: followed_plan(s) == "paper",
}
_WHAT_IF = {f"whatIf{times}": times for times in Estimates().what_if}
_READINGS = ("latency", "throughput", "ratio")
_COLUMNS = ("time", "seconds", "cpu", *_COUNTED, *_WHAT_IF, *_LEVELS, *_READINGS)


def _counts(stats: Stats) -> dict[str, float]:
    """With the failures by code, and the requests that could wait by the least slack of their bucket."""
    return {
        **{name: read(stats) for name, read in (_COUNTED | _UNCHARTED).items()},
        **{f"failure {code}": count for code, count in stats.failures.items()},
        **{
            f"slack {least}": count
            for least, count in zip(stats.slack.bounds, stats.slack.counts[1:], strict=True)
        },
    }


class History:
    def __init__(self, estimates: Estimates | None = None) -> None:
        self._estimates = estimates or Estimates()
        self._diagnosis = Diagnosis()
        self._run = secrets.token_hex(8)
        self._samples: deque[orjson.Fragment] = deque(maxlen=_SAMPLES_KEPT)
        self._taken = 0
        self._started = self._sampled = time.monotonic()
        self._epoch = time.time() - self._started  # A clock that steps must not fold the charts.
        self._cpu = time.process_time()
        self._counts: dict[int | None, dict[str, float]] = {}
        self._totals: dict[str, float] = dict.fromkeys((*_COUNTED, *_WHAT_IF), 0.0)
        self._failures: dict[str, float] = dict.fromkeys(get_args(Code), 0.0)

    def sample(self, partitions: Partitions) -> None:
        now, cpu = time.monotonic(), time.process_time()
        counts = {number: _counts(stats) for number, stats in partitions.items()}
        added = defaultdict[str, float](float, seconds=now - self._sampled, cpu=cpu - self._cpu)
        for name, times in _WHAT_IF.items():
            added[name] = max(self._estimates.what_if[times] - self._totals[name], 0)
        for number, count in counts.items():
            before = self._counts.get(number)
            if before is not None and count["requests"] < before["requests"]:
                before = None  # It left and came back between two samples.
            for name, value in count.items():
                added[name] += value if before is None else max(value - before[name], 0)
        levels = (sum(map(read, partitions.values())) for read in _LEVELS.values())
        readings = (
            max((stats.origin_latency for stats in partitions.values()), default=0),
            max((stats.origin_throughput for stats in partitions.values()), default=0),
            self._estimates.optimum_ratio,
        )
        row = [
            *(round(value, 3) for value in (self._epoch + now, added["seconds"], added["cpu"])),
            *(float(f"{added[name]:.7g}") for name in self._totals),
            *map(float, levels),
            *(float(f"{value:.4g}") for value in readings),
        ]
        self._diagnosis.add(added, loading=any(stats.loading for stats in partitions.values()))
        self._samples.append(orjson.Fragment(orjson.dumps(row).decode()))
        self._taken += 1
        self._totals = {name: total + added[name] for name, total in self._totals.items()}
        for code in self._failures:
            self._failures[code] += added[f"failure {code}"]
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
                "problems": self._diagnosis.problems(list(partitions.values())),
                "failures": self._failures,
                "costUnit": _cost_unit(partitions),
                "whatIfOneIn": self._estimates.what_if_one_in,
                "optimumOneIn": self._estimates.optimum_one_in,
                "steering": next((asdict(s.steering) for s in partitions.values() if s.steering), None),
                "levels": [*_LEVELS, *_READINGS],
                "partitions": [_partition(number, stats) for number, stats in partitions.items()],
                "columns": _COLUMNS,
                "samples": list(islice(self._samples, skipped, None)),
            }
        )


def _cost_unit(partitions: Partitions) -> str:
    """Requests may bring weights of their own, so it is told from what the loads have cost."""
    every = partitions.values()
    if all(s.summary.load_cost == s.summary.loads and not s.steering for s in every):
        return "loads"
    return "bytes" if all(isclose(s.summary.load_cost, s.loaded_bytes) for s in every) else "weight"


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
