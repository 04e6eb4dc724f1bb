"""The message protocol, whatever carries it: records in, answers out."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Protocol

from ..model import DuecacheError, RequestError
from ..wire.decoder import Unreadable
from ..wire.records import CONTROL_OPS, Rules, hold_of, id_if_sound, id_of, key_of, prefix_of, to_request
from .errors import code_of
from .scheduler import Scheduler
from .slots import Ticket

logger = logging.getLogger("duecache")

Message = dict[str, Any]
Record = Mapping[str, Any] | Unreadable
_LOGGED_REJECTIONS = 5


class Inbox(Protocol):
    """What a connection needs of a Sender, for a source that translates records in front of one."""

    @property
    def pending(self) -> int: ...

    @property
    def crowding(self) -> bool: ...

    def take_all(self, records: Iterable[Record]) -> None: ...

    def abandon(self) -> None: ...


class Sender:
    """One connection, file or subject: the scope of its records' ids and positions, with its share of loads.

    `send` gets every answer, and must neither block nor call back into the pipeline. A record with an id is
    answered exactly once, `release` and `cancel` excepted. One without is answered only if it is bad, with a
    null id.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        rules: Rules,
        name: str,
        send: Callable[[Message], None] | None,
        spellings: Callable[[str, bool], Iterable[str]],
    ) -> None:
        self.pending = 0
        """Records that are still to be answered."""
        self.place: str | None = None
        """Where the next record stands in its source, if a count of records does not say."""
        self._scheduler, self._rules, self._name, self._spellings = scheduler, rules, name, spellings
        self._send = send or (lambda _: None)
        self._client = scheduler.client()
        self._position = -1
        self._rejected = 0
        self._waiting: dict[Ticket, None] = {}
        self._latest: dict[Any, Ticket] = {}  # of those, by id

    @property
    def crowding(self) -> bool:
        """Whether the adapter is too far behind, and this sender's requests are part of the cause."""
        return self._scheduler.crowds(self._client)

    def abandon(self) -> None:
        """Nobody is left to hear the answers, so cancel the requests that wait for one."""
        if self._waiting:
            self._scheduler.cancel(list(self._waiting))

    def take(self, record: Record) -> None:
        self.take_all((record,))

    def take_all(self, records: Iterable[Record], arrived: float | None = None) -> None:
        """`arrived` is the Unix time at which a queue took the records, if they have waited in one."""
        scheduler, rules, answer, client = self._scheduler, self._rules, self._answer, self._client
        unix, now = time.time(), scheduler.now()
        arrived = unix if arrived is None else min(arrived, unix)
        run: list[Ticket] = []  # requests since the last record that was not one
        for record in records:
            try:
                if isinstance(record, Unreadable):
                    raise RequestError(record.reason)
                if "op" in record and record["op"] in CONTROL_OPS:
                    self._submit(run)
                    self._control(record["op"], record, id_of(record))
                else:
                    to_request(record, rules, 0, arrived, ticket := Ticket.__new__(Ticket))
                    due = ticket.deadline
                    hold = hold_of(record, scheduler.hold) if "hold" in record else scheduler.hold
                    ticket.issue(now, due - unix if due > unix else 0.0, answer, hold, client)
                    if ticket.id is None:
                        ticket.id, ticket.reply = self._position + 1 + len(run), None
                    if due <= unix:
                        ticket.late = arrived < due < unix  # Its slack ran out in a queue of ours.
                        if due < arrived or (due == unix and record.get("deadline") is not None):
                            scheduler.stats.expired += 1
                    run.append(ticket)
                    continue
            except RequestError as error:
                self._submit(run)
                self._reject(self._position + 1, id_if_sound(record), error)
            self._position, now = self._position + 1, scheduler.now()
        self._submit(run)

    def _submit(self, run: list[Ticket]) -> None:
        if not run:
            return
        self.pending += len([ticket for ticket in run if ticket.reply])
        refused = self._scheduler.submit_all(run)
        for offset, ticket in enumerate(run, 1) if refused else ():
            if ticket in refused:
                self.pending -= ticket.reply is not None
                self._reject(self._position + offset, ticket.id if ticket.reply else None, refused[ticket])
        for ticket in run:
            if ticket.reply is not None and ticket not in refused:
                self._waiting[ticket] = None
                self._latest[ticket.id] = ticket
        self._position += len(run)
        run.clear()

    def _control(self, op: str, record: Mapping[str, Any], record_id: Any) -> None:
        scheduler = self._scheduler
        if op in ("release", "cancel"):
            waiting = self._latest.get(record_id) if op == "cancel" else None
            if ticket := waiting or self._client.held.get(record_id):
                scheduler.cancel((ticket,))
            return
        if op == "ping":
            self._done(record_id, {}, None)
        elif op == "invalidate":
            prefix = prefix_of(record)
            field, text = ("key", key_of(record)) if prefix is None else ("prefix", prefix)
            purged = partial(self._purged, record_id, {field: text})
            scheduler.invalidate(self._spellings(text, prefix is not None), purged, prefix=prefix is not None)
        elif op == "pin":
            request = to_request(record, self._rules, self._position, unix := time.time())
            slack = 0.0 if request.delay is not None else request.deadline - unix
            scheduler.pin(request, slack, partial(self._done, record_id, {"key": request.key}))
        else:
            scheduler.unpin(key := key_of(record))
            self._done(record_id, {"key": key}, None)
        self.pending += record_id is not None  # Only now, since the calls above may refuse it.

    def _answer(self, ticket: Ticket) -> None:
        if ticket in self._waiting:
            del self._waiting[ticket]
            if self._latest.get(ticket.id) is ticket:
                del self._latest[ticket.id]
        message: Message = {"op": ticket.op, "id": ticket.id, "key": ticket.key}
        if (stored := ticket.stored) is not None:
            message["late"] = ticket.late
            if stored.path is not None:
                message["path"] = stored.path
            if stored.size is not None or ticket.size > 1:
                message["size"] = ticket.size if stored.size is None else stored.size
            if stored.headers:
                message |= _described(stored.headers)
            if ticket.stale:
                message["stale"] = True
        elif ticket.error is not None:
            message |= {"code": code_of(ticket.error), "reason": str(ticket.error)}
        self.pending -= 1
        self._send(message)

    def _purged(self, record_id: Any, about: Message, removed: int, error: DuecacheError | None) -> None:
        self._done(record_id, about if error else {**about, "removed": removed}, error)

    def _done(self, record_id: Any, about: Message, error: DuecacheError | None) -> None:
        if record_id is None:
            return
        message = {"op": "ok", "id": record_id, **about}
        if error is not None:
            message |= {"op": "error", "code": code_of(error), "reason": str(error)}
        self.pending -= 1
        self._send(message)

    def _reject(self, position: int, record_id: Any, error: RequestError) -> None:
        place = self.place or f"record {position + 1}"
        reason, code = f"{place}: {error}", code_of(error)
        self._scheduler.stats.summary.rejected += 1
        self._scheduler.stats.failures[code] += 1
        self._rejected += 1
        if self._rejected <= _LOGGED_REJECTIONS:
            logger.warning("%s, %s", self._name, reason)
        self._send({"op": "error", "id": record_id, "code": code, "reason": reason})


def _described(headers: Mapping[str, str]) -> Message:
    """An answer is sent as UTF-8, and a header need not be."""
    return {
        field: value if value.isascii() else value.encode(errors="backslashreplace").decode()
        for field, name in (("etag", "etag"), ("content_type", "content-type"))
        if (value := headers.get(name)) is not None
    }
