"""The flags that say how to read a file, shared by every command that takes one."""

import sys
from dataclasses import replace
from typing import Annotated, Any, Literal

import typer

from ..stream.logs.options import DateOrder, DecimalMark, Format, TimeUnit, parse_columns
from ..stream.logs.trace import ReadOptions, Trace
from ..stream.model import Capacity
from ..stream.wire.records import Rules
from .flags import flag_group


def _flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Reading a file")


def _reading_flags(
    format: Annotated[
        Format,
        _flag(
            "jsonl, json, msgpack, csv, tsv, keys, access-log or oracle-general.", "--format", metavar="NAME"
        ),
    ] = "auto",
    columns: Annotated[
        str | None,
        _flag("Which column is which field, by name or from 1: key=url,time=2.", metavar="FIELD=COLUMN,..."),
    ] = None,
    default_within: Annotated[
        float, _flag("The slack of a record that gives no deadline.", metavar="SECONDS")
    ] = 0.0,
    weight_by: Annotated[Literal["one", "size"], _flag("The weight of a record that gives none.")] = "one",
    time_unit: Annotated[
        TimeUnit, _flag("What time and deadline count: s, ms, us, ns or excel (days).", metavar="UNIT")
    ] = "auto",
    date_order: Annotated[DateOrder, _flag("Whether 03/05/2024 has the day or the month first.")] = "auto",
    decimal: Annotated[DecimalMark, _flag("The decimal mark, for numbers such as 1,234.")] = "auto",
    encoding: Annotated[
        str | None, _flag("The encoding of text that is not UTF-8, such as cp1252.", metavar="NAME")
    ] = None,
    reorder_window: Annotated[
        float, _flag("Sort records that are up to this far out of order.", metavar="SECONDS")
    ] = ReadOptions.reorder_window,
    strict: Annotated[bool, _flag("Stop at the first bad record.", "--strict")] = False,
) -> ReadOptions:
    return ReadOptions(
        rules=Rules(default_within, weight_by),
        format=format,
        columns=parse_columns(columns or ""),
        time_unit=time_unit,
        strict=strict,
        reorder_window=reorder_window,
        encoding=encoding,
        date_order=date_order,
        decimal=decimal,
    )


with_reading = flag_group("reading", _reading_flags)


def open_trace(path: str, reading: ReadOptions, capacity: Capacity | None = None) -> Trace:
    """The file's requests. One too large for `capacity` is a bad record; those go to standard error."""
    if capacity is not None and capacity.in_bytes:
        reading = replace(reading, rules=replace(reading.rules, max_size=capacity.limit))
    return Trace(path, reading, _note)


def report_counts(trace: Trace) -> None:
    """Say on standard error what was skipped or moved, once the trace has been read."""
    window = f"{trace.options.reorder_window:g} s"
    for count, what in (
        (trace.rejected, "bad records skipped"),
        (trace.ignored, "log entries left out, as they are not a GET or HEAD that succeeded"),
        (trace.reordered, "records put back in order of time"),
        (
            trace.too_late,
            f"records over {window} out of order (--reorder-window), taken as arriving when read",
        ),
        (trace.expired, "deadlines already past at arrival, taken as now"),
    ):
        if count:
            _note(f"{what}: {count}")
    if trace.cut_off:
        _note("the input ends too early, so these results cover only a part of it")


def _note(text: str) -> None:
    print(f"duecache: {text}", file=sys.stderr)
