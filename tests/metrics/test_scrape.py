import re
import socket
import subprocess
from dataclasses import fields
from math import inf
from pathlib import Path

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from duecache.metrics.families import families
from duecache.stream import Summary, UsageError
from duecache.stream.pipeline.stats import Stats
from duecache.stream.pipeline.steering import Steering

from support.monitoring import get, metrics_port, series, stats
from support.servers import free_port, need
from support.sidecar import sidecar

MANUAL = Path(__file__).parents[2] / "docs/metrics.md"


def scrape(partitions):
    with metrics_port(partitions) as url:
        return get(f"{url}/metrics")[1]


def check_with_promtool(text):
    command = [need("promtool", "prometheus"), "check", "metrics"]
    check = subprocess.run(command, input=text, capture_output=True, text=True)
    assert (check.returncode, check.stdout + check.stderr) == (0, "")


def test_a_real_server_has_the_same_series_after_100_000_keys_as_before_the_first():
    port = free_port()
    url = f"http://127.0.0.1:{port}/metrics"
    with sidecar("--capacity", "100", "--policy", "fast", "--metrics", port) as cache:
        at_first = series(get(url)[1])
        cache.ask_all([f"few/{n}" for n in range(10)])
        after_ten = series(get(url)[1])
        cache.send(*({"key": f"many/{n}", "series": f"s{n % 999}", "index": n} for n in range(100_000)))
        assert cache.ask("", within=1)["op"] == "error"
        text = get(url)[1]
    assert at_first.keys() == after_ten.keys() == series(text).keys()
    assert (after_ten["requests_total"], series(text)["requests_total"]) == (10, 100_010)
    check_with_promtool(text)


def test_a_real_server_counts_what_its_sender_saw():
    port = free_port()
    with sidecar("--capacity", "2", "--policy", "lru", "--metrics", port) as cache:
        for key, weight in [("a", 2), ("b", 3), ("a", 2), ("c", 5)]:
            assert cache.ask(key, weight=weight, size=10)["op"] == "serve"
        assert cache.ask("d", weight=-1)["op"] == "error"
        found = series(get(f"http://127.0.0.1:{port}/metrics")[1])
    expected = {"requests_total": 4, "served_total": 4, "rejected_total": 1, "late_total": 0}
    expected |= {"loads_total": 3, "evictions_total": 1, "resident_objects": 2, "resident_bytes": 20}
    expected |= {"cost_total{kind=load}": 10, "lru_cost_total": 10, "eviction_cost_total": 3}
    expected |= {"waiting_requests": 0, "open_connections": 1, "wait_seconds_count": 4, "ready": 1}
    assert {name: found[name] for name in expected} == expected


def test_each_figure_is_exported_under_its_own_name():
    names = {
        **{name: f"{name}_total" for name in ("requests", "served", "dropped", "failed", "late", "rejected")},
        **{name: f"{name}_total" for name in ("loads", "evictions", "eviction_cost", "lru_cost", "urgent")},
        **{
            name: f"{name}_total" for name in ("expired", "loaded_bytes", "invalidations", "forced_evictions")
        },
        **{f"{kind}_cost": f"cost_total{{kind={kind}}}" for kind in ("load", "penalty", "delay")},
        **{name: f"{name}_objects_total" for name in ("vanished", "appeared")},
        **{name: f"{name}_objects" for name in ("pinned", "loading")},
        **{name: name for name in ("resident_objects", "resident_bytes")},
        "gateway_passed_bytes": "gateway_passed_bytes_total",
        "retries": "adapter_retries_total",
        "waiting": "waiting_requests",
        "connections": "open_connections",
        "lead": "lead_seconds",
        **{name: f"{name}_total" for name in ("hits", "hit_bytes", "requested_bytes", "served_stale")},
        **{name: f"{name}_seconds" for name in ("origin_latency", "origin_pause")},
        "origin_throughput": "origin_throughput_bytes_per_second",
        "restarts": "load_restarts_total",
        "unchanged": "revalidations_total",
        "pins_lost": "lost_pins_total",
        "room_withheld": "withheld_capacity_ratio",
        **{name: f"steer_{name}_total" for name in ("origin_bytes", "would_fetch_bytes")},
        **{name: f"steer_{name}_total" for name in ("unlogged_files", "bad_lines")},
        "directory_bytes": "steer_directory_bytes",
    }
    figures, expected = stats("1kB"), {"capacity_bytes": 1000, "capacity_objects": inf}
    figures.steering = Steering(observing=True, problem="no lines")
    for owner, kind in ((figures, Stats), (figures.summary, Summary), (figures.steering, Steering)):
        for field in fields(kind):
            if field.type in (int, float):
                expected[names[field.name]] = len(expected)
                setattr(owner, field.name, expected[names[field.name]])
    expected["withheld_capacity_ratio"] /= 1000
    expected |= {"steer_observing": 1, "steer_problem": 1}
    figures.failures["origin"] = expected["failures_total{code=origin}"] = 104
    figures.steering.requests["pass"] = expected["steer_requests_total{result=pass}"] = 105
    figures.steering.read_ahead["used"] = expected["steer_read_ahead_total{result=used}"] = 106
    figures.adapter_errors["list"] = expected["adapter_errors_total{op=list}"] = 101
    figures.gateway_requests["pass"] = expected["gateway_requests_total{result=pass}"] = 102
    figures.gateway_hints["unused"] = expected["gateway_hints_total{result=unused}"] = 103
    figures.plan = {"fractional_cost": 1.5, "rounded_cost": 4, "switches": 3, "following_paper": 1}
    figures.plan |= {"paper_cost": 7, "fast_cost": 20}
    expected |= {"fractional_cost_total": 1.5, "rounded_cost_total": 4, "plan_switches_total": 3}
    expected |= {"plan_cost_total{plan=paper}": 7, "plan_cost_total{plan=fast}": 20}
    expected |= {"plan_followed{plan=paper}": 1, "plan_followed{plan=fast}": 0}
    found = series(scrape({None: figures}))
    assert {name: found[name] for name in expected} == expected


def test_buckets_are_cumulative_and_hold_their_upper_bound():
    figures = stats()
    for seconds in (0, 1, 1.5, 1000):
        figures.slack.observe(seconds)
    found = series(scrape({None: figures}))
    bounds = ("0.0", "0.5", "1.0", "2.5", "300.0", "+Inf")
    assert [found[f"slack_seconds_bucket{{le={bound}}}"] for bound in bounds] == [1, 1, 2, 3, 3, 4]
    assert (found["slack_seconds_count"], found["slack_seconds_sum"]) == (4, 1002.5)


def test_partitions_come_and_go():
    partitions = {}
    with metrics_port(partitions) as url:
        standby = get(f"{url}/metrics")[1]
        partitions |= {0: stats(requests=5), 3: stats(requests=7, load_cost=2)}
        working = get(f"{url}/metrics")[1]
        partitions.clear()
        assert series(get(f"{url}/metrics")[1]).keys() == series(standby).keys()
    found = series(working)
    assert (series(standby)["partitions"], found["partitions"]) == (0, 2)
    assert (found["requests_total{partition=0}"], found["requests_total{partition=3}"]) == (5, 7)
    assert found["cost_total{kind=load,partition=3}"] == 2
    assert {name for name in found if "partition=" not in name} == series(standby).keys()
    check_with_promtool(standby)
    check_with_promtool(working)


def test_openmetrics_is_given_to_those_who_ask():
    with metrics_port({None: stats(loads=3)}) as url:
        text = get(f"{url}/metrics", Accept="application/openmetrics-text; version=1.0.0")[1]
    by_name = {family.name: family for family in text_string_to_metric_families(text)}
    assert by_name["duecache_loads"].samples[0].value == 3
    assert all(name.startswith("duecache_") for name in by_name)


def test_probes():
    ready = []
    with metrics_port({}, lambda: bool(ready)) as url:
        assert [get(f"{url}/{path}")[0] for path in ("healthz", "readyz", "other")] == [200, 503, 404]
        assert series(get(f"{url}/metrics")[1])["ready"] == 0
        ready.append(True)
        assert get(f"{url}/readyz")[0] == 200


def test_a_port_in_use_is_a_usage_error_and_a_stopped_server_frees_its_port():
    port = free_port()
    with (
        metrics_port({}, port=port),
        pytest.raises(
            UsageError, match=rf"^cannot serve metrics on 127.0.0.1:{port}: Address already in use$"
        ),
        metrics_port({}, port=port),
    ):
        pass
    with metrics_port({}, port=port) as url:
        assert get(f"{url}/healthz")[0] == 200


def test_a_sender_at_the_wrong_port_is_refused_without_a_traceback(caplog):
    port = free_port()
    with metrics_port({}, port=port) as url:
        for junk in (b'{"key": "a"}\n', b"GET / HTTP/1.1\r\nno colon\r\n\r\n"):
            with socket.create_connection(("127.0.0.1", port), 60) as link:
                link.sendall(junk)
                assert b" 400 " in link.recv(100)
        assert get(f"{url}/healthz")[0] == 200
    assert not caplog.records


def test_the_manual_lists_every_metric_and_no_other():
    section = MANUAL.read_text().partition("## Metrics")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.M)
    listed = {name for cell in cells for name in re.findall(r"`(\w+)[`{]", cell)}
    real = {f.name + "_total" * (f.type == "counter") for f in families({None: stats()}, ready=True)}
    assert {f"duecache_{name}" for name in listed} == real
