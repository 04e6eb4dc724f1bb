"""The flags that say how to read a file, shared by every command that takes one."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import typer

from ..stream.logs.options import DateOrder, DecimalMark, Format, TimeUnit, parse_columns, parse_where
from ..stream.logs.trace import ReadOptions, Trace
from ..stream.model import Capacity
from ..stream.wire.records import Rules
from ..video.series import SeriesRule
from .flags import flag_group


def _flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Reading a file")


def _reading_flags(
    format: Annotated[
        Format,
        _flag(
            "jsonl, json, msgpack, csv, tsv, keys, access-log, oracle-general or parquet.",
            "--format",
            metavar="NAME",
        ),
    ] = "auto",
    log_format: Annotated[
        str | None, _flag("The log's lines, as nginx's log_format gives them.", metavar="'FORMAT'")
    ] = None,
    columns: Annotated[
        str | None,
        _flag(
            "Which column is which field, by name or from 1: key=request.host+request.uri,time=2.",
            metavar="FIELD=COLUMN,...",
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        _flag("Only the records with one of these values, or with != none; repeatable.", metavar="FIELD=A,B"),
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
        float | None,
        _flag("Sort only records that are up to this far out of order.", metavar="SECONDS"),
    ] = None,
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
        log_format=log_format,
        where=tuple(map(parse_where, where or ())),
        series=SeriesRule().place,
    )


with_reading = flag_group("reading", _reading_flags)


@with_reading
def _replaying_flags(
    reading: ReadOptions,
    series_pattern: Annotated[
        str | None, _flag("Finds a segment's number in its path, as the group (?P<index>).", metavar="REGEX")
    ] = None,
    ignore_arg: Annotated[
        list[str] | None, _flag("Leave this query argument out of the key; repeatable.", metavar="NAME")
    ] = None,
    pass_through: Annotated[
        bool, _flag("A miss may be relayed without being kept, at the cost of a load.", "--pass-through")
    ] = False,
) -> ReadOptions:
    return replace(
        reading,
        series=SeriesRule(series_pattern).place,
        keys_are_paths=series_pattern is not None,
        ignore_args=frozenset(ignore_arg or ()),
        pass_through=pass_through,
    )


with_replaying = flag_group("reading", _replaying_flags)


def open_trace(paths: Sequence[str], reading: ReadOptions, capacity: Capacity | None = None) -> Trace:
    """The files' requests. One too large for `capacity` is a bad record, unless it may pass through."""
    if capacity is not None and capacity.in_bytes and not reading.pass_through:
        reading = replace(reading, rules=replace(reading.rules, max_size=capacity.limit))
    return Trace(paths, reading, _note)


def report_reading(trace: Trace, in_bytes: bool) -> None:
    """Say on standard error what the input was taken for and what was left out, once it has been read."""
    _note(f"{trace.name}: {trace.findings.description}")
    for caution in cautions(trace, in_bytes):
        _note(caution)


def cautions(trace: Trace, in_bytes: bool, with_rejected: bool = True) -> list[str]:
    """What was left out, moved or assumed. `in_bytes` is whether a capacity counts bytes."""
    found, options = trace.findings, trace.options
    sizes_matter = in_bytes or options.rules.weight_by == "size"
    window = "too far" if options.reorder_window is None else f"over {options.reorder_window:g} s"
    counts = [
        (found.skipped_files, "files left out, as they are not logs of requests"),
        (found.rejected * with_rejected, "bad records skipped"),
        *((count, why.value) for why, count in found.left_out.most_common()),
        (trace.reordered, "records put back in order of time"),
        (trace.too_late, f"records {window} out of order (--reorder-window), taken as arriving when read"),
        (found.expired, "deadlines already past at arrival, taken as now"),
        (
            found.sizeless * sizes_matter,
            "requests with no size, taken as 1 byte (--columns size=NAME names its column)",
        ),
        (
            found.partial_sizes * sizes_matter,
            "requests sized by a 206, 304 or HEAD alone, which may be too small "
            "(--log-format or --columns can name the range or the object's size)",
        ),
    ]
    notes = [f"{what}: {count}" for count, what in counts if count]
    if found.fields and found.untimed == found.taken > 0:
        notes.append(
            "no times were found, so requests are taken as 1 ms apart (--columns time=NAME names them)"
        )
    if found.cut_off:
        notes.append("the input ends too early, so these results cover only a part of it")
    return notes


def _note(text: str) -> None:
    print(f"duecache: {text}", file=sys.stderr)
