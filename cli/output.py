"""What commands write: results to standard output, progress to standard error, and command logs."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import orjson
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from ..stream.engine.ledger import Summary
from ..stream.model import Command, DuecacheError, UsageError


def print_json(value: object) -> None:
    print(orjson.dumps(value).decode())


def number(value: float) -> str:
    """A count or cost for people to read."""
    return f"{value:,.0f}" if value % 1 == 0 or abs(value) >= 1000 else f"{value:.4g}"


def print_summary(summary: Summary, as_json: bool, *, stderr: bool = False) -> None:
    if as_json:
        print(orjson.dumps(summary.as_dict()).decode(), file=sys.stderr if stderr else sys.stdout)
        return
    table = Table.grid(padding=(0, 3))
    table.add_column()
    table.add_column(justify="right")
    for name, value in summary.as_dict().items():
        table.add_row(name.replace("_", " "), number(value), style="bold" if name == "total_cost" else None)
    Console(stderr=stderr).print(table)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float | None], None]]:
    """Yields a function to call now and then with the fraction done, or None if that is unknown.

    A terminal gets a bar. Anything else gets a line every ten seconds, so a short run prints nothing.
    """
    console = Console(stderr=True)
    if not console.is_terminal:
        last = console.get_time()

        def line(fraction: float | None) -> None:
            nonlocal last
            if console.get_time() > last + 10:
                last = console.get_time()
                print(f"{label}: {'running' if fraction is None else f'{fraction:.0%}'}", file=sys.stderr)

        yield line
        return
    text = TextColumn("{task.description}", markup=False)
    columns = (text, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done: bar.update(task, completed=done, total=None if done is None else 1)


def is_stdout(path: Path | None) -> bool:
    return str(path) == "-"


@contextmanager
def open_log(path: Path, *, source: str | None = None) -> Iterator["LogFile"]:
    """Open a command log, unless it is the very file that the requests are read from."""
    if is_stdout(path):
        yield LogFile(sys.stdout.buffer, path)
        sys.stdout.buffer.flush()
        return
    if source is not None and path.is_file() and os.path.exists(source) and path.samefile(source):
        raise UsageError(f"--commands would overwrite the input, {source}")
    try:
        file = path.open("wb")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    try:
        log = LogFile(file, path)
        yield log
        log.flush()
    finally:
        file.raw.close()  # Unlike `file.close`, this does not try a failed write again.


class LogFile:
    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._path = file, path
        self.encode: Callable[[dict[str, Any]], bytes] = (
            msgpack.Packer().pack if path.suffix in (".msgpack", ".mpk") else _json_line
        )

    def write_commands(self, commands: Iterable[Command]) -> None:
        for command in commands:
            record = {"time": command.time, "op": command.op, "key": command.key}
            if command.op not in ("load", "evict"):
                record["id"] = command.id
            self.write(self.encode(record))

    def write(self, data: bytes) -> None:
        try:
            self._file.write(data)
        except OSError as error:
            raise self._failure(error) from None

    def flush(self) -> None:
        try:
            self._file.flush()
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> Exception:
        if isinstance(error, BrokenPipeError):
            return error
        return DuecacheError(f"cannot write {self._path}: {error.strerror}")


def _json_line(record: dict[str, Any]) -> bytes:
    return orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)
