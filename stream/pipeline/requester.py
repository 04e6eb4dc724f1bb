"""The calls that a pipeline and its clients have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import anyio

from ..model import DuecacheError, Request, RequestError, check_key
from ..wire.records import hold_of

UNREACHABLE = "unreachable"
"""The code of an error that is the client's own: it has no cache to talk to."""


class AnswerError(DuecacheError):
    """The answer was an error: a refused request, a failed load, or a cache that went away.

    `code` says which, in a word that a program can rely on. It is None if the server is too old to send one.
    """

    def __init__(self, reason: str, code: str | None = None) -> None:
        super().__init__(reason)
        self.code = code


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    key: str
    id: int
    served: bool
    """False if the request was dropped, and its penalty paid."""
    late: bool = False
    path: str | None = None
    """The file that holds the object, with adapters that keep files."""
    size: int | None = None
    """In bytes. This and the next two are None where the back end does not know them."""
    etag: str | None = None
    content_type: str | None = None
    stale: bool = False
    """True if the copy has expired, and is served because the origin failed."""


class _Call:
    def __init__(self) -> None:
        self.done = anyio.Event()
        self.answer: dict[str, Any] = {}


class Requester(ABC):
    """Any number of tasks may call these at once. Cancelling a `request` withdraws it."""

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
        hold: float | None = None,
    ) -> Answer:
        """Wait until `key` is resident or the request is dropped. `deadline` is in Unix time.

        `hold` is how many seconds the object is then safe from eviction, unless it is released sooner.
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
        if hold is not None:
            fields["hold"] = hold_of({"hold": hold}, 0)
        answer = await self._call(fields)
        return Answer(
            key=key,
            id=answer["id"],
            served=answer["op"] == "serve",
            late=answer.get("late", False),
            path=answer.get("path"),
            size=answer.get("size"),
            etag=answer.get("etag"),
            content_type=answer.get("content_type"),
            stale=answer.get("stale", False),
        )

    async def release(self, answer: Answer) -> None:
        """Say that a served object is open or read, so that it need not be held any longer."""
        await self._send({"op": "release", "id": answer.id})

    async def invalidate(self, key: str | None = None, *, prefix: str | None = None) -> int:
        """Say that `key`, or every key that starts with `prefix`, has changed at the origin.

        Returns when the cached copies are gone, with their number.
        """
        if key is not None and prefix is None:
            which = {"key": check_key(key)}
        elif key is None and prefix:
            which = {"prefix": check_key(prefix)}
        else:
            raise RequestError("invalidate takes either a key, or a prefix that is not empty")
        removed: int = (await self._call({"op": "invalidate", **which})).get("removed", 0)
        return removed

    async def pin(self, key: str, *, size: int | None = None, series: str | None = None) -> None:
        """Keep `key` resident until `unpin`. Returns when it is loaded. `series` picks the partition."""
        await self._call({"op": "pin", **_checked(key, size=size, series=series)})

    async def unpin(self, key: str) -> None:
        await self._call({"op": "unpin", "key": check_key(key)})

    @abstractmethod
    async def _send(self, message: dict[str, Any]) -> None:
        """Deliver a message, whose answer comes back through `_receive`."""

    @abstractmethod
    def _withdraw(self, call_id: int) -> None:
        """Deliver a `cancel` for a request, if it was sent. This runs in a cancelled task, so cannot wait."""

    def _receive(self, answer: dict[str, Any]) -> None:
        if call := self._calls.pop(answer.get("id", -1), None):
            call.answer = answer
            call.done.set()

    def _fail(self, call_ids: Iterable[int | None], error: AnswerError) -> None:
        for call_id in list(call_ids):
            self._receive({"op": "error", "id": call_id, "reason": str(error), "code": error.code})

    async def _call(self, message: dict[str, Any]) -> dict[str, Any]:
        call_id = next(self._ids)
        call = self._calls[call_id] = _Call()
        try:
            await self._send({**message, "id": call_id})
            await call.done.wait()
        except anyio.get_cancelled_exc_class():
            if "op" not in message:
                self._withdraw(call_id)
            raise
        finally:
            self._calls.pop(call_id, None)
        if call.answer["op"] == "error":
            raise AnswerError(call.answer["reason"], call.answer.get("code"))
        return call.answer


def _checked(key: str, **fields: Any) -> dict[str, Any]:
    given = {name: value for name, value in fields.items() if value is not None}
    Request(key, **given)
    return {"key": key, **given}
