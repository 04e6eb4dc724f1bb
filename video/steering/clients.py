"""Socket clients name URLs, and the pipeline knows nginx's keys, of which a URL has one for each slice.

So each record becomes one or more records for an ordinary sender, and their answers become one.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import count
from math import inf
from typing import Any
from urllib.parse import unquote

import anyio

from ...stream.model import RequestError, check_key
from ...stream.pipeline.adapter import AdapterError, UncacheableError
from ...stream.pipeline.messages import Message, Record
from ...stream.wire.decoder import Unreadable
from ...stream.wire.records import id_of, key_of, to_request
from .adapter import target
from .keys import Key, escaped, without_cmcd
from .steerer import Steerer

_MOST_OPEN = 65_536
_Work = Coroutine[Any, Any, Message]


class Clients:
    """What all connections share."""

    def __init__(self, steerer: Steerer) -> None:
        self.steerer = steerer
        self.pinned: dict[str, set[str]] = {}  # each URL's keys
        self._last_turn: dict[str, asyncio.Future[None]] = {}

    def sender(self, name: str, send: Callable[[Message], None] | None) -> "_Client":
        return _Client(self, name, send or (lambda _: None))

    async def in_turn(self, uri: str, work: Callable[[], _Work]) -> Message:
        """A pin takes several steps, which an unpin of the same URL must not overtake."""
        before = self._last_turn.get(uri)
        own = self._last_turn[uri] = asyncio.get_running_loop().create_future()
        try:
            if before is not None:
                await asyncio.shield(before)
            return await work()
        finally:
            own.set_result(None)
            if self._last_turn.get(uri) is own:
                del self._last_turn[uri]

    async def first_key(self, uri: str) -> Key:
        steerer = self.steerer
        with anyio.move_on_after(steerer.pipeline.settings.timeout):
            if steerer.habits.known(uri) is None:
                await steerer.nginx.probe(uri)
            while (habit := steerer.habits.known(uri)) is None:
                await anyio.sleep(0.02)
            return habit.key(uri)
        raise AdapterError("nginx has not logged a cache key for it")

    def matching(self, uri: str, *, prefix: bool) -> dict[str, int]:
        """The keys of a URL on every site, with how many files each has."""
        steerer = self.steerer
        steerer.catch_up()
        forms = (uri, escaped(uri), steerer.habits.guess(uri).url(uri))
        if prefix and "?" in uri:  # Without its query it would match more than was meant.
            forms = (uri, escaped(uri), unquote(uri, "latin-1"))

        def named(key: Key) -> bool:
            return key.url.startswith(forms) if prefix else key.url in forms

        found = {name: 0 for name, key in steerer.nginx.loading.items() if named(key)}
        copies = steerer.directory.copies
        return found | {name: len(copy.files) for name, copy in copies.items() if named(copy.latest.key)}


class _Client:
    def __init__(self, clients: Clients, name: str, send: Callable[[Message], None]) -> None:
        self.pending = 0
        self._clients, self._steerer, self._send = clients, clients.steerer, send
        self._sender = self._steerer.pipeline.sender(name, self._answered)
        self._position = 0
        self._ids = count()
        self._calls: dict[int, asyncio.Future[Message]] = {}
        self._tasks: set[asyncio.Task[Message]] = set()
        self._requests: dict[Any, set[asyncio.Task[Message]]] = {}  # those that can be withdrawn, by id

    @property
    def crowding(self) -> bool:
        return len(self._tasks) >= _MOST_OPEN or self._sender.crowding

    def abandon(self) -> None:
        for record_id in self._requests:
            self._cancel(record_id)

    def take_all(self, records: Iterable[Record]) -> None:
        for record in records:
            self._position += 1
            record_id = None
            try:
                if isinstance(record, Unreadable):
                    raise RequestError(record.reason)
                record_id = id_of(record)
                self._take(record, record_id)
            except RequestError as error:
                self._steerer.pipeline.counters.summary.rejected += 1
                reason = f"record {self._position}: {error}"
                self._send({"op": "error", "id": record_id, "reason": reason, "code": "bad_record"})

    def _take(self, record: Mapping[str, Any], record_id: Any) -> None:
        op = record.get("op")
        if op == "cancel":
            return self._cancel(record_id)
        if op == "release":  # A hold ends by itself.
            return None
        if self._steerer.options.observe:
            raise RequestError("duecache is only observing, and changes nothing; start it without --observe")
        field = "prefix" if op == "invalidate" and record.get("prefix") is not None else "key"
        if field == "prefix" and record.get("key") is not None:
            raise RequestError("invalidate takes a key or a prefix, not both")
        text = "" if field == "prefix" and record[field] == "" else key_of({"key": record.get(field)})
        uri = without_cmcd("/" + text.removeprefix("/").encode().decode("latin-1"))
        if op == "invalidate":
            work = self._purge(self._clients.matching(uri, prefix=field == "prefix"))
        elif op in ("pin", "unpin"):
            uri = escaped(uri)
            work = self._clients.in_turn(uri, partial(self._pin if op == "pin" else self._unpin, uri))
        else:
            due = to_request(record, self._steerer.pipeline.rules, self._position, time.time()).deadline
            work = self._warm(check_key(escaped(uri)), record, due)
        task = asyncio.ensure_future(work)
        task.add_done_callback(partial(self._done, record_id, {field: text}))
        self._tasks.add(task)
        if record_id is not None:
            self.pending += 1
            if op not in ("invalidate", "pin", "unpin"):
                self._requests.setdefault(record_id, set()).add(task)
        return None

    def _cancel(self, record_id: Any) -> None:
        for task in self._requests.get(record_id, ()):
            task.cancel()

    def _done(self, record_id: Any, subject: Message, task: asyncio.Task[Message]) -> None:
        self._tasks.remove(task)
        if task in (others := self._requests.get(record_id, set())):
            others.remove(task)
            if not others:
                del self._requests[record_id]
        if task.cancelled():
            answer = {"op": "error", "reason": "the request was cancelled", "code": "cancelled"}
        elif (error := task.exception()) is not None:
            answer = {"op": "error", "reason": str(error), "code": getattr(error, "code", "back_end")}
        else:
            answer = task.result()
        if record_id is not None:
            self.pending -= 1
            self._send({**answer, "id": record_id, **subject})

    def _purge(self, files: dict[str, int]) -> _Work:
        """The files go before this returns, so that no later record meets them."""
        for name in files:
            with suppress(OSError):  # The pipeline tries again, and reports it.
                self._steerer.directory.remove(name)
        calls = self._call({"op": "invalidate", "key": name} for name in files)

        async def finish() -> Message:
            return await self._failure(calls) or {"op": "ok", "removed": sum(files.values())}

        return finish()

    async def _warm(self, uri: str, record: Mapping[str, Any], due: float) -> Message:
        """A first slice gets half of the time, since only it can say how many others there are."""
        fields = {name: record.get(name) for name in ("weight", "penalty", "delay", "hold")}
        first = await self._clients.first_key(uri)
        halfway = (time.time() + due) / 2 if first.length else due
        fields["deadline"] = halfway if due < inf else None
        answer = await self._load(uri, [first], fields)
        if answer["op"] == "serve" and (rest := self._later_slices(first)):
            fields["deadline"] = due if due < inf else None
            answer = await self._load(uri, rest, fields)
        if answer["op"] != "serve":
            return answer
        copy = self._steerer.directory.copies.get(first.name)
        size = {"size": copy.latest.total or copy.latest.body} if copy else {}
        return {"op": "serve", "late": answer["late"] and time.time() > due, **size}

    async def _pin(self, uri: str) -> Message:
        first = await self._clients.first_key(uri)
        keys, pinned = [first], False
        try:
            while keys:
                self._clients.pinned.setdefault(uri, set()).update(key.name for key in keys)
                if (answer := await self._load(uri, keys, {"op": "pin"}))["op"] != "ok":
                    return answer
                keys = self._later_slices(first) if keys[0] is first else []
            pinned = True
            return answer
        finally:
            if not pinned:
                await self._unpin(uri)

    async def _unpin(self, uri: str) -> Message:
        calls = self._call({"op": "unpin", "key": name} for name in self._clients.pinned.pop(uri, ()))
        return await self._failure(calls) or {"op": "ok"}

    def _later_slices(self, first: Key) -> list[Key]:
        copy, limit = self._steerer.directory.copies.get(first.name), self._steerer.pipeline.budget.limit
        total = copy.latest.total if copy else 0
        if total > limit:
            raise UncacheableError(f"it has {total} bytes, and the cache takes {limit}", code="too_large")
        return first.later_slices(total)

    async def _load(self, uri: str, keys: list[Key], fields: Message) -> Message:
        """The first answer that is a failure, or else the last. Expired copies are loaded anew."""
        directory, targets, now = self._steerer.directory, self._steerer.nginx.targets, time.time()
        if any(key.name != key.text for key in keys):
            raise AdapterError("the URL is too long to be loaded", code="bad_record")
        copies = (directory.look(key) for key in keys if key.name in directory.copies)
        expired = [copy.latest.key.name for copy in copies if copy and copy.latest.expires < int(now)]
        self._sender.take_all({"op": "invalidate", "key": name} for name in expired)
        where = target(uri, self._steerer.habits.guess(uri).host)
        targets.update((key.name, where) for key in keys)
        try:
            calls = self._call({**fields, "key": key.name, "size": key.length or None} for key in keys)
            return await self._failure(calls) or [*calls.values()][-1].result()
        finally:
            for key in keys:
                targets.pop(key.name, None)

    def _call(self, records: Iterable[Message]) -> dict[int, asyncio.Future[Message]]:
        numbered = [{**record, "id": next(self._ids)} for record in records]
        calls = {record["id"]: asyncio.get_running_loop().create_future() for record in numbered}
        self._calls |= calls
        self._sender.place = f"record {self._position}"
        self._sender.take_all(numbered)
        return calls

    async def _failure(self, calls: dict[int, asyncio.Future[Message]]) -> Message | None:
        """Wait for the answers, up to the first that is an error or a drop. The rest are then withdrawn."""
        try:
            for call in calls.values():
                if (answer := await asyncio.shield(call))["op"] in ("error", "drop"):
                    return answer
            return None
        finally:
            self._sender.take_all([{"op": "cancel", "id": n} for n, call in calls.items() if not call.done()])

    def _answered(self, answer: Message) -> None:
        if (call := self._calls.pop(answer["id"], None)) is not None:
            call.set_result(answer)
