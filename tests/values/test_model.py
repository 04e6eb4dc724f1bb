"""Gets, sets, invalidations, failures and cancelling in any order, against a plain model.

The model knows nothing of eviction. It says which value a hit may give, which callers share a load, and what
each of them gets. Where everything fits, it also says that the value must still be there.
"""

import asyncio
from dataclasses import dataclass, field
from itertools import count

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from duecache import Cache

from support.fake_loop import FakeLoop

ALL_KEYS = [-1, -2, "a", ("a", 1), None]  # The first two have one hash.
KEYS = st.sampled_from(ALL_KEYS)
PLACES = st.integers(0, 20)


@dataclass(eq=False)
class Load:
    key: object
    callers: dict = field(default_factory=dict)  # each one's task, and its deadline
    started: bool = False


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.loop = FakeLoop()
        self.errors = []
        self.loop.set_exception_handler(lambda _, context: self.errors.append(context))
        self.values = {}  # what a hit may give
        self.loads = {}  # what a miss would join
        self.calls = []  # under way: a future for the outcome, and the loads
        self.expected = {}  # for the callers who have just been answered
        self.numbers = count()

    @initialize(capacity=st.sampled_from([1, 2, 99, "5B", "99B"]), batch=st.sampled_from([None, 1, 2, 9]))
    def make(self, capacity, batch):
        async def load(key):
            return (await self.load_many([key]))[key]

        self.batch, self.roomy = batch or 1, capacity in (99, "99B")
        self.cache = Cache(
            capacity,
            **({"load_many": self.load_many, "batch": batch} if batch else {"load": load}),
            **({"size_of": lambda _, n: 1 + n % 7, "weight_of": "time"} if isinstance(capacity, str) else {}),
            seed=0,
        )

    async def load_many(self, keys):
        loads = [self.loads.get(key) for key in keys]
        if len(keys) > self.batch or not all(load and not load.started for load in loads):
            self.errors.append(f"needless load of {keys}")
        for load in loads:
            load.started = True
        self.calls.append(call := (self.loop.create_future(), loads))
        try:
            return await call[0]
        finally:
            self.calls.remove(call)

    def run(self, seconds=0.0):
        async def idle():
            await asyncio.sleep(seconds)
            for _ in range(6):
                await asyncio.sleep(0)

        self.loop.run_until_complete(idle())

    def end(self, load, outcome):
        self.expected.update(dict.fromkeys(load.callers, outcome))
        load.callers.clear()
        return self.loads.get(load.key) is load and self.loads.pop(load.key)

    def all_loads(self):
        return list(dict.fromkeys([*self.loads.values(), *(one for _, loads in self.calls for one in loads)]))

    @rule(keys=st.lists(KEYS, min_size=1, max_size=3), within=st.sampled_from([0, 0.01, 1]))
    def get(self, keys, within):
        async def get(key):
            task = asyncio.current_task()
            load = self.loads.setdefault(key, Load(key))
            load.callers[task] = self.loop.time() + within
            self.loop.call_soon(note, key, task)
            return await self.cache.get(key, within=within)

        def note(key, task):
            if task.done():  # a hit
                self.expected[task] = self.values.get(key, "nothing")
                self.loads.pop(key, None)
            elif self.values.pop(key, None) is not None and self.roomy:
                self.errors.append(f"lost {key}")

        for key in keys:
            self.loop.create_task(get(key))
        self.run()

    @rule(seconds=st.sampled_from([0.004, 0.02, 2]))
    def wait(self, seconds):
        self.run(seconds)

    @precondition(lambda self: self.calls)
    @rule(place=PLACES, left_out=st.sets(KEYS, max_size=1))
    def answer(self, place, left_out):
        future, loads = self.calls[place % len(self.calls)]
        found = {load.key: next(self.numbers) for load in loads if load.key not in left_out}
        for load in loads:
            if self.end(load, found.get(load.key, KeyError)) and load.key in found:
                self.values[load.key] = found[load.key]
        future.set_result(found)
        self.run()

    @precondition(lambda self: self.calls)
    @rule(place=PLACES)
    def fail(self, place):
        future, loads = self.calls[place % len(self.calls)]
        future.set_exception(error := OSError())
        for load in loads:
            self.end(load, error)
        self.run()

    @precondition(lambda self: any(load.callers for load in self.all_loads()))
    @rule(place=PLACES)
    def cancel(self, place):
        callers = [(load, task) for load in self.all_loads() for task in load.callers]
        load, task = callers[place % len(callers)]
        del load.callers[task]
        together = next((loads for _, loads in self.calls if load in loads), [load])
        if not any(one.callers for one in together):
            for one in together:
                self.end(one, None)
        task.cancel()
        self.run()
        assert task.cancelled()
        assert any(one.callers for one in together) or all(load not in loads for _, loads in self.calls)

    @rule(key=KEYS)
    def set(self, key):
        self.values[key] = value = next(self.numbers)
        if key in self.loads:
            self.end(self.loads[key], value)
        self.cache.set(key, value)
        self.run()

    @rule(key=KEYS)
    def invalidate(self, key):
        self.cache.invalidate(key)
        self.forget(key)

    @rule()
    def clear(self):
        self.cache.clear()
        for key in ALL_KEYS:
            self.forget(key)

    def forget(self, key):
        self.values.pop(key, None)
        if key in self.loads and self.loads[key].started:
            del self.loads[key]

    @invariant()
    def callers_get_what_the_model_says(self):
        assert self.errors == []
        while self.expected:
            task, outcome = self.expected.popitem()
            if outcome is KeyError:
                assert isinstance(task.exception(), KeyError)
            else:
                assert (task.exception() or task.result()) == outcome
        for load in self.all_loads():
            assert not any(task.done() for task in load.callers)
            assert load.started or self.loop.time() < min(load.callers.values())

    @invariant()
    def the_figures_agree(self):
        stats = self.cache.stats
        assert (stats.bytes if stats.in_bytes else stats.values) <= stats.capacity
        assert stats.values == len(self.values) if self.roomy else stats.values <= len(self.values)
        assert stats.pending == len(self.loads)

    def teardown(self):
        for task in asyncio.all_tasks(self.loop):
            task.cancel()
        self.run()
        self.loop.close()


TestModel = Machine.TestCase
TestModel.settings = settings(max_examples=150, stateful_step_count=40)
