"""The record of what really happened: answers, costs and the command log."""

from collections.abc import Callable
from math import inf
from typing import Any, Literal

from ..model import DuecacheError
from .errors import code_of
from .slots import Slot, Ticket
from .stats import Stats

Log = Callable[[dict[str, Any]], None]


class Books:
    def __init__(self, stats: Stats, log: Log | None) -> None:
        self.stats = stats
        self._log = log
        self._seq = 0
        self._unpaid: Slot | None = None  # just loaded, and nobody has been served by it yet

    def taken(self, tickets: list[Ticket]) -> None:
        stats = self.stats
        stats.summary.requests += len(tickets)
        stats.waiting += len(tickets)
        slacks = [ticket.due - ticket.time for ticket in tickets if ticket.due < inf]
        stats.slack.observe_all(slacks)
        stats.urgent += slacks.count(0.0)

    def served(self, ticket: Ticket, slot: Slot, now: float) -> None:
        stats = self.stats
        stats.summary.served += 1
        stats.requested_bytes += slot.size
        if slot is self._unpaid:
            ticket.cost, self._unpaid = slot.weight, None
        if ticket.hit:
            stats.hits += 1
            stats.hit_bytes += slot.size
        if waited := now - ticket.time:
            stats.wait.observe(waited)
        else:
            stats.wait.counts[0] += 1
        ticket.stored = slot.stored
        if ticket.late or (waited and ticket.time < ticket.due < now):
            ticket.late = True
            stats.summary.late += 1
        self._answer(ticket, "serve", now)

    def dropped(self, ticket: Ticket, now: float) -> None:
        self.stats.summary.dropped += 1
        self.stats.requested_bytes += ticket.size
        ticket.cost = ticket.penalty or 0
        self.stats.summary.penalty_cost += ticket.cost
        self._answer(ticket, "drop", now)

    def failed(self, ticket: Ticket, error: DuecacheError, now: float) -> None:
        self.stats.summary.failed += 1
        self.stats.failures[code_of(error)] += 1
        self.stats.requested_bytes += ticket.size
        ticket.error = error
        self._answer(ticket, "error", now)

    def loaded(self, slot: Slot, now: float, *, adopted: bool = False) -> None:
        stats = self.stats
        stats.resident_objects += 1
        stats.resident_bytes += slot.size
        if not adopted:
            self._unpaid = slot
            stats.summary.loads += 1
            stats.summary.load_cost += slot.weight
            stats.loaded_bytes += slot.size
        if self._log:
            record = {"time": round(now, 6), "op": "load", "key": slot.key}
            self._log({**record, "adopted": True} if adopted else record)

    def evicted(self, slot: Slot, now: float) -> None:
        stats = self.stats
        stats.resident_objects -= 1
        stats.resident_bytes -= slot.size
        stats.summary.evictions += 1
        stats.summary.eviction_cost += slot.weight
        if self._log:
            self._log({"time": round(now, 6), "op": "evict", "key": slot.key})

    def _answer(self, ticket: Ticket, op: Literal["serve", "drop", "error"], now: float) -> None:
        if ticket.op is not None:
            raise RuntimeError(f"{ticket!r} was answered twice")
        ticket.op = op
        self.stats.waiting -= 1
        if ticket.delay is not None:
            delay = ticket.delay.cost(now - ticket.time)
            ticket.cost += delay
            self.stats.summary.delay_cost += delay
        if self._log:
            record = {"time": round(now, 6), "op": op, "key": ticket.key, "id": ticket.id, "seq": self._seq}
            self._seq += 1
            if ticket.late and op == "serve":
                record["late"] = True
            elif ticket.error is not None:
                record["reason"] = str(ticket.error)
            self._log(record)
        # The policy may keep the ticket until its deadline, and must not keep its connection with it.
        reply, ticket.reply = ticket.reply, None
        if reply is not None:
            reply(ticket)
