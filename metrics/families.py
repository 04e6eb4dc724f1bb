"""Every metric: its name, its meaning, and where in `Stats` it is read.

The names are public. Which series exist depends on the partitions alone, never on the traffic, the policy
or the adapter: a figure that does not apply stays at 0.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from itertools import accumulate
from math import inf
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from ..stream.pipeline.stats import Stats
from ..stream.pipeline.steering import Steering
from .estimates import OTHER_CAPACITIES, Estimates

Partitions = Mapping[int | None, Stats]
"""The running pipelines by partition number. A cache that is not partitioned has the one key None."""

try:
    VERSION = version("duecache")
except PackageNotFoundError:
    VERSION = "unknown"

_PLANS = ("fast", "paper")


@dataclass(frozen=True)
class _Family:
    name: str
    help: str
    read: Callable[[Stats], Any]
    """The value; with a `label`, the values by label."""
    label: str | None = None


def followed_plan(stats: Stats) -> str | None:
    """The plan that `guarded` follows; None under any other policy."""
    if "following_paper" not in stats.plan:
        return None
    return "paper" if stats.plan["following_paper"] else "fast"


def steering(stats: Stats) -> Steering:
    """All zeros for a cache that steers nothing."""
    return stats.steering or Steering()


def _costs(stats: Stats) -> dict[str, float]:
    summary = stats.summary
    return {"load": summary.load_cost, "penalty": summary.penalty_cost, "delay": summary.delay_cost}


_COUNTERS = (
    _Family("requests", "Requests taken.", lambda s: s.summary.requests),
    _Family("served", "Requests served, late ones included.", lambda s: s.summary.served),
    _Family("dropped", "Requests left unserved for their penalty.", lambda s: s.summary.dropped),
    _Family("failed", "Requests taken and then answered with an error.", lambda s: s.summary.failed),
    _Family("late", "Requests served after their deadline.", lambda s: s.summary.late),
    _Family("rejected", "Records refused, and so not taken as requests.", lambda s: s.summary.rejected),
    _Family("failures", "Requests and records that got an error, by its code.", lambda s: s.failures, "code"),
    _Family("hits", "Requests served without waiting for a body from the origin.", lambda s: s.hits),
    _Family("hit_bytes", "Bytes of those requests.", lambda s: s.hit_bytes),
    _Family("requested_bytes", "Bytes of all answered requests.", lambda s: s.requested_bytes),
    _Family(
        "served_stale", "Requests served an expired copy, as the origin failed.", lambda s: s.served_stale
    ),
    _Family("urgent", "Requests that came with no slack. They are never late.", lambda s: s.urgent),
    _Family("expired", "Urgent requests whose deadline had passed on arrival.", lambda s: s.expired),
    _Family("loads", "Loads finished.", lambda s: s.summary.loads),
    _Family("loaded_bytes", "Bytes loaded.", lambda s: s.loaded_bytes),
    _Family("revalidations", "Expired copies that the origin confirmed.", lambda s: s.unchanged),
    _Family("load_restarts", "Loads started over, as the origin was slow to answer.", lambda s: s.restarts),
    _Family("lost_pins", "Keys unpinned because they could not be loaded again.", lambda s: s.pins_lost),
    _Family("evictions", "Objects that left the cache, for any reason.", lambda s: s.summary.evictions),
    _Family(
        "forced_evictions",
        "Objects evicted against the plan, because a load could not wait for room.",
        lambda s: s.forced_evictions,
    ),
    _Family("invalidations", "Invalidate messages taken.", lambda s: s.invalidations),
    _Family("vanished_objects", "Resident objects that something else removed.", lambda s: s.vanished),
    _Family("appeared_objects", "Objects that something else put in the cache.", lambda s: s.appeared),
    _Family("adapter_errors", "Adapter calls that failed or timed out.", lambda s: s.adapter_errors, "op"),
    _Family("adapter_retries", "Failed adapter calls that were set to be tried again.", lambda s: s.retries),
    _Family("cost", "Cost paid, in the units of the requests' weights.", _costs, "kind"),
    _Family("eviction_cost", "Weight evicted. No part of the cost paid.", lambda s: s.summary.eviction_cost),
    _Family(
        "lru_cost",
        "What an LRU cache of the same capacity, loading at once, would have paid for the same requests.",
        lambda s: s.lru_cost,
    ),
    _Family(
        "fractional_cost",
        "Cost of the paper plan's fractional solutions.",
        lambda s: s.plan.get("fractional_cost", 0),
    ),
    _Family(
        "rounded_cost", "Cost of those solutions after rounding.", lambda s: s.plan.get("rounded_cost", 0)
    ),
    _Family(
        "plan_cost",
        "What each of the guarded policy's plans would have paid alone.",
        lambda s: {plan: s.plan.get(f"{plan}_cost", 0) for plan in _PLANS},
        "plan",
    ),
    _Family("plan_switches", "Times the guarded policy changed plan.", lambda s: s.plan.get("switches", 0)),
    _Family(
        "gateway_requests",
        "HTTP requests to the gateway, by how they were answered.",
        lambda s: s.gateway_requests,
        "result",
    ),
    _Family(
        "gateway_hints",
        "Players' next-object hints, by what came of them.",
        lambda s: s.gateway_hints,
        "result",
    ),
    _Family(
        "gateway_passed_bytes",
        "Bytes passed from the origin to viewers without being cached.",
        lambda s: s.gateway_passed_bytes,
    ),
    _Family("steer_requests", "Viewers' requests in nginx's log.", lambda s: steering(s).requests, "result"),
    _Family(
        "steer_read_ahead",
        "Segments read ahead, by what came of them.",
        lambda s: steering(s).read_ahead,
        "result",
    ),
    _Family("steer_origin_bytes", "Bytes that nginx fetched.", lambda s: steering(s).origin_bytes),
    _Family(
        "steer_would_fetch_bytes",
        "While observing, the bytes that nginx would have fetched if steered.",
        lambda s: steering(s).would_fetch_bytes,
    ),
    _Family(
        "steer_unlogged_files",
        "Files found in nginx's directory before its log told of them.",
        lambda s: steering(s).unlogged_files,
    ),
    _Family("steer_bad_lines", "Lines from nginx that could not be read.", lambda s: steering(s).bad_lines),
)

_GAUGES = (
    _Family("waiting_requests", "Requests taken and not yet answered.", lambda s: s.waiting),
    _Family("resident_objects", "Objects in the cache.", lambda s: s.resident_objects),
    _Family("resident_bytes", "Bytes in the cache.", lambda s: s.resident_bytes),
    _Family(
        "capacity_objects",
        "The most objects that the cache may hold; +Inf if the capacity is in bytes.",
        lambda s: inf if s.capacity.in_bytes else s.capacity.limit,
    ),
    _Family(
        "capacity_bytes",
        "The most bytes that the cache may hold; +Inf if the capacity is in objects.",
        lambda s: s.capacity.limit if s.capacity.in_bytes else inf,
    ),
    _Family(
        "withheld_capacity_ratio",
        "The share of the capacity that is unusable because the disk is short of space.",
        lambda s: s.room_withheld / s.capacity.limit,
    ),
    _Family("pinned_objects", "Keys pinned.", lambda s: s.pinned),
    _Family("loading_objects", "Loads in flight.", lambda s: s.loading),
    _Family("open_connections", "Connections to the request sockets.", lambda s: s.connections),
    _Family("lead_seconds", "How long before a deadline its load is started.", lambda s: s.lead),
    _Family("origin_latency_seconds", "The median latency of recent loads.", lambda s: s.origin_latency),
    _Family("origin_throughput_bytes_per_second", "The speed of one load.", lambda s: s.origin_throughput),
    _Family(
        "origin_pause_seconds", "What is left of a pause that the origin asked for.", lambda s: s.origin_pause
    ),
    _Family("steer_directory_bytes", "Bytes in nginx's directory.", lambda s: steering(s).directory_bytes),
    _Family("steer_observing", "1 if nginx is only observed.", lambda s: steering(s).observing),
    _Family("steer_problem", "1 while steering is set up wrongly.", lambda s: bool(steering(s).problem)),
    _Family(
        "plan_followed",
        "1 for the plan that the guarded policy follows.",
        lambda s: {plan: followed_plan(s) == plan for plan in _PLANS},
        "plan",
    ),
    _Family("policy_info", "Always 1; the label names the policy.", lambda s: {s.policy: 1}, "policy"),
)

_HISTOGRAMS = (
    _Family("wait_seconds", "Time from a request's arrival to its being served.", lambda s: s.wait),
    _Family("slack_seconds", "Time from a request's arrival to its deadline.", lambda s: s.slack),
    _Family("tick_duration_seconds", "Time spent in one tick.", lambda s: s.tick_duration),
    _Family(
        "adapter_duration_seconds", "Time that an adapter call took.", lambda s: s.adapter_duration, "op"
    ),
)


def families(partitions: Partitions, ready: bool, estimates: Estimates | None = None) -> Iterator[Metric]:
    """One scrape. It shares no state with `partitions`."""
    build = GaugeMetricFamily(
        "duecache_build_info", "Always 1; the label names the release.", labels=["version"]
    )
    build.add_metric([VERSION], 1)
    yield build
    yield GaugeMetricFamily("duecache_ready", "1 once started, until a stop begins.", value=int(ready))
    yield GaugeMetricFamily(
        "duecache_partitions",
        "Partitions run here: 1 if unpartitioned, 0 on a standby.",
        value=len(partitions),
    )
    yield from _estimated(estimates or Estimates())
    if not partitions:
        return
    for kind, table in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
        for family in table:
            metric = kind(f"duecache_{family.name}", family.help, labels=_label_names(family))
            for labels, value in _series(family, partitions):
                metric.add_metric(labels, float(value))
            yield metric
    for family in _HISTOGRAMS:
        buckets = HistogramMetricFamily(f"duecache_{family.name}", family.help, labels=_label_names(family))
        for labels, histogram in _series(family, partitions):
            bounds = map(floatToGoString, (*histogram.bounds, inf))
            buckets.add_metric(
                labels, list(zip(bounds, accumulate(histogram.counts), strict=True)), histogram.sum
            )
        yield buckets


def _estimated(estimates: Estimates) -> Iterator[Metric]:
    what_if = CounterMetricFamily(
        "duecache_what_if_cost", "Estimated cost at this multiple of the capacity.", labels=["capacity"]
    )
    for times in OTHER_CAPACITIES:
        what_if.add_metric([str(times)], estimates.what_if[times])
    yield what_if
    yield GaugeMetricFamily(
        "duecache_optimum_ratio",
        "Estimated cost of recent requests over a lower bound for any policy; 0 if not known.",
        value=estimates.optimum_ratio,
    )


def _label_names(family: _Family) -> list[str]:
    """`partition` is last, because a series that has no value for it goes without it."""
    return ["partition"] if family.label is None else [family.label, "partition"]


def _series(family: _Family, partitions: Partitions) -> Iterator[tuple[list[str], Any]]:
    for number, stats in partitions.items():
        partition = [] if number is None else [str(number)]
        if family.label is None:
            yield partition, family.read(stats)
        else:
            yield from (([label, *partition], value) for label, value in family.read(stats).items())
