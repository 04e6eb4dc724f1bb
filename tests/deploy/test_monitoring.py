"""The rules and the dashboard, with promtool and with a real Prometheus."""

import json
import re
import subprocess
import time
from itertools import count
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from support.monitoring import get, metrics_port, stats
from support.servers import free_port, need, running, wait_until
from support.sidecar import sidecar

DEPLOY = Path(__file__).parents[2] / "deploy"
RULES = [
    rule for group in yaml.safe_load((DEPLOY / "rules.yml").read_text())["groups"] for rule in group["rules"]
]
ALERTS = [rule for rule in RULES if "alert" in rule]
RECORDS = [rule["record"] for rule in RULES if "record" in rule]
DASHBOARD = json.loads((DEPLOY / "dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
VARIABLES = [variable["query"] for variable in DASHBOARD["templating"]["list"] if variable["type"] == "query"]


def promtool(*words):
    run = subprocess.run([need("promtool", "prometheus"), *words], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_promtool_accepts_the_configurations_and_the_rules_pass_their_tests():
    promtool("check", "config", DEPLOY / "prometheus.yml")
    promtool("check", "config", "--syntax-only", DEPLOY / "compose/prometheus.yml")
    promtool("test", "rules", DEPLOY / "rules.test.yml")


def test_every_alert_is_tested_and_has_its_action_in_the_manual():
    tests = yaml.safe_load((DEPLOY / "rules.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test.get("alert_rule_test", [])]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == {rule["alert"] for rule in ALERTS}
    manual = (DEPLOY.parent / "docs/metrics.md").read_text().replace("`", "")
    rows = dict(re.findall(r"^\| (Duecache\w+) \|.*\| (.*) \|$", manual, re.M))
    assert rows == {rule["alert"]: rule["annotations"]["action"] for rule in ALERTS}
    assert all(record in manual for record in RECORDS)


def test_panels_have_their_own_ids_and_places():
    panels = DASHBOARD["panels"]
    places = [panel["gridPos"] for panel in panels]
    cells = [(p["x"] + x, p["y"] + y) for p in places for x in range(p["w"]) for y in range(p["h"])]
    assert len(set(cells)) == len(cells)
    assert len({panel["id"] for panel in panels}) == len(panels)


class Prometheus:
    def __init__(self, port):
        self._url = f"http://127.0.0.1:{port}"
        self.moment = 0  # Queries are about one past moment, which no later slow scrape can spoil.

    def ready(self):
        return get(f"{self._url}/-/ready")[0] == 200

    def ask(self, path, **arguments):
        status, text = get(f"{self._url}/api/v1/{path}?{urlencode(arguments)}")
        assert status == 200, (arguments, text)
        return json.loads(text)["data"]

    def query(self, query, job="", partition=".*"):
        """With the dashboard's variables filled in as Grafana fills them."""
        for name, value in {
            "job": job,
            "instance": ".*",
            "partition": partition,
            "__rate_interval": "5m",
        }.items():
            query = query.replace(f"${name}", value)
        return self.ask("query", query=query, time=self.moment)["result"]


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """It scrapes a real `serve` under traffic as the job duecache, and a worker and a standby as another."""
    program, folder = need("prometheus", "prometheus"), tmp_path_factory.mktemp("prometheus")
    port, serve_port, partitions = free_port(), free_port(), {0: stats(), 1: stats()}
    with (
        sidecar("--capacity", "5", "--metrics", serve_port) as cache,
        metrics_port(partitions) as worker,
        metrics_port({}) as standby,
    ):
        shipped = (DEPLOY / "prometheus.yml").read_text()
        config = yaml.safe_load(shipped.replace("9464", str(serve_port)).replace("15s", "500ms"))
        config["rule_files"] = [str(DEPLOY / name) for name in config["rule_files"]]
        workers = [{"targets": [url.removeprefix("http://") for url in (worker, standby)]}]
        config["scrape_configs"].append({"job_name": "duecache-workers", "static_configs": workers})
        (folder / "config.yml").write_text(yaml.safe_dump(config))
        command = [program, "--config.file=config.yml", "--storage.tsdb.path=data", "--log.level=error"]
        with running([*command, f"--web.listen-address=127.0.0.1:{port}"], port, cwd=folder):
            server, keys = Prometheus(port), count()
            wait_until(server.ready, "Prometheus to start")

            def recorded():
                sent = next(keys)
                cache.ask(f"k{sent}")
                for number in partitions:
                    figures = stats(requests=sent, served=sent, load_cost=sent * (1 + number))
                    figures.lru_cost = figures.requested_bytes = sent * 4
                    partitions[number] = figures
                server.moment = time.time() - 2
                return server.query("count(up == 1) == 3") and all(len(server.query(r)) == 2 for r in RECORDS)

            wait_until(recorded, "every rule to be recorded for both jobs", timeout=120)
            yield server


def test_every_query_names_metrics_that_a_real_server_has(prometheus):
    names = set(prometheus.ask("label/__name__/values", **{"match[]": '{job="duecache"}'}))
    for query in [*(entry["expr"] for entry in RULES + TARGETS), *VARIABLES]:
        used = set(re.findall(r"[\w:]*duecache_[\w:]+|\bup\b", query))
        assert used and used <= names, query


@pytest.mark.parametrize("job", ["duecache", "duecache-workers"])
def test_every_panel_has_data_and_the_labels_of_its_legend(prometheus, job):
    for target in TARGETS:
        results = prometheus.query(target["expr"], job)
        assert results, target["expr"]
        wanted = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        assert wanted - ({"partition"} if job == "duecache" else set()) <= results[0]["metric"].keys()


def test_the_dashboards_variables_offer_and_choose_partitions(prometheus):
    offered = {}
    for variable in VARIABLES:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable).groups()
        offered[label] = {
            result["metric"][label] for result in prometheus.query(selector, "duecache-workers")
        }
    assert offered["job"] == {"duecache", "duecache-workers"}
    assert (len(offered["instance"]), offered["partition"]) == (2, {"0", "1"})
    saving = next(target["expr"] for target in TARGETS if target["legendFormat"] == "saving")
    values = [float(prometheus.query(saving, "duecache-workers", number)[0]["value"][1]) for number in "01"]
    assert values == pytest.approx([0.75, 0.5], abs=0.1)


def test_every_rule_evaluates_and_a_healthy_cache_raises_no_alert(prometheus):
    for rule in ALERTS:
        results = prometheus.query(rule["expr"])
        # One depends on how busy this process, which plays the worker, is. The other needs an hour's sample.
        assert not results or rule["alert"] in ("DuecacheSaturated", "DuecacheTooSmall"), rule["alert"]
    loaded = [rule for group in prometheus.ask("rules")["groups"] for rule in group["rules"]]
    assert len(loaded) == len(RULES)
    assert not [rule["lastError"] for rule in loaded if rule.get("lastError")]
