import asyncio
import threading

import pytest

from duecache.adapters.batches import Batches

pytestmark = pytest.mark.asyncio


async def test_each_call_in_a_batch_gets_its_own_outcome():
    batches = Batches()
    outcomes = await asyncio.gather(*(batches.run(divmod, 6, n) for n in (3, 0, 4)), return_exceptions=True)
    assert (outcomes[0], type(outcomes[1]), outcomes[2]) == ((2, 0), ZeroDivisionError, (1, 2))


async def test_a_stuck_call_holds_up_no_later_one_and_outlasts_its_cancellation():
    batches, started, unstuck = Batches(), threading.Event(), threading.Event()
    stuck = asyncio.create_task(batches.run(lambda: (started.set(), unstuck.wait(30))))
    await asyncio.to_thread(started.wait)
    for _ in range(2):
        stuck.cancel()
        assert await batches.run(abs, -1) == 1
        assert not stuck.done()
    unstuck.set()
    await asyncio.wait([stuck])
    assert stuck.cancelled()
