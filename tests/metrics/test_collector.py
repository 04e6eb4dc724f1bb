import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
from prometheus_client import CollectorRegistry, generate_latest

from duecache.adapters import open_adapter
from duecache.metrics import PipelineCollector, collector
from duecache.stream import Pipeline, Settings, UsageError

from support.monitoring import series


class Watched(Pipeline):
    """Notes which threads have asked the policy for its figures."""

    def __init__(self):
        super().__init__(Settings(10), open_adapter("memory://"))
        self.readers = set()

    @property
    def stats(self):
        self.readers.add(threading.get_ident())
        return super().stats


def registered(pipeline):
    registry = CollectorRegistry()
    registry.register(PipelineCollector(pipeline))
    return registry


def scrape(registry):
    return series(generate_latest(registry).decode())


@pytest.mark.asyncio
async def test_a_scrape_from_any_thread_is_read_on_the_loop(monkeypatch):
    monkeypatch.setattr(collector, "_PATIENCE", 60)
    async with Watched() as pipeline:
        registry = registered(pipeline)
        await pipeline.request("a", weight=3)
        found = await anyio.to_thread.run_sync(scrape, registry)
        assert (found["requests_total"], found["lru_cost_total"], found["ready"]) == (1, 3, 1)
        assert scrape(registry)["cost_total{kind=load}"] == 3
    assert pipeline.readers == {threading.get_ident()}


@pytest.mark.asyncio
async def test_a_loop_that_blocks_on_its_own_scrape_does_not_hang(monkeypatch):
    monkeypatch.setattr(collector, "_PATIENCE", 0.01)
    async with Watched() as pipeline:
        registry = registered(pipeline)
        await pipeline.request("a")
        with ThreadPoolExecutor() as threads:
            assert threads.submit(scrape, registry).result()["loads_total"] == 1
    assert pipeline.readers <= {threading.get_ident()}


def test_the_last_figures_outlive_the_loop():
    async def run():
        async with Watched() as pipeline:
            await pipeline.request("a", weight=3)
            return registered(pipeline)

    with ThreadPoolExecutor() as threads:
        found = scrape(threads.submit(anyio.run, run).result())
    assert (found["lru_cost_total"], found["ready"]) == (3, 0)


@pytest.mark.asyncio
async def test_a_second_pipeline_in_one_registry_is_refused():
    with pytest.raises(ValueError, match="Duplicated"):
        registered(Watched()).register(PipelineCollector(Watched()))


def test_it_needs_a_running_loop():
    with pytest.raises(UsageError, match="event loop"):
        PipelineCollector(Watched())
