"""The calls that a pipeline and its clients have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import anyio

from ..model import DuecacheError, Request, check_key


class AnswerError(DuecacheError):
    """The answer was an error: a refused request, a failed load, or a cache that went away."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    key: str
    id: int
    served: bool
    """False if the request was dropped, and its penalty paid."""
    late: bool = False
    path: str | None = None
    """The file that holds the object, with adapters that keep files."""


class _Call:
    def __init__(self) -> None:
        self.done = anyio.Event()
        self.answer: dict[str, Any] = {}


class Requester(ABC):
    """Any number of tasks may call these at once. Cancelling a call does not withdraw its request."""

    def __init__(self) -> None:
        self._ids = count()
        self._calls: dict[int, _Call] = {}

    async def request(
        self,
        key: str,
        *,
        within: float | None = None,
        deadline: float | None = None,
        weight: float | None = None,
        size: int | None = None,
        penalty: float | None = None,
        delay: float | Sequence[Sequence[float]] | None = None,
        series: str | None = None,
        index: int | None = None,
    ) -> Answer:
        """Wait until `key` is resident or the request is dropped. `deadline` is in Unix time.

        Raises RequestError for a bad argument, and AnswerError if the answer is an error.
        """
        fields = _checked(
            key,
            within=within,
            deadline=deadline,
            weight=weight,
            size=size,
            penalty=penalty,
            delay=delay,
            series=series,
            index=index,
        )
        answer = await self._call(fields)
        return Answer(
            key=key,
            id=answer["id"],
            served=answer["op"] == "serve",
            late=answer.get("late", False),
            path=answer.get("path"),
        )

    async def release(self, answer: Answer) -> None:
        """Say that a served object is open or read, so that it need not be held any longer."""
        await self._send({"op": "release", "id": answer.id})

    async def invalidate(self, key: str) -> None:
        """Say that the origin's copy has changed. Returns when the cached copy is gone."""
        await self._call({"op": "invalidate", "key": check_key(key)})

    async def pin(self, key: str, *, size: int | None = None, series: str | None = None) -> None:
        """Keep `key` resident until `unpin`. Returns when it is loaded. `series` picks the partition."""
        await self._call({"op": "pin", **_checked(key, size=size, series=series)})

    async def unpin(self, key: str) -> None:
        await self._call({"op": "unpin", "key": check_key(key)})

    @abstractmethod
    async def _send(self, message: dict[str, Any]) -> None:
        """Deliver a message, whose answer comes back through `_receive`."""

    def _receive(self, answer: dict[str, Any]) -> None:
        if call := self._calls.pop(answer.get("id", -1), None):
            call.answer = answer
            call.done.set()

    def _fail_all(self, reason: str) -> None:
        for call_id in list(self._calls):
            self._receive({"op": "error", "id": call_id, "reason": reason})

    async def _call(self, message: dict[str, Any]) -> dict[str, Any]:
        call_id = next(self._ids)
        call = self._calls[call_id] = _Call()
        try:
            await self._send({**message, "id": call_id})
            await call.done.wait()
        finally:
            self._calls.pop(call_id, None)
        if call.answer["op"] == "error":
            raise AnswerError(call.answer["reason"])
        return call.answer


def _checked(key: str, **fields: Any) -> dict[str, Any]:
    given = {name: value for name, value in fields.items() if value is not None}
    Request(key, **given)
    return {"key": key, **given}
