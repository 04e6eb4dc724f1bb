import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from duecache import Cache, CacheCollector, UsageError, cached

from support.fake_loop import run


def test_caches_and_functions_in_one_registry():
    rows = Cache(2, load_many=lambda keys: {key: key for key in keys if key})
    text = cached("1kB", size_of=lambda _, value: len(value))(str)
    odd_name = 'a "b"\n'
    registry = CollectorRegistry()
    registry.register(CacheCollector({"rows": rows, odd_name: text}))
    run(rows.get_many([1, 2]))
    run(rows.get(2))
    with pytest.raises(KeyError):
        run(rows.get(0))
    text(123), text(123), text.cache_clear(), text(1234)

    seen = {"rows": {}, odd_name: {}}
    for family in text_string_to_metric_families(generate_latest(registry).decode()):
        for sample in family.samples:
            seen[sample.labels["cache"]][sample.name.removeprefix("duecache_values_")] = sample.value
    counts = {"hits_total": 1, "misses_total": 3, "calls_total": 2, "loads_total": 3, "failures_total": 1}
    assert seen["rows"].items() >= {**counts, "capacity_objects": 2, "pending_keys": 0}.items()
    sizes = {"resident_objects": 1, "resident_bytes": 4, "capacity_bytes": 1000}
    assert seen[odd_name].items() >= {**sizes, "hits_total": 1, "misses_total": 2}.items()


@pytest.mark.parametrize("caches", [Cache(1), {"f": str}, {1: Cache(1)}])
def test_misuse(caches):
    with pytest.raises(UsageError, match=r"(?i)cache"):
        CacheCollector(caches)
