"""Caches of values in the user's own Prometheus registry."""

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..stream.model import UsageError, shown
from .cache import Cache
from .decorator import Cached
from .stats import CacheStats

_COUNTERS = {
    "hits": "Look-ups that found a value.",
    "misses": "Look-ups that found none. Several may share one load.",
    "late": "Misses that could wait, and were answered after their deadline.",
    "calls": "Calls to the loader.",
    "loads": "Keys that the loader was asked for.",
    "failures": "Loads that raised an exception, or whose key was left out.",
    "load_seconds": "Time spent in the loader.",
    "evictions": "Values removed to make room.",
    "expirations": "Values removed because their time to live had passed.",
}
_GAUGES = {
    "resident_objects": "Values in the cache.",
    "resident_bytes": "Their sizes; 0 if the capacity is in objects.",
    "pending_keys": "Keys that wait for a load or are being loaded.",
    "capacity_objects": "The most values that the cache may hold; +Inf if the capacity is in bytes.",
    "capacity_bytes": "The most bytes that the cache may hold; +Inf if the capacity is in objects.",
}


class CacheCollector(Collector):
    """The metrics of some caches and cached functions, for `registry.register`. Any thread may scrape it.

    A registry takes one of these. Each name in `caches` becomes a value of the label `cache`.
    """

    def __init__(self, caches: Mapping[str, Cache[Any, Any] | Cached[..., Any]]) -> None:
        if not isinstance(caches, Mapping):
            raise UsageError('CacheCollector takes caches by name, as in CacheCollector({"users": users})')
        for name, cache in caches.items():
            if not isinstance(name, str):
                raise UsageError(f"the name of a cache must be text, not {shown(name)}")
            if not (isinstance(cache, Cache) or hasattr(cache, "cache_stats")):
                raise UsageError(f"{shown(name)} is neither a Cache nor a cached function: {shown(cache)}")
        self._caches = dict(caches)

    def describe(self) -> Iterator[Metric]:
        return self.collect()

    def collect(self) -> Iterator[Metric]:
        figures = {
            name: _figures(cache.stats if isinstance(cache, Cache) else cache.cache_stats())
            for name, cache in self._caches.items()
        }
        for kind, table in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for family, meaning in table.items():
                metric = kind(f"duecache_values_{family}", meaning, labels=["cache"])
                for name, of_cache in figures.items():
                    metric.add_metric([name], float(of_cache[family]))
                yield metric


def _figures(stats: CacheStats) -> dict[str, float]:
    return {
        **{name: getattr(stats, name) for name in _COUNTERS},
        "resident_objects": stats.values,
        "resident_bytes": stats.bytes,
        "pending_keys": stats.pending,
        "capacity_objects": inf if stats.in_bytes else stats.capacity,
        "capacity_bytes": stats.capacity if stats.in_bytes else inf,
    }
