import asyncio
import inspect
import logging
import pickle
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from duecache import UsageError, cached

from support.fake_loop import run


@cached(9)
def double(number):
    """Twice as much."""
    return 2 * number


def until(condition):
    while not condition():
        time.sleep(0.001)


def test_it_looks_like_the_function():
    assert (double.__name__, double.__doc__, double.__wrapped__(2)) == ("double", "Twice as much.", 4)
    assert str(inspect.signature(double)) == "(number)"
    assert pickle.loads(pickle.dumps(double)) is double
    assert cached(9)(max)(1, 2) == 2


def test_a_call_has_one_key_however_it_is_spelled():
    @cached(99)
    def f(a, b=2, *rest, c=[], **more):  # noqa: B006
        return object()

    assert f(1) is f(1, 2) is f(a=1) is f(b=2, a=1)
    assert f(1, x=1, y=2) is f(1, y=2, x=1)
    others = [f(1), f(1, 3), f((1, 2)), f(1, 2, 3), f(1, c=3), f(1, x=3), f(1, y=3), f(1, 2, "x", 3)]
    assert len(set(others)) == len(others)
    f.cache_invalidate(b=2, a=1)
    assert f(1) is not others[0] and f(1, 3) is others[1]
    with pytest.raises(TypeError, match="'a'"):
        f()


def test_cache_info_counts_as_functools_does():
    f = cached(2)(lambda key: None)
    for key in [1] * 1000 + [2, 3]:
        f(key)
    assert f.cache_info() == (999, 3, 2, 2)
    f.cache_clear()
    assert f.cache_info() == (0, 0, 2, 0) and f.cache_stats().hits == 999


def test_methods():
    class Account:
        @cached(9)
        def plain(self, day):
            return object()

        @cached(9)
        async def later(self, day):
            return object()

        @classmethod
        @cached(9)
        def of_class(cls, day):
            return cls, day

        @staticmethod
        @cached(9)
        def static(day):
            return day

        @property
        @cached(9)
        def total(self):
            return object()

    one, two = Account(), Account()
    first, second = one.plain(1), two.plain(1)
    assert first is one.plain(day=1) is Account.plain(one, 1) is not second
    one.plain.cache_invalidate(1)
    assert one.plain(1) is not first and two.plain(1) is second and one.plain.cache_info().currsize == 2
    assert run(one.later(1)) is run(one.later(1))
    assert inspect.iscoroutinefunction(one.later) and inspect.iscoroutinefunction(Account.later)
    assert str(inspect.signature(one.plain)) == "(day)" and one.plain.__name__ == "plain"
    assert one.of_class(1) == (Account, 1) and one.static(2) == 2 and one.total is one.total


@pytest.mark.parametrize("outcome", [None, OSError("down")])
def test_threads_share_one_call_and_its_outcome(outcome):
    @cached(9)
    def f():
        until(lambda: f.cache_info().misses >= 6)
        if outcome:
            raise outcome

    with ThreadPoolExecutor(6) as pool:
        futures = [pool.submit(f) for _ in range(6)]
    assert all((future.exception() or future.result()) is outcome for future in futures)
    assert f.cache_stats().calls == 1 and f.cache_info().currsize == (outcome is None)


def test_an_interrupted_thread_spares_the_others():
    @cached(9)
    def f():
        if f.cache_stats().calls == 1:
            until(lambda: f.cache_info().misses == 2)
            raise KeyboardInterrupt
        return "value"

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(f) for _ in range(2)]
    assert sorted(repr(one.exception() or one.result()) for one in futures) == [
        "'value'",
        "KeyboardInterrupt()",
    ]


def test_an_invalidation_during_a_call_wins():
    versions = iter(range(9))

    @cached(9)
    def f():
        if (version := next(versions)) == 0:
            f.cache_invalidate()
        return version

    assert [f(), f(), f()] == [0, 1, 1]


def test_many_threads_lose_no_count_and_get_no_stale_value():
    rows, interval = dict.fromkeys(range(40), 0), sys.getswitchinterval()
    read = cached(10)(lambda key: rows[key])

    def work(own):
        rng = random.Random(own)
        for _ in range(500):
            read(rng.randrange(40))
            rows[own] += 1
            read.cache_invalidate(own)
            assert read(own) == rows[own]

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    info = read.cache_info()
    assert info.hits + info.misses == 4000 and info.currsize <= 10


@pytest.mark.parametrize("capacity", [16, 1000])
def test_recursion_deeper_than_the_cache(capacity):
    @cached(capacity)
    def fib(n):
        return n if n < 2 else fib(n - 1) + fib(n - 2)

    @cached(capacity)
    async def later(n):
        return n if n < 2 else await later(n - 1) + await later(n - 2)

    assert fib(300) == run(later(300)) and fib(300) % 10**6 == 979600
    assert fib.cache_stats().calls < 600 and later.cache_stats().calls < 600


def test_a_function_may_call_itself_with_the_same_arguments():
    tries = iter([False, True] * 2)

    @cached(9)
    def f():
        return next(tries) or f()

    @cached(9)
    async def later():
        return next(tries) or await asyncio.create_task(later())

    assert f() is True and run(later()) is True


def test_two_threads_that_need_each_others_results_do_not_deadlock():
    both, seen = threading.Barrier(2), set()

    @cached(9)
    def f(key):
        if key in seen:
            return key
        seen.add(key)
        both.wait()
        return f(1 - key)

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(f, (0, 1))) <= {0, 1}


def test_running_out_of_stack_anywhere_leaves_the_cache_usable():
    f = cached(5)(lambda key: key)

    def dive(depth):
        try:
            dive(depth + 1)
        finally:
            for key in range(depth, depth + 3):
                f(key)

    with pytest.raises(RecursionError):
        dive(0)
    assert all(f(key) == key for key in range(sys.getrecursionlimit(), 0, -1))
    assert f.cache_stats().pending == 0 and f.cache_info().currsize == 5


def test_sizes_and_measured_weights():
    f = cached("1kB", size_of=lambda key, value: key[0])(lambda size: size)
    assert [f(300), f(2000), f.cache_info().currsize] == [300, 2000, 300]
    with pytest.raises(UsageError, match="size_of"):
        f(-1)
    timed = cached(9, weight_of="time")(time.sleep)
    timed(0.01)
    assert timed.cache_stats().load_seconds >= 0.01


def test_each_cache_has_a_secret_seed_that_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "duecache"):
        for seed in (None, None, 7):
            cached(9, seed=seed)(str)
    first, second, given = (record.args[-1] for record in caplog.records)
    assert first != second and given == 7


def test_misuse():
    with pytest.raises(UsageError, match="needs a capacity"):
        cached(double)
    with pytest.raises(UsageError, match="generator"):
        cached(9)(lambda: (yield))
    with pytest.raises(UsageError, match="below @classmethod"):
        cached(9)(classmethod(double))


def test_the_import_is_light():
    heavy = {"aiohttp", "anyio", "asyncio", "msgpack", "numpy", "prometheus_client"}
    script = f"import sys; from duecache import cached; cached(9)(str)(1); print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


TYPED = """
from typing import assert_type
from duecache import Cache, cached

@cached(9)
async def name(user: int) -> str: return ""

class Shop:
    @cached(9)
    def price(self, item: str) -> float: return 0
    @classmethod
    @cached(9)
    def open(cls, day: int) -> bool: return True
    @staticmethod
    @cached(9)
    def tax(amount: float) -> float: return 0

async def one(key: int) -> str: return ""
def plain(key: int) -> float: return 0
async def many(keys: list[int]) -> dict[int, str]: return {}

async def main() -> None:
    assert_type(await name(1), str)
    assert_type(Shop().price("a"), float)
    assert_type(Shop.price(Shop(), "a"), float)
    assert_type(Shop.open(1), bool)
    assert_type(Shop().open(1), bool)
    assert_type(Shop.tax(1), float)
    assert_type(await Cache(9, load=one).get(1), str)
    assert_type(await Cache(9, load=plain).get(1), float)
    assert_type(await Cache(9, load_many=many).get_many([1]), dict[int, str])
    Shop().price.cache_invalidate("a")
    await name("1")  # type: ignore[arg-type]
    Shop().price(1)  # type: ignore[arg-type]
    name.cache_invalidate()  # type: ignore[call-arg]
"""


def test_type_checkers_see_the_signature(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "duecache").symlink_to(Path(__file__).parents[2])
    (tmp_path / "user.py").write_text(TYPED)
    # Only what the example needs is followed, which is several times quicker.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nstrict = true\nfollow_imports = silent\n"
        "[mypy-duecache.stream.*,prometheus_client.*]\nfollow_imports = skip\n"
    )
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", "user.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert checked.returncode == 0, checked.stdout
