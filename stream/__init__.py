"""A cache for requests that can wait.

These names, as docs/library.md describes them, are the public library. The modules below are not.
Each is imported on first use, so that what needs only the controller loads no sockets.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Adapter",
    "AdapterError",
    "Answer",
    "AnswerError",
    "BlockingClient",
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
    "connect",
    "connect_blocking",
]

if TYPE_CHECKING:
    from .engine.controller import Controller
    from .engine.ledger import Summary
    from .model import Command, DuecacheError, Request, RequestError, UsageError
    from .pipeline.adapter import (
        Adapter,
        AdapterError,
        FencedError,
        Load,
        NoSpaceError,
        Stored,
        UncacheableError,
    )
    from .pipeline.pipeline import Pipeline
    from .pipeline.requester import Answer, AnswerError
    from .pipeline.requester import Requester as Client
    from .pipeline.settings import Settings
    from .sockets.blocking import BlockingClient, connect_blocking
    from .sockets.client import connect
else:  # Hidden from type checkers, which would otherwise accept any name.
    _HOMES = (
        *(".model", ".engine.ledger", ".engine.controller", ".pipeline.adapter", ".pipeline.settings"),
        *(".pipeline.requester", ".pipeline.pipeline", ".sockets.client", ".sockets.blocking"),
    )

    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():  # the lightest first
            value = getattr(import_module(home, __name__), "Requester" if name == "Client" else name, None)
            if value is not None:
                globals()[name] = value
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
