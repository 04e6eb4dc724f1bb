"""One record for each key. A request's key is looked up once, and everyone is then handed the record."""

from typing import Any

from ..model import COMPILED, Request
from . import collector
from .links import Link, Part


class Record(Link):
    """All that is known of a key. It is linked while the key is spare (engine/residency.py)."""

    __slots__ = (
        "ahead", "crowd", "entry", "key", "latest", "listed", "overtaken", "owed", "page", "pinned",
        "planned", "resident", "size", "weight", "wrapping",
    )  # fmt: skip

    def __init__(self, key: str) -> None:
        self.key = key
        self.listed = True  # whether it is in the table
        self.older = self.younger = None

        # The real cache. Only the controller writes these, and of the plans only the guard reads them.
        self.resident = self.pinned = False
        self.planned = False  # whether the plan holds a pinned key too
        self.weight = 0.0  # with `size`, what a resident key was loaded with
        self.size = 0
        self.latest: Request | None = None  # the key's latest request, for as long as anyone waits
        self.crowd: dict[Request, None] | None = None  # all who wait, in order, once there have been two

        # What the plans keep. Each sets its own back to None, and then calls `Table.release`.
        self.entry: Any = None  # `fast`, or a baseline
        self.page: Any = None  # the paper's chain
        self.wrapping: Any = None  # a plan that is built around one of those

        # The guard.
        self.overtaken = False  # whether the plan that is not followed has served someone who still waits
        self.ahead = 0.0  # what that plan has paid for them
        self.owed = False  # whether the key was taken over at a switch, and has not been asked for since

    def awaits(self, request: Request) -> bool:
        """Whether this request is waiting for the real cache."""
        return request is self.latest if self.crowd is None else request in self.crowd


class Table(Part):
    __slots__ = ("hiding", "records", "resident")

    def __init__(self) -> None:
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
            record = self.records[key] = Record(key)
            self.hide(record)
        return record

    def release(self, record: Record) -> None:
        """Delete the record, unless someone still has a use for it."""
        if record.resident or record.latest is not None or not record.listed:
            return
        if record.entry is None and record.page is None and record.wrapping is None:
            record.listed = False
            del self.records[record.key]
            collector.show(record)

    def hide(self, part: Part) -> None:
        """For a record, its `entry` or its `page`. Whoever takes that out of the table shows it again."""
        if self.hiding:
            collector.hide(part)

    def __del__(self) -> None:
        if getattr(self, "hiding", False):
            self.stop_hiding()

    def stop_hiding(self) -> None:
        self.hiding = False
        for record in self.records.values():
            collector.show(record)
            collector.show(record.entry)
            collector.show(record.page)
