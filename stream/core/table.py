"""One record for each key. A request's key is looked up once, and everyone is then handed the record.

The records of a large cache are mostly outside the processor's caches, so each further object that a request
has to visit costs more than the work done there. The plan that makes the table therefore extends `Record`
with its own fields, and has no object of its own for a key.
"""

from __future__ import annotations

from typing import Any

from ..model import COMPILED, Request
from . import collector
from .links import Link, Part


class Record(Link):
    """All that is known of a key. The plan that made the table may link it into a ring."""

    __slots__ = (
        "ahead", "crowd", "fresher", "in_table", "key", "known", "latest", "loaded_size", "loaded_weight",
        "overtaken", "owed", "page", "pinned", "planned", "resident", "staler", "wrapping",
    )  # fmt: skip

    def begin(self, key: str) -> None:
        """Fill in a blank record. Compiled, this is several times cheaper than a call of the class."""
        self.key = key
        self.in_table = True
        self.older = self.younger = None

        # The real cache. Only the controller writes these, and of the plans only the guard reads them.
        self.resident = self.pinned = False
        self.planned = False  # whether the plan holds a pinned key too
        self.loaded_weight, self.loaded_size = 0.0, 0  # of a resident key
        self.staler: Any = None  # with `fresher`, its neighbours while it is spare (engine/residency.py)
        self.fresher: Any = None
        self.latest: Request | None = None  # the key's latest request, for as long as anyone waits
        self.crowd: dict[Request, None] | None = None  # all who wait, in order, once there have been two

        # What the plans keep. Each sets its own back, and then calls `Table.release`.
        self.known = False  # whether the plan that made the table has a use for the key
        self.page: Any = None  # the paper's chain
        self.wrapping: Any = None  # a plan that is built around one of those

        # The guard.
        self.overtaken = False  # whether the plan that is not followed has served someone who still waits
        self.ahead = 0.0  # what that plan has paid for them
        self.owed = False  # whether the key was taken over at a switch, and has not been asked for since

    def awaits(self, request: Request) -> bool:
        """Whether this request is waiting for the real cache."""
        return request is self.latest if self.crowd is None else request in self.crowd


def new_record(kind: type[Record], key: str) -> Record:
    record = kind.__new__(kind)
    record.begin(key)
    return record


class Table(Part):
    __slots__ = ("hiding", "kind", "records", "resident")

    def __init__(self, kind: type[Record] = Record) -> None:
        self.kind = kind
        self.records: dict[str, Record] = {}
        self.resident = 0
        """How many keys the real cache holds."""
        self.hiding = COMPILED
        """Whether the records are kept from the cycle collector (collector.py)."""

    def find(self, key: str) -> Record | None:
        return self.records.get(key)

    def open(self, key: str) -> Record:
        """The key's record, which is new if need be. The caller makes use of it, or releases it."""
        record = self.records.get(key)
        if record is None:
            record = self.records[key] = new_record(self.kind, key)
            self.hide(record)
            self.hide(self.records)  # A dict shows itself whenever it is given a record.
        return record

    def release(self, record: Record) -> None:
        """Delete the record, unless someone still has a use for it."""
        if record.resident or record.known or record.latest is not None or not record.in_table:
            return
        if record.page is None and record.wrapping is None:
            record.in_table = False
            del self.records[record.key]
            collector.show(record)

    def hide(self, part: object) -> None:
        """For a record or its `page`. Whoever takes that out of the table shows it again."""
        if self.hiding:
            collector.hide(part)

    def __del__(self) -> None:
        if getattr(self, "hiding", False):
            self.stop_hiding()

    def stop_hiding(self) -> None:
        self.hiding = False
        collector.show(self.records)
        for record in self.records.values():
            collector.show(record)
            collector.show(record.page)
