"""The real cache: which keys are resident, who waits for which, and the commands that change that.

It follows the policy's plan lazily. A key is loaded when a request waits for it and the plan holds it, even
for an instant. A key that the plan lets go becomes *spare*: it stays, and goes on serving, until its room is
needed. So the real cache never loads more than the plan.
"""

import math
from typing import Literal

from ..core.links import Part
from ..core.plan import Plan
from ..core.table import Record, Table, new_record
from ..model import Capacity, Command, Request
from .ledger import Summary


class Spares(Part):
    """The spare keys, in order of use. They form a ring, with links of their own beside the plan's."""

    __slots__ = ("_end",)

    def __init__(self, table: Table) -> None:
        end = self._end = new_record(table.kind, "")
        end.staler = end.fresher = end

    def add(self, record: Record) -> None:
        end = self._end
        record.staler, record.fresher = end.staler, end
        end.staler.fresher = record
        end.staler = record

    def discard(self, record: Record) -> None:
        if record.staler is not None:
            record.staler.fresher = record.fresher
            record.fresher.staler = record.staler
            record.staler = record.fresher = None

    def stalest(self) -> Record | None:
        return None if self._end.fresher is self._end else self._end.fresher


class Residency(Part):
    def __init__(self, capacity: Capacity, plan: Plan, summary: Summary) -> None:
        self.now = -math.inf
        self.free = self.unpinned = capacity.limit
        self.awaited = 0
        """How many keys are waited for."""
        self.out: list[Command] = []
        """The commands since `commands` was last called."""
        self.summary = summary
        self._in_bytes = capacity.in_bytes
        self._plan, self._table = plan, plan.table
        self.spare = Spares(plan.table)

    def commands(self) -> list[Command]:
        out = self.out
        self.out = []
        return out

    def room(self, size: int) -> int:
        """How much of the capacity a key of this size takes."""
        return size if self._in_bytes else 1

    def take(self, record: Record, request: Request) -> None:
        """Serve a request or let it wait, and tell the plan."""
        if self._table.hiding and _may_lead_back(request):
            self._table.stop_hiding()
        if record.resident:
            self.command("serve", record.key, request)
            self.hit(record, request)
            return
        self.summary.requests += 1
        request = self._wait(record, request)
        if self._plan.take(record, request):
            self.load(record, request)
        if self._plan.moves.count:
            self.follow(True)

    def hit(self, record: Record, request: Request) -> None:
        """A resident key has been served."""
        self.summary.requests += 1
        self.summary.served += 1
        if record.staler is not None:
            self.spare.discard(record)
            self.spare.add(record)
        self._plan.take(record, request)
        if self._plan.moves.count:
            self.follow(True)

    def follow(self, may_drop: bool) -> None:
        """Carry out the plan's moves. Making room may add to them on the way."""
        moves = self._plan.moves
        done = 0
        while done < moves.count:
            move = moves.made[done]
            record = move.record
            done += 1
            if move.op == "evict":
                self.let_go(record)
            elif move.op == "load":
                if record.latest is not None:
                    self.load(record, record.latest)
                else:
                    record.planned = True
                    self.spare.discard(record)
            elif record.latest is not None and record.awaits(move.request):
                if may_drop:
                    self._drop(record, move.request)
                else:
                    self.load(record, record.latest)
                    self.let_go(record)
        moves.clear()

    def let_go(self, record: Record) -> None:
        """The plan does not hold this key."""
        record.planned = False
        if record.resident and not record.pinned and record.staler is None:
            self.spare.add(record)

    def load(self, record: Record, request: Request) -> None:
        """Load a key as this request describes it, and answer whoever waits."""
        room = self.room(request.size)
        if room > self.unpinned:
            self.answer_all(record, "error")
            return
        self.make_room(room)
        self.enter(record, request.size, float(request.weight))
        record.planned = True
        self.summary.loads += 1
        self.summary.load_cost += record.loaded_weight
        self.command("load", record.key, request)
        self.answer_all(record, "serve")

    def enter(self, record: Record, size: int, weight: float) -> None:
        record.resident = True
        record.loaded_size = size
        record.loaded_weight = weight
        self.free -= self.room(size)
        self._table.resident += 1

    def leave(self, record: Record) -> None:
        record.resident = False
        self.spare.discard(record)
        self.free += self.room(record.loaded_size)
        self._table.resident -= 1
        self._table.release(record)

    def make_room(self, room: int) -> None:
        while self.free < room:
            record = self.spare.stalest()
            if record is None:
                record = self._victim()
            self.leave(record)
            self.summary.evictions += 1
            self.summary.eviction_cost += record.loaded_weight
            self.command("evict", record.key, None)

    def answer_all(self, record: Record, op: Literal["serve", "error"]) -> None:
        if record.latest is None:
            return
        if record.crowd is None:
            self._answer(record, record.latest, op)
        else:
            for request in record.crowd:
                self._answer(record, request, op)
        self._end_wait(record)

    def stop_waiting(self, record: Record, request: Request) -> None:
        if record.crowd:
            del record.crowd[request]
        if not record.crowd:
            self._end_wait(record)

    def command(
        self, op: Literal["load", "evict", "serve", "drop", "error"], key: str, request: Request | None
    ) -> None:
        command = Command.__new__(Command)
        command.time = self.now
        command.op = op
        command.key = key
        command.request = request
        self.out.append(command)

    def _wait(self, record: Record, request: Request) -> Request:
        if record.latest is None:
            self.awaited += 1
        else:
            if record.crowd is None:
                record.crowd = {record.latest: None}
            if request in record.crowd:  # The same object twice is two requests.
                request = request._replace()
            record.crowd[request] = None
        record.latest = request
        return request

    def _end_wait(self, record: Record) -> None:
        record.latest = None
        record.crowd = None
        self.awaited -= 1
        self._table.release(record)

    def _answer(self, record: Record, request: Request, op: Literal["serve", "error"]) -> None:
        self.command(op, record.key, request)
        if op == "error":
            self.summary.failed += 1
            return
        self.summary.served += 1
        if request.delay is not None:
            self.summary.delay_cost += request._delay_cost(self.now)

    def _drop(self, record: Record, request: Request) -> None:
        self.stop_waiting(record, request)
        self.summary.dropped += 1
        self.summary.penalty_cost += float(request.penalty or 0)
        self.summary.delay_cost += request._delay_cost(self.now)
        self.command("drop", record.key, request)

    def _victim(self) -> Record:
        """Choose among the keys that the plan holds: pins or true sizes have left it too little room."""
        while (record := self._plan.shed()) is not None:
            if record.resident and not record.pinned:
                return record
        # The plan is some moves ahead of us, and has let go of whatever is still here.
        for record in self._table.records.values():
            if record.resident and not record.pinned:
                return record
        raise RuntimeError("room is needed, and every resident key is pinned")


def _may_lead_back(request: Request) -> bool:
    """Whether the request could tie the controller into a cycle, which a hidden record would keep for ever.

    The pipeline's subclass does refer back, but all its requests are answered before it ends. Only one with
    a penalty or a delay is kept after its answer.
    """
    if not (request.id is None or type(request.id) is int or type(request.id) is str):
        return True
    return type(request) is not Request and (request.penalty is not None or request.delay is not None)
