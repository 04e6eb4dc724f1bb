"""A cache for requests that can wait.

Each name is imported on first use, so that a program pays only for the parts that it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Adapter",
    "AdapterError",
    "Answer",
    "AnswerError",
    "BlockingClient",
    "Cache",
    "CacheCollector",
    "CacheStats",
    "Client",
    "Command",
    "Controller",
    "DuecacheError",
    "FencedError",
    "Load",
    "NoSpaceError",
    "Pipeline",
    "Request",
    "RequestError",
    "Settings",
    "Stored",
    "Summary",
    "UncacheableError",
    "UsageError",
    "cached",
    "connect",
    "connect_blocking",
]

if TYPE_CHECKING:
    from .stream import (
        Adapter,
        AdapterError,
        Answer,
        AnswerError,
        BlockingClient,
        Client,
        Command,
        Controller,
        DuecacheError,
        FencedError,
        Load,
        NoSpaceError,
        Pipeline,
        Request,
        RequestError,
        Settings,
        Stored,
        Summary,
        UncacheableError,
        UsageError,
        connect,
        connect_blocking,
    )
    from .values.cache import Cache
    from .values.collector import CacheCollector
    from .values.decorator import cached
    from .values.stats import CacheStats
else:  # Hidden from type checkers, which would otherwise accept any name.
    _HOMES = {
        "Cache": ".values.cache",
        "CacheCollector": ".values.collector",
        "CacheStats": ".values.stats",
        "cached": ".values.decorator",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(_HOMES.get(name, ".stream"), __name__), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
