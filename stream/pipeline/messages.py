"""The message protocol, whatever carries it: records in, answers out."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from ..model import DuecacheError, RequestError
from ..wire.decoder import Unreadable
from ..wire.records import CONTROL_OPS, Rules, id_of, key_of, to_request
from .scheduler import Scheduler
from .slots import Ticket

logger = logging.getLogger("duecache")

Message = dict[str, Any]
Record = Mapping[str, Any] | Unreadable
_LOGGED_REJECTIONS = 5


class Sender:
    """One connection, file or subject: the scope of its records' ids and positions.

    `send` gets every answer, and must neither block nor call back into the pipeline. A record with an id is
    answered exactly once, `release` excepted. One without is answered only if it is bad, with a null id.
    """

    def __init__(
        self, scheduler: Scheduler, rules: Rules, name: str, send: Callable[[Message], None] | None
    ) -> None:
        self.pending = 0
        """Records that are still to be answered."""
        self.place: str | None = None
        """Where the next record stands in its source, if a count of records does not say."""
        self._scheduler, self._rules, self._name, self._send = scheduler, rules, name, send
        self._position = -1
        self._rejected = 0
        self._held: OrderedDict[Any, tuple[float, Ticket]] = OrderedDict()

    def take(self, record: Record) -> None:
        self.take_all((record,))

    def take_all(self, records: Iterable[Record], arrived: float | None = None) -> None:
        """`arrived` is the Unix time at which a queue took the records, if they have waited in one."""
        scheduler, rules, answer = self._scheduler, self._rules, self._answer
        unix, now = time.time(), scheduler.now()
        arrived = unix if arrived is None else min(arrived, unix)
        run: list[Ticket] = []  # requests since the last record that was not one
        for record in records:
            position, record_id = self._position + 1 + len(run), None
            try:
                if isinstance(record, Unreadable):
                    raise RequestError(record.reason)
                record_id = id_of(record)
                if record.get("op") in CONTROL_OPS:
                    self._submit(run)
                    self._control(record["op"], record, record_id)
                else:
                    request = to_request(record, rules, position, arrived)
                    due = request.deadline
                    slack = due - unix if due > unix else 0.0
                    ticket = Ticket.issue(request, now, slack, answer, scheduler.hold)
                    if record_id is None:
                        ticket.id, ticket.reply = position, None
                    if not slack:
                        ticket.late = arrived < due < unix  # Its slack ran out in a queue of ours.
                        if due < arrived or (due == unix and record.get("deadline") is not None):
                            scheduler.stats.expired += 1
                    run.append(ticket)
                    continue
            except RequestError as error:
                self._submit(run)
                self._reject(position, record_id, str(error))
            self._position, now = position, scheduler.now()
        self._submit(run)

    def _submit(self, run: list[Ticket]) -> None:
        if not run:
            return
        self.pending += len([ticket for ticket in run if ticket.reply])
        for ticket, error in self._scheduler.submit_all(run).items():
            self.pending -= ticket.reply is not None
            position = self._position + 1 + run.index(ticket)
            self._reject(position, ticket.id if ticket.reply else None, str(error))
        self._position += len(run)
        run.clear()

    def _control(self, op: str, record: Mapping[str, Any], record_id: Any) -> None:
        scheduler = self._scheduler
        if op == "release":
            if held := self._held.pop(record_id, None):
                scheduler.release(held[1])
            return
        key = key_of(record)
        done = partial(self._done, record_id, key)
        if op == "invalidate":
            scheduler.invalidate(key, done)
        elif op == "pin":
            scheduler.pin(to_request(record, self._rules, self._position, time.time()), done)
        else:
            scheduler.unpin(key)
            done(None)
        self.pending += record_id is not None  # Only now, since the calls above may refuse it.

    def _answer(self, ticket: Ticket) -> None:
        message: Message = {"op": ticket.op, "id": ticket.id, "key": ticket.key}
        if ticket.op == "serve":
            message["late"] = ticket.late
            if ticket.stored is not None and ticket.stored.path is not None:
                message["path"] = ticket.stored.path
            if ticket.hold:
                self._remember(ticket)
        elif ticket.op == "error":
            message["reason"] = str(ticket.error)
        self._reply(message)

    def _done(self, record_id: Any, key: str, error: DuecacheError | None) -> None:
        if record_id is not None:
            message = {"op": "ok", "id": record_id, "key": key}
            self._reply(message if error is None else {**message, "op": "error", "reason": str(error)})

    def _reply(self, message: Message) -> None:
        self.pending -= 1
        if self._send is not None:
            self._send(message)

    def _remember(self, ticket: Ticket) -> None:
        """Keep a served request for `release`, as long as its hold can last."""
        held, now = self._held, time.monotonic()
        while held and next(iter(held.values()))[0] < now:
            held.popitem(last=False)
        held[ticket.id] = (now + ticket.hold, ticket)
        held.move_to_end(ticket.id)

    def _reject(self, position: int, record_id: Any, cause: str) -> None:
        place = self.place or f"record {position + 1}"
        reason = f"{place}: {cause}"
        self._scheduler.stats.summary.rejected += 1
        self._rejected += 1
        if self._rejected <= _LOGGED_REJECTIONS:
            logger.warning("%s, %s", self._name, reason)
        if self._send is not None:
            self._send({"op": "error", "id": record_id, "reason": reason})
