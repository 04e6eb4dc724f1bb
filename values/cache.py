"""`Cache`: values by key, for code that runs on an event loop."""

from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping
from inspect import isawaitable
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack, overload

from ..stream.model import UsageError, shown
from .flights import NOTHING
from .loading import Loading
from .scales import amount
from .stats import CacheStats
from .store import Store

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class _Options(TypedDict, Generic[K, V], total=False):
    within: float
    batch: int
    ttl: float | None
    size_of: Callable[[K, V], int] | None
    weight_of: Callable[[K, V], float] | Literal["time"] | None
    seed: int | None


class Cache(Generic[K, V]):
    """Values that are loaded when they are first asked for. It needs no starting or closing.

    `capacity` is a number of values, or text such as "1GiB" together with `size_of(key, value)`.

    `load(key)` gives one value. `load_many(keys)` gives a mapping for a list of at most `batch` keys, and a
    key that it leaves out raises KeyError. Either may be a coroutine function; a plain function is called on
    the event loop. With neither, the cache holds only what is `set`.

    `within` is how many seconds a caller can wait for a value, and `ttl` for how many a value is kept.
    `weight_of(key, value)` is what a value would cost to load again, or "time" for how long its load took.
    `seed` repeats the policy's random choices, which are otherwise secret.
    """

    @overload
    def __init__(
        self, capacity: int | str, *, load: Callable[[K], Awaitable[V]], **options: Unpack[_Options[K, V]]
    ) -> None: ...

    @overload
    def __init__(
        self,
        capacity: int | str,
        *,
        load: Callable[[K], V] | None = None,
        load_many: Callable[[list[K]], Awaitable[Mapping[K, V]] | Mapping[K, V]] | None = None,
        **options: Unpack[_Options[K, V]],
    ) -> None: ...

    def __init__(
        self,
        capacity: int | str,
        *,
        load: Callable[[K], Any] | None = None,
        load_many: Callable[[list[K]], Any] | None = None,
        within: float = 0,
        batch: int = 100,
        ttl: float | None = None,
        size_of: Callable[[K, V], int] | None = None,
        weight_of: Callable[[K, V], float] | Literal["time"] | None = None,
        seed: int | None = None,
    ) -> None:
        if load is not None and load_many is not None:
            raise UsageError("give either load or load_many, not both")
        for name, loader in (("load", load), ("load_many", load_many)):
            if not (loader is None or callable(loader)):
                raise UsageError(f"{name} must be a function, not {shown(loader)}")
        if type(batch) is not int or batch < 1:
            raise UsageError(f"batch must be a whole number, 1 or more, not {shown(batch)}")
        self._within = amount("within", within)
        self._store = Store(capacity, ttl, size_of, weight_of, seed)
        if load_many is not None:
            self._loading = Loading(self._store, lambda keys: _load_many(load_many, keys), batch)
        else:
            self._loading = Loading(self._store, lambda keys: _load_one(load, *keys), 1)

    async def get(self, key: K, *, within: float | None = None) -> V:
        """The key's value, loaded if need be. The loader's own exception is raised as it is."""
        within = self._within if within is None else amount("within", within)
        entry = self._store.find(key)
        value: V = entry.value if entry else (await self._loading.get([(key, key)], within))[0]
        return value

    async def get_many(self, keys: Iterable[K], *, within: float | None = None) -> dict[K, V]:
        """The values of several keys, in their order. Raises what `get` would for the first that fails."""
        within = self._within if within is None else amount("within", within)
        entries = {key: self._store.find(key) for key in dict.fromkeys(keys)}
        missing = [(key, key) for key, entry in entries.items() if entry is None]
        loaded = iter(await self._loading.get(missing, within))
        return {key: entry.value if entry else next(loaded) for key, entry in entries.items()}

    def set(self, key: K, value: V) -> None:
        """Store a value. Callers who are waiting for the key get it, and a load under way is ignored."""
        self._store.set(key, value)

    def invalidate(self, key: K) -> None:
        """Remove a key's value. A load under way still answers its callers, but is not kept or shared."""
        self._store.invalidate(key)

    def clear(self) -> None:
        """Invalidate every key."""
        self._store.clear()

    @property
    def stats(self) -> CacheStats:
        """A copy of the figures as they are now."""
        return self._store.stats()


async def _load_one(load: Callable[[Any], Any] | None, key: Any) -> list[Any]:
    value = NOTHING if load is None else load(key)
    return [await value if isawaitable(value) else value]


async def _load_many(load_many: Callable[[list[Any]], Any], keys: list[Any]) -> list[Any]:
    found = load_many(list(keys))  # It may change its list.
    if isawaitable(found):
        found = await found
    if not isinstance(found, Mapping):
        raise UsageError(f"load_many must return a mapping from keys to values, not {type(found).__name__}")
    return [found.get(key, NOTHING) for key in keys]
