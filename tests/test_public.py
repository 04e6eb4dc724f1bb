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
    """,
    "adapters": """
        MemoryAdapter open_adapter open_origin
    """,
    "metrics": """
        PipelineCollector
    """,
    "offline": """
        Schedule approximate_schedule lower_bound optimal_schedule
    """,
}
FLAGS = {
    "compare": """
        --capacity --format --columns --default-within --weight-by --time-unit --date-order --decimal
        --encoding --reorder-window --strict --html --json --policies --bound-seconds --jobs --seed
    """,
    "replay": """
        --capacity --format --columns --default-within --weight-by --time-unit --date-order --decimal
        --encoding --reorder-window --strict --policy --seed --rounding --commands --json --max-windows
    """,
    "offline": """
        --capacity --method --format --columns --default-within --weight-by --time-unit --date-order
        --decimal --encoding --reorder-window --strict --commands --json --time-limit
    """,
    "serve": """
        --capacity --policy --seed --rounding --max-windows --tick --hold --headroom --concurrency --timeout
        --ttl --rescan --drain --listen --token --token-file --tls-cert --tls-key --allow-anyone
        --max-connections --max-unsent --gateway --max-wait --min-buffer --prefetch --no-prefetch
        --series-pattern --ignore-arg --format --columns --default-within --weight-by --time-unit
        --date-order --decimal --encoding --reorder-window --strict --adapter --origin --follow
        --follow-state --metrics --commands --json --config
    """,
    "worker": """
        --nats --capacity --policy --seed --rounding --max-windows --tick --hold --headroom --concurrency
        --timeout --ttl --rescan --drain --partitions --active --name --lease --replicas --publish-commands
        --adapter --origin --default-within --weight-by --metrics --commands --json --config
    """,
}
METRICS = """
    build_info ready partitions requests served dropped failed late rejected urgent expired loads
    loaded_bytes evictions forced_evictions invalidations vanished_objects appeared_objects
    adapter_errors adapter_retries cost eviction_cost lru_cost fractional_cost rounded_cost plan_cost
    plan_switches gateway_requests gateway_hints gateway_passed_bytes waiting_requests resident_objects
    resident_bytes capacity_objects capacity_bytes pinned_objects loading_objects open_connections
    lead_seconds plan_followed policy_info wait_seconds slack_seconds tick_duration_seconds
    adapter_duration_seconds
"""


@pytest.mark.parametrize("package", EXPORTS)
def test_exports(package):
    module = import_module(f"duecache.{package}")
    assert set(module.__all__) == set(EXPORTS[package].split())
    assert all(hasattr(module, name) for name in module.__all__)


def test_the_front_door_gives_the_library():
    assert set(duecache.__all__) == set(EXPORTS["stream"].split())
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
