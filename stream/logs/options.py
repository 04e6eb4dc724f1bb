"""How to read a file, where its content does not say."""

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Literal, NamedTuple, get_args

from ..model import UsageError, shown
from ..wire.records import FIELDS, Rules
from .dialects.lineformat import users_format
from .spelling.names import HTTP_FIELDS

Format = Literal[
    "auto", "jsonl", "json", "msgpack", "csv", "tsv", "keys", "access-log", "oracle-general", "parquet"
]
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "excel"]
DateOrder = Literal["auto", "dmy", "mdy"]
DecimalMark = Literal["auto", "point", "comma"]

_COLUMN_FIELDS = (*FIELDS, *HTTP_FIELDS)


class Where(NamedTuple):
    """Selects the records in which `field` has one of the values, or if not `wanted`, none of them."""

    field: str
    values: frozenset[str]
    prefixes: tuple[str, ...] = ()
    wanted: bool = True

    def selects(self, *spellings: str | None) -> bool:
        found = (
            text in self.values or text.startswith(self.prefixes) for text in spellings if text is not None
        )
        return any(found) == self.wanted


@dataclass(frozen=True)
class ReadOptions:
    """Each attribute is the flag of the same name in docs/formats.md.

    `columns` maps a field to a column's name, to its position from "1", or to "" for no column.
    `series` gives the series and index of a URL's path, and with `keys_are_paths` of any key.
    """

    rules: Rules = field(default_factory=Rules)
    format: Format = "auto"
    columns: Mapping[str, str] = field(default_factory=dict)
    time_unit: TimeUnit = "auto"
    strict: bool = False
    reorder_window: float | None = None
    encoding: str | None = None
    date_order: DateOrder = "auto"
    decimal: DecimalMark = "auto"
    log_format: str | None = None
    where: tuple[Where, ...] = ()
    ignore_args: frozenset[str] = frozenset()
    series: Callable[[str], tuple[str | None, int | None]] | None = None
    keys_are_paths: bool = False
    pass_through: bool = False

    def __post_init__(self) -> None:
        for flag, value, kind in (
            ("--format", self.format, Format),
            ("--time-unit", self.time_unit, TimeUnit),
            ("--date-order", self.date_order, DateOrder),
            ("--decimal", self.decimal, DecimalMark),
        ):
            if value not in get_args(kind):
                raise UsageError(f"{flag} must be one of {', '.join(get_args(kind))}, not {shown(value)}")
        if not 0 <= (self.reorder_window or 0) <= inf:
            raise UsageError(f"--reorder-window must be 0 or more seconds, not {self.reorder_window}")
        for name, column in self.columns.items():
            if name not in _COLUMN_FIELDS:
                raise UsageError(
                    f"--columns: {shown(name)} is not one of the fields {', '.join(_COLUMN_FIELDS)}"
                )
            if column == "0":
                raise UsageError("--columns: positions count from 1")
        if self.log_format is not None:
            users_format(self.log_format)
            if self.format not in ("auto", "access-log"):
                raise UsageError(f"--log-format describes lines, and does not go with --format {self.format}")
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
        elif _is_backwards(name.lower(), column.lower()):
            name, column = column, name
        if name.lower() in columns:
            raise UsageError(f"--columns: {shown(name)} is given twice")
        columns[name.lower()] = column
    return columns


def _is_backwards(name: str, column: str) -> bool:
    """Whether it is `url=key` for `key=url`."""
    return column == "key" if name in HTTP_FIELDS else name not in FIELDS and column in FIELDS


def parse_where(spec: str) -> Where:
    """Read `host=a.example,b.example`, `op!=write` or `path=/video/*`."""
    name, equals, text = spec.partition("=")
    field = name.removesuffix("!").strip().removeprefix("$")
    if not equals or not field:
        raise UsageError(f"--where must be FIELD=A,B or FIELD!=A,B, not {shown(spec)}")
    values = [value.strip() for value in text.split(",")]
    prefixes = tuple(value[:-1] for value in values if value.endswith("*"))
    return Where(field, frozenset(values), prefixes, not name.endswith("!"))
