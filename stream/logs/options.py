"""How to read a file, where its content does not say."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Literal, get_args

from ..model import UsageError, shown
from ..wire.records import FIELDS, Rules

Format = Literal["auto", "jsonl", "json", "msgpack", "csv", "tsv", "keys", "access-log", "oracle-general"]
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "excel"]
DateOrder = Literal["auto", "dmy", "mdy"]
DecimalMark = Literal["auto", "point", "comma"]


@dataclass(frozen=True)
class ReadOptions:
    """Each attribute is the flag of the same name in docs/formats.md.

    `columns` maps a field to a column's name, to its position from "1", or to "" for no column.
    """

    rules: Rules = field(default_factory=Rules)
    format: Format = "auto"
    columns: Mapping[str, str] = field(default_factory=dict)
    time_unit: TimeUnit = "auto"
    strict: bool = False
    reorder_window: float = 10.0
    encoding: str | None = None
    date_order: DateOrder = "auto"
    decimal: DecimalMark = "auto"

    def __post_init__(self) -> None:
        for flag, value, kind in (
            ("--format", self.format, Format),
            ("--time-unit", self.time_unit, TimeUnit),
            ("--date-order", self.date_order, DateOrder),
            ("--decimal", self.decimal, DecimalMark),
        ):
            if value not in get_args(kind):
                raise UsageError(f"{flag} must be one of {', '.join(get_args(kind))}, not {shown(value)}")
        if not 0 <= self.reorder_window <= inf:
            raise UsageError(f"--reorder-window must be 0 or more seconds, not {self.reorder_window}")
        for name, column in self.columns.items():
            if name not in FIELDS:
                raise UsageError(f"--columns: {shown(name)} is not one of the fields {', '.join(FIELDS)}")
            if column == "0":
                raise UsageError("--columns: positions count from 1")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)  # Refuses the codecs that are not for text, such as zlib.
                codecs.getincrementaldecoder(self.encoding)("replace").decode(b"\n")
            except (LookupError, ValueError):
                raise UsageError(f"--encoding: {shown(self.encoding)} is not a known encoding") from None


def parse_columns(spec: str) -> dict[str, str]:
    """Read `key=url,time=2`, or a list of fields in the order of the columns, such as `time,-,key`."""
    columns: dict[str, str] = {}
    for position, part in enumerate(spec.split(","), 1):
        name, equals, column = (text.strip() for text in part.partition("="))
        if not equals:
            if name in ("", "-", "_"):
                continue
            column = str(position)
        elif name.lower() not in FIELDS and column.lower() in FIELDS:
            name, column = column, name
        if name.lower() in columns:
            raise UsageError(f"--columns: {shown(name)} is given twice")
        columns[name.lower()] = column
    return columns
