"""Loads that callers share, and how a loader is kept from waiting for itself."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from types import TracebackType
from typing import Any

from ..stream.model import Request

NOTHING: Any = object()


class Flight:
    """One key's way from a miss to its outcome.

    It ends with a value, with an error, or with neither, which tells its callers to ask again.
    """

    __slots__ = (
        "call",
        "done",
        "error",
        "key",
        "name",
        "requests",
        "traceback",
        "unheard",
        "value",
        "wakers",
    )

    def __init__(self, key: Hashable) -> None:
        self.key = key
        self.name: str | None = None
        """What the controller calls it, while it waits there or has room there."""
        self.requests: list[Request] = []
        """Those made to the controller for it."""
        self.unheard = 0
        """How many of its callers the controller has not been told of."""
        self.call: Call | None = None
        """None until its load starts."""
        self.done = False
        self.value = NOTHING
        self.error: BaseException | None = None
        self.traceback: TracebackType | None = None
        self.wakers: dict[Callable[[], object], None] = {}
        """Whoever adds one must then look at `done` again."""

    def end(self, value: Any = NOTHING, error: BaseException | None = None) -> None:
        """The first outcome stands."""
        if not self.done:
            self.value, self.error = value, error
            self.traceback = None if error is None else error.__traceback__
            self.done = True
            for wake in list(self.wakers):
                wake()

    def outcome(self) -> Any:
        """The value, or NOTHING. An error is raised with the loader's frames, and no other caller's."""
        if self.error is not None:
            raise self.error.with_traceback(self.traceback)
        return self.value


class Call:
    """One call to a loader."""

    __slots__ = ("needs",)

    def __init__(self) -> None:
        self.needs: list[Flight] = []
        """The flights, of any cache, that the loader is waiting for."""


current_call: ContextVar[Call | None] = ContextVar("duecache_call", default=None)


class Need:
    """The time for which the code that runs now waits for a flight.

    Entering says whether it may. It may not if it is part of a loader that the flight is itself waiting for,
    however indirectly. Of two threads that close a circle together, at least one sees it, because each notes
    its need before it looks.
    """

    __slots__ = ("_call", "_flight")

    def __init__(self, flight: Flight) -> None:
        self._call, self._flight = current_call.get(), flight

    def __enter__(self) -> bool:
        if self._call is None:
            return True
        self._call.needs.append(self._flight)
        seen, ahead = set(), [self._flight]
        while ahead:
            flight = ahead.pop()
            call = flight.call
            if call is not None and not flight.done and call not in seen:
                seen.add(call)
                ahead += call.needs
        return self._call not in seen

    def __exit__(self, *_: object) -> None:
        if self._call is not None:
            self._call.needs.remove(self._flight)
