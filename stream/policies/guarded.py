"""Two plans side by side: follow the one that is usually cheaper, and fall back on the one with a bound.

Both plans see every request, and step through time together. bank.py says when to switch, and why that
bounds the cost. This file makes the switch, which needs a controller: it reads in the records who really
waits, and what is really resident.

The plans often answer one request at different steps. What the other plan pays for someone who still waits
is *deferred*, and booked when the followed plan answers too, or the cap on its balance would lose it.
With delay costs, `fast` often loads a key long before `paper` does. Such a load is *excused* until `paper`
has answered too, or `paper` would look cheap for being late. The bound does not cover that.
"""

import math

from ..core.plan import Plan
from ..core.table import Record
from ..model import Request
from .bank import Bank


class Guarded(Plan):
    """Holds what the followed plan holds, and its moves are that plan's. The two share one table.

    It keeps no `cost` of its own: `report` has those of the two plans.
    """

    def __init__(self, fast: Plan, paper: Plan) -> None:
        super().__init__(fast.table)
        self.moves = fast.moves
        self._fast = self._followed = fast
        self._paper = self._other = paper
        self._bank = Bank()
        self._fast_cost = self._paper_cost = 0.0  # up to the last step; the plans have what came since
        self._switches = 0
        self._dropped: dict[Request, Record] = {}  # by the other plan, while they still waited
        self._dropped_limit = 0
        self._early: dict[Record, float] = {}  # loads by `fast` that `paper` has yet to match
        self._excused = self._deferred = 0.0  # how much the two sums have risen since the last step

    def take(self, record: Record, request: Request) -> bool:
        other = self._other
        while other.due < request.time:
            other.step()
        if other.moves.count:
            self._note_other_moves()
        if record.crowd is None:  # Nobody else waits.
            record.overtaken = False
            if record.ahead:
                self._end_deferral(record)
        if other.take(record, request):
            record.overtaken = True

        weight = float(request.weight)
        self._bank.see(weight)
        if request.penalty is not None:
            self._bank.see(float(request.penalty))
        hit = self._followed.take(record, request)
        if record.owed:
            record.owed = False
            if hit and not record.resident:
                self._bank.deposit(weight)
        self.due = self._followed.due
        return hit

    def step(self) -> None:
        followed, other = self._followed, self._other
        due = followed.due
        followed.step()
        if due == math.inf:
            other.step()
        else:
            while other.due <= due:
                other.step()
        self._note_other_moves()
        self._note_own_moves()
        if not self._settle():
            self._switch()
        self.due = self._followed.due

    def windows(self) -> int:
        return max(self._fast.windows(), self._paper.windows())

    def held(self) -> list[Record]:
        return self._followed.held()

    def shed(self) -> Record | None:
        return self._followed.shed()

    def forget(self, key: str) -> None:
        self._fast.forget(key)
        self._paper.forget(key)

    def resize(self, key: str, size: int, weight: float) -> None:
        self._fast.resize(key, size, weight)
        self._paper.resize(key, size, weight)
        self._note_other_moves()

    def report(self) -> dict[str, float]:
        return {
            **self._paper.report(),
            "following_paper": int(self._followed is self._paper),
            "switches": self._switches,
            "paper_cost": self._paper_cost + self._paper.cost,
            "fast_cost": self._fast_cost + self._fast.cost,
        }

    def _settle(self) -> bool:
        """Book what the plans have paid since the last step. False if the followed one must be left.

        Their costs start again from 0, as a running total would lose small amounts after an enormous one.
        """
        paid, earned = self._followed.cost, self._other.cost - self._deferred
        if earned < 0:  # A key's weight has changed.
            earned = 0.0
        if self._followed is self._fast:
            earned = 2 * earned + self._excused
        self._fast_cost += self._fast.cost
        self._paper_cost += self._paper.cost
        self._fast.cost = self._paper.cost = self._excused = self._deferred = 0.0
        return self._bank.settle(earned, paid, self.table.resident)

    def _note_other_moves(self) -> None:
        """Note what they mean for the requests that really wait, and discard them."""
        moves = self._other.moves
        for at in range(moves.count):
            move = moves.made[at]
            if move.op == "evict":
                continue
            record = move.record
            if self._early:
                self._excused -= self._early.pop(record, 0.0)
            if move.op == "load":
                if record.latest is not None and not record.overtaken:
                    self._defer(record, float(record.latest.weight))
                record.overtaken = True
            elif record.awaits(move.request):
                self._note_drop(record, move.request)
        moves.clear()

    def _note_drop(self, record: Record, request: Request) -> None:
        if len(self._dropped) > self._dropped_limit:
            self._dropped = self._dropped_but_waiting()
            self._dropped_limit = 2 * len(self._dropped) + 16
        self._dropped[request] = record
        self._defer(record, float(request.penalty or 0))

    def _dropped_but_waiting(self) -> dict[Request, Record]:
        return {request: record for request, record in self._dropped.items() if record.awaits(request)}

    def _defer(self, record: Record, amount: float) -> None:
        record.ahead += amount
        self._deferred += amount

    def _end_deferral(self, record: Record) -> None:
        self._deferred -= record.ahead
        record.ahead = 0.0

    def _note_own_moves(self) -> None:
        for at in range(self.moves.count):
            move = self.moves.made[at]
            if move.op != "evict":
                self._end_deferral(move.record)
                if move.op == "load" and self._followed is self._fast:
                    self._excuse_if_early(move.record)

    def _excuse_if_early(self, record: Record) -> None:
        latest = record.latest
        if latest is None or latest.delay is None:
            return
        if not (record.overtaken or record in self._early or latest in self._dropped):
            most = float(latest.weight)  # No more than `paper` is bound to pay.
            if latest.penalty is not None:
                most = min(most, float(latest.penalty))
            self._early[record] = most
            self._excused += most

    def _switch(self) -> None:
        """Change plans, leaving out the old one's latest moves."""
        old, new = self._followed, self._other
        self._followed, self._other = new, old
        self.moves = new.moves
        self._bank.switch()
        self._switches += 1

        # Everything goes, as the plans may hold a key at different sizes. The controller evicts only when
        # it needs the room, and then in this order, so keys that both plans hold stay where they are.
        held = new.held()
        records = list(self.table.records.values())
        for record in records:
            record.owed = False
        for record in held:
            record.owed = True
        for record in [record for record in records if not record.owed] + held:
            if record.resident:
                self.moves.add("evict", record)

        self._answer_overdue(records)
        for record in held:
            self.moves.add("load", record)

        self._early.clear()
        self._note_other_moves()
        for record in records:
            record.ahead = 0.0
        self._deferred = 0.0

    def _answer_overdue(self, records: list[Record]) -> None:
        """The new plan will not come back to requests that it has answered, so they are answered now."""
        for request, record in self._dropped_but_waiting().items():
            if not record.overtaken:
                self.moves.drop(record, request)
                self._bank.deposit(float(request.penalty or 0))
        self._dropped.clear()
        for record in records:
            if record.overtaken and record.latest is not None:
                self._bank.deposit(float(record.latest.weight))
                if not record.owed:
                    self.moves.add("load", record)
                    self.moves.add("evict", record)
            record.overtaken = False
