"""The flags that say how to read a file, shared by every command that takes one."""

import functools
import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal, TypeVar

import typer

from ..stream.formats.records import Rules
from ..stream.model import Capacity
from ..stream.sources.files import ReadOptions, Trace

Result = TypeVar("Result")


def _flag(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Reading requests")


def _reading_flags(
    default_within: Annotated[float, _flag("The slack of a record that gives no deadline.", "SECONDS")] = 0.0,
    weight_by: Annotated[Literal["one", "size"], _flag("The weight of a record that gives none.")] = "one",
    strict: Annotated[bool, _flag("Stop at the first bad record.")] = False,
) -> ReadOptions:
    return ReadOptions(Rules(default_within, weight_by), strict=strict)


def with_reading(command: Callable[..., Result]) -> Callable[..., Result]:
    """Give a typer command the reading flags in place of its `reading: ReadOptions` parameter."""
    flags = inspect.signature(_reading_flags).parameters
    own = inspect.signature(command, eval_str=True)
    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in (*own.parameters.values(), *flags.values())
        if parameter.name != "reading"
    ]

    @functools.wraps(command)
    def wrapper(**values: Any) -> Result:
        reading = _reading_flags(**{name: values.pop(name) for name in flags if name in values})
        return command(reading=reading, **values)

    wrapper.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def open_trace(path: str, reading: ReadOptions, capacity: Capacity | None = None) -> Trace:
    """The file's requests. One too large for `capacity` is a bad record; those go to standard error."""
    if capacity is not None and capacity.in_bytes:
        reading = replace(reading, rules=replace(reading.rules, max_size=capacity.limit))
    return Trace(path, reading, _note)


def report_counts(trace: Trace) -> None:
    """Say on standard error what was skipped or moved, once the trace has been read."""
    if trace.rejected:
        _note(f"{trace.rejected} bad records were skipped")


def _note(text: str) -> None:
    print(f"duecache: {text}", file=sys.stderr)
