"""The message protocol, whatever carries it: records in, answers out."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ..formats.records import CONTROL_OPS, Rules, id_of, key_of, to_request
from ..formats.wire import Unreadable
from ..model import DuecacheError, RequestError
from .scheduler import Scheduler
from .slots import Ticket

logger = logging.getLogger("duecache")

Message = dict[str, Any]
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

    def take(self, record: Mapping[str, Any] | Unreadable, arrived: float | None = None) -> None:
        """`arrived` is the Unix time at which a queue took the record, if it has waited in one."""
        self._position += 1
        if isinstance(record, Unreadable):
            self._reject(None, record.reason)
            return
        record_id, pending = None, self.pending
        try:
            record_id = id_of(record)
            if record.get("op") in CONTROL_OPS:
                self._control(record["op"], record, record_id)
                return
            now = time.time()
            arrived = now if arrived is None else min(arrived, now)
            request = to_request(record, self._rules, self._position, arrived)
            slack = request.deadline - now
            if record_id is None:
                request.id = self._position
            else:
                self.pending += 1
            reply = None if record_id is None else self._answer
            self._scheduler.submit(request, max(slack, 0.0), reply, overdue=arrived < request.deadline < now)
            if request.deadline < arrived or (not slack and record.get("deadline") is not None):
                self._scheduler.stats.expired += 1
        except RequestError as error:
            self.pending = pending
            self._reject(record_id, str(error))

    def _control(self, op: str, record: Mapping[str, Any], record_id: Any) -> None:
        scheduler = self._scheduler
        if op == "release":
            if held := self._held.pop(record_id, None):
                scheduler.release(held[1])
            return
        key = key_of(record)
        done = partial(self._done, record_id, key)
        self.pending += record_id is not None
        if op == "invalidate":
            scheduler.invalidate(key, done)
        elif op == "pin":
            scheduler.pin(to_request(record, self._rules, self._position, time.time()), done)
        else:
            scheduler.unpin(key)
            done(None)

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

    def _reject(self, record_id: Any, cause: str) -> None:
        place = self.place or f"record {self._position + 1}"
        reason = f"{place}: {cause}"
        self._scheduler.stats.summary.rejected += 1
        self._rejected += 1
        if self._rejected <= _LOGGED_REJECTIONS:
            logger.warning("%s, %s", self._name, reason)
        if self._send is not None:
            self._send({"op": "error", "id": record_id, "reason": reason})
