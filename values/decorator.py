"""`cached`: a function's results, kept by its arguments."""

from __future__ import annotations

import inspect
import threading
import time
from collections.abc import Callable
from functools import partial, update_wrapper
from types import MethodType
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar, cast, overload

from ..stream.model import UsageError, shown
from .arguments import Arguments, Key
from .flights import NOTHING, Call, Flight, Need, current_call
from .scales import SizeOf, WeightOf, amount
from .stats import CacheStats
from .store import Entry, Store

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)


class CacheInfo(NamedTuple):
    """As in functools. With a capacity in bytes, the last two are bytes."""

    hits: int
    misses: int
    maxsize: int
    currsize: int


class Cached(Protocol[P, R_co]):
    """A function that `cached` has wrapped, as type checkers see it."""

    __name__: str

    @property
    def __wrapped__(self) -> Callable[P, R_co]: ...

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

    def cache_invalidate(self, *args: P.args, **kwargs: P.kwargs) -> None: ...

    def cache_clear(self) -> None: ...

    def cache_info(self) -> CacheInfo: ...

    def cache_stats(self) -> CacheStats: ...

    @overload
    def __get__(self, instance: None, owner: type, /) -> Cached[..., R_co]:
        """A checker cannot tell a class method from a static or a plain one here, so anything passes."""

    @overload
    def __get__(self: Cached[Concatenate[Any, Q], R], instance: object, owner: type, /) -> Cached[Q, R]: ...


def cached(
    capacity: int | str,
    *,
    within: float = 0,
    ttl: float | None = None,
    size_of: SizeOf | None = None,
    weight_of: WeightOf | None = None,
    seed: int | None = None,
) -> Callable[[Callable[P, R]], Cached[P, R]]:
    """Keep the results of a function, a coroutine function or a method. Its arguments must be hashable.

    The keywords are those of `Cache`, and the key is the tuple of the arguments. A plain function is called
    at once, in its caller's thread, whatever `within` allows.
    """
    if callable(capacity):
        raise UsageError("cached needs a capacity, as in @cached(1000)")
    within = amount("within", within)

    def decorate(function: Callable[P, R]) -> Cached[P, R]:
        if isinstance(function, classmethod | staticmethod | property):
            raise UsageError(f"put @cached below @{type(function).__name__}, not above it")
        if not callable(function):
            raise UsageError(f"cached goes on a function, not on {shown(function)}")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise UsageError("a generator can be read only once, so it cannot be cached: return a tuple")
        store, arguments = Store(capacity, ttl, size_of, weight_of, seed), Arguments(function)
        if any(map(inspect.iscoroutinefunction, (function, type(function).__call__))):
            wrapper = _for_coroutines(function, store, arguments, within)
        else:
            wrapper = _for_threads(function, store, arguments)
        update_wrapper(wrapper, function)
        vars(wrapper).update(_controls(store, arguments))
        *outer, _ = getattr(function, "__qualname__", "").split(".")
        in_class = inspect.isfunction(function) and outer and outer[-1] != "<locals>"
        return cast("Cached[P, R]", update_wrapper(_Method(wrapper), wrapper) if in_class else wrapper)

    return decorate


def _for_threads(function: Callable[..., Any], store: Store, arguments: Arguments) -> Callable[..., Any]:
    find, plain = store.find, arguments.plain

    # The function is called from this very frame, so that each level of a recursion takes only two.
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        key = args if len(args) == plain and not kwargs else arguments.key(args, kwargs)
        entry = find(key)
        if entry is not None:
            return entry.value
        fresh, call = Flight(key), Call()
        fresh.call = call
        try:
            while (flight := store.join(fresh)) is not fresh:
                if isinstance(flight, Entry):
                    return flight.value
                with Need(flight) as may_wait:
                    value = _wait(flight) if may_wait else function(*args, **kwargs)
                if value is not NOTHING:
                    return value
            store.start([fresh], call)
            with Need(fresh):
                outer, began = current_call.set(call), time.perf_counter()
                try:
                    value = function(*args, **kwargs)
                except Exception as error:
                    store.fail(fresh, error, time.perf_counter() - began)
                    raise
                finally:
                    current_call.reset(outer)
            store.land(fresh, value, time.perf_counter() - began)
            fresh.outcome()  # `size_of` or `weight_of` may have failed.
            return value
        except BaseException:
            if not fresh.done:  # An interrupt is this thread's own affair: another caller takes over.
                fresh.end()
                store.abandon(fresh)
            raise

    return wrapper


def _wait(flight: Flight) -> Any:
    ended = threading.Event()
    flight.wakers[ended.set] = None
    if not flight.done:
        ended.wait()
    return flight.outcome()


def _for_coroutines(
    function: Callable[..., Any], store: Store, arguments: Arguments, within: float
) -> Callable[..., Any]:
    from .loading import Loading  # A program without coroutines is spared the import of asyncio.

    async def fetch(calls: list[tuple[Key, dict[str, Any]]]) -> list[Any]:
        return [await function(*args, **kwargs) for args, kwargs in calls]

    find, plain, loading = store.find, arguments.plain, Loading(store, fetch, 1)

    async def wrapper(*args: Any, **kwargs: Any) -> Any:
        key = args if len(args) == plain and not kwargs else arguments.key(args, kwargs)
        entry = find(key)
        if entry is not None:
            return entry.value
        return (await loading.get([(key, (args, kwargs))], within))[0]

    return wrapper


def _controls(store: Store, arguments: Arguments) -> dict[str, Callable[..., Any]]:
    cleared = store.stats()

    def cache_info() -> CacheInfo:
        """The hits and misses since `cache_clear`, the capacity, and how much of it is used."""
        now = store.stats()
        used = now.bytes if now.in_bytes else now.values
        return CacheInfo(now.hits - cleared.hits, now.misses - cleared.misses, now.capacity, used)

    def cache_clear() -> None:
        """Invalidate every result."""
        nonlocal cleared
        store.clear()
        cleared = store.stats()

    def cache_invalidate(*args: Any, **kwargs: Any) -> None:
        """Remove the result for these arguments. A call under way is neither kept nor shared any further."""
        store.invalidate(arguments.key(args, kwargs))

    return {
        "cache_info": cache_info,
        "cache_clear": cache_clear,
        "cache_invalidate": cache_invalidate,
        "cache_stats": store.stats,
    }


class _Method(partial[Any]):
    """A cached function in a class, whose `cache_invalidate` is bound to the instance as its calls are.

    This and `_Bound` are partials because `inspect.iscoroutinefunction` sees through those.
    """

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any]:
        return self.func if instance is None else _Bound(self.func, instance)


class _Bound(partial[Any]):
    def __getattr__(self, name: str) -> Any:
        if name in ("__wrapped__", "cache_invalidate"):
            return MethodType(getattr(self.func, name), *self.args)
        return getattr(self.func, name)
