"""The comparison with LRU, when only the adapter knows the sizes."""

import anyio
import pytest

from duecache.adapters import open_adapter
from duecache.stream import Pipeline, Request, Settings
from duecache.stream.model import Capacity
from duecache.stream.pipeline.baseline import Baseline


@pytest.mark.asyncio
async def test_lru_pays_the_true_sizes_of_keys_that_came_before_any_was_measured(tmp_path):
    sizes = {"a": 100, "b": 2000, "c": 30}
    (tmp_path / "origin").mkdir()
    for key, size in sizes.items():
        (tmp_path / "origin" / key).write_bytes(bytes(size))
    adapter = open_adapter(f"dir://{tmp_path}/cache", f"file://{tmp_path}/origin")
    async with Pipeline(Settings("1MB", weight_by="size"), adapter) as pipeline:
        async with anyio.create_task_group() as tasks:
            for key in sizes:
                tasks.start_soon(pipeline.request, key)
        assert pipeline.stats.lru_cost == pipeline.stats.summary.load_cost == 2130


def test_true_sizes_take_room_and_the_cost_never_falls():
    known = set()
    baseline = Baseline(Capacity.parse("100B"), known, by_size=True)

    def ask(key, size, *, measured=False):
        known.update([key] * measured)
        baseline.arrive([Request(key, size=size, weight=size)])
        return baseline.cost

    assert (ask("a", 50), ask("b", 1)) == (50, 51)
    baseline.measure("a", 20)
    assert baseline.cost == 51
    baseline.measure("b", 90)
    assert ask("b", 90, measured=True) == 110
    assert ask("a", 20, measured=True) == 130  # b has pushed it out.


def test_a_weight_of_the_senders_own_stands():
    baseline = Baseline(Capacity.parse("100B"), (), by_size=True)
    baseline.arrive([Request("a", weight=7)])
    baseline.measure("a", 20)
    assert baseline.cost == 7
