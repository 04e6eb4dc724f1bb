"""Names that users' programs rely on. Add to these lists; never take from them."""

import subprocess
import sys
from importlib import import_module

import pytest
import typer

import duecache
from duecache import stream
from duecache.adapters import MemoryAdapter
from duecache.cli.main import app
from duecache.metrics import PipelineCollector
from duecache.stream import Pipeline, Settings

EXPORTS = {
    "stream": """
        Adapter AdapterError Answer AnswerError Client Command Controller DuecacheError FencedError Load
        Pipeline Request RequestError Settings Stored Summary UncacheableError UsageError connect
        BlockingClient NoSpaceError connect_blocking
    """,
    "adapters": """
        MemoryAdapter open_adapter open_origin Body Origin
    """,
    "metrics": """
        PipelineCollector
    """,
    "offline": """
        Schedule approximate_schedule lower_bound optimal_schedule
    """,
}
VALUES = ["Cache", "CacheCollector", "CacheStats", "cached"]
FLAGS = {
    "compare": """
        --capacity --format --columns --default-within --weight-by --time-unit --date-order --decimal
        --encoding --reorder-window --strict --html --json --policies --bound-seconds --jobs --seed
        --log-format --where --series-pattern --ignore-arg --pass-through
    """,
    "replay": """
        --capacity --format --columns --default-within --weight-by --time-unit --date-order --decimal
        --encoding --reorder-window --strict --policy --seed --rounding --commands --json --max-windows
        --log-format --where --series-pattern --ignore-arg --pass-through
    """,
    "offline": """
        --capacity --method --format --columns --default-within --weight-by --time-unit --date-order
        --decimal --encoding --reorder-window --strict --commands --json --time-limit --log-format --where
        --series-pattern --ignore-arg --pass-through
    """,
    "serve": """
        --capacity --policy --seed --rounding --max-windows --tick --hold --headroom --concurrency --timeout
        --ttl --rescan --drain --listen --token --token-file --tls-cert --tls-key --allow-anyone
        --max-connections --max-unsent --gateway --max-wait --min-buffer --prefetch --no-prefetch
        --series-pattern --ignore-arg --format --columns --default-within --weight-by --time-unit
        --date-order --decimal --encoding --reorder-window --strict --adapter --origin --follow
        --follow-state --metrics --commands --json --config --wait --stale-if-error --negative-ttl
        --min-free --batch --max-segment --log-format --where --what-if --no-what-if --optimum --no-optimum
        --origin-header
    """,
    "steer": """
        --cache-dir --feed --nginx --read-ahead --observe --series-pattern --capacity --policy --seed
        --rounding --max-windows --wait --tick --hold --headroom --concurrency --timeout
        --rescan --drain --listen --token --token-file
        --tls-cert --tls-key --allow-anyone --max-connections --max-unsent --metrics --what-if --no-what-if
        --optimum --no-optimum --print-config --origin --slice --commands --json --config
    """,
    "purge": """
        --prefix --to --token --token-file
    """,
    "worker": """
        --nats --capacity --policy --seed --rounding --max-windows --tick --hold --headroom --concurrency
        --timeout --ttl --rescan --drain --partitions --active --name --lease --replicas --publish-commands
        --adapter --origin --default-within --weight-by --metrics --commands --json --config --wait
        --stale-if-error --negative-ttl --min-free --batch --nats-storage --origin-header
    """,
}
METRICS = """
    build_info ready partitions requests served dropped failed late rejected urgent expired loads
    loaded_bytes evictions forced_evictions invalidations vanished_objects appeared_objects adapter_errors
    adapter_retries cost eviction_cost lru_cost fractional_cost rounded_cost plan_cost plan_switches
    gateway_requests gateway_hints gateway_passed_bytes waiting_requests resident_objects resident_bytes
    capacity_objects capacity_bytes pinned_objects loading_objects open_connections lead_seconds
    plan_followed policy_info wait_seconds slack_seconds tick_duration_seconds adapter_duration_seconds
    what_if_cost optimum_ratio failures hits hit_bytes requested_bytes served_stale revalidations
    load_restarts lost_pins steer_requests steer_read_ahead steer_origin_bytes steer_would_fetch_bytes
    steer_unlogged_files steer_bad_lines withheld_capacity_ratio origin_latency_seconds
    origin_throughput_bytes_per_second origin_pause_seconds steer_directory_bytes steer_observing
    steer_problem
"""
VALUE_METRICS = """
    calls capacity_bytes capacity_objects evictions expirations failures hits late load_seconds loads misses
    pending_keys resident_bytes resident_objects
"""


@pytest.mark.parametrize("package", EXPORTS)
def test_exports(package):
    module = import_module(f"duecache.{package}")
    assert set(module.__all__) == set(EXPORTS[package].split())
    assert all(hasattr(module, name) for name in module.__all__)


def test_the_front_door_gives_the_library():
    assert set(duecache.__all__) == {*EXPORTS["stream"].split(), *VALUES}
    assert all(hasattr(duecache, name) for name in VALUES)
    assert all(getattr(duecache, name) is getattr(stream, name) for name in stream.__all__)
    assert set(duecache.__all__) <= set(dir(duecache)) and not hasattr(duecache, "Scheduler")


def test_the_front_door_imports_nothing_until_it_is_used():
    script = "import sys, duecache; print([name for name in sys.modules if name.startswith('duecache.')])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_the_conformance_suite_can_be_imported():
    assert import_module("duecache.adapters.conformance").AdapterConformance


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    options = typer.main.get_command(app).commands[command].params
    flags = {flag for one in options for flag in one.opts + one.secondary_opts if flag.startswith("--")}
    assert flags == set(FLAGS[command].split())


@pytest.mark.asyncio
async def test_metrics():
    families = PipelineCollector(Pipeline(Settings(1), MemoryAdapter())).collect()
    assert {family.name for family in families} == {f"duecache_{name}" for name in METRICS.split()}


def test_the_metrics_of_values():
    caches = {"objects": duecache.Cache(1), "bytes": duecache.Cache("1kB", size_of=lambda key, value: 1)}
    names = {family.name for family in duecache.CacheCollector(caches).collect()}
    assert names == {f"duecache_values_{name}" for name in VALUE_METRICS.split()}
