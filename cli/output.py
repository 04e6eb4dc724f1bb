"""What commands write: results to standard output, progress to standard error, and command logs."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from time import monotonic
from typing import Any, BinaryIO

import msgpack
import orjson

from ..stream.engine.ledger import Summary
from ..stream.model import Command, DuecacheError, UsageError

_AT_ONCE = 128  # commands in one write


def print_json(value: object) -> None:
    print(orjson.dumps(value).decode())


def number(value: float) -> str:
    """A count or cost for people to read."""
    return f"{value:,.0f}" if value % 1 == 0 or abs(value) >= 1000 else f"{value:.4g}"


def print_summary(summary: Summary, as_json: bool, *, stderr: bool = False) -> None:
    file = sys.stderr if stderr else sys.stdout
    if as_json:
        print(orjson.dumps(summary.as_dict()).decode(), file=file)
        return
    cells = {name.replace("_", " "): number(value) for name, value in summary.as_dict().items()}
    left, right = max(map(len, cells)), max(map(len, cells.values()))
    print(*(f"{name:{left}}   {value:>{right}}" for name, value in cells.items()), sep="\n", file=file)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float | None], None]]:
    """Yields a function to call now and then with the fraction done, or None if that is unknown.

    A terminal gets a bar. Anything else gets a line every ten seconds, so a short run prints nothing.
    """
    if not (sys.stderr.isatty() or os.environ.get("TTY_COMPATIBLE") == "1"):
        last = monotonic()

        def line(fraction: float | None) -> None:
            nonlocal last
            if monotonic() > last + 10:
                last = monotonic()
                print(f"{label}: {'running' if fraction is None else f'{fraction:.0%}'}", file=sys.stderr)

        yield line
        return
    from rich.console import Console  # It takes longer to import than a short replay takes to run.
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    columns = (text, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done: bar.update(task, completed=done, total=None if done is None else 1)


def is_stdout(path: Path | None) -> bool:
    return str(path) == "-"


def refuse_to_overwrite(flag: str, path: Path, sources: Iterable[str]) -> None:
    for source in sources if path.is_file() else ():
        if os.path.exists(source) and path.samefile(source):
            raise UsageError(f"{flag} would overwrite the input, {source}")


@contextmanager
def open_log(path: Path, *, source: str | Iterable[str] | None = None) -> Iterator["LogFile"]:
    """Open a command log, unless it is a file that the requests are read from."""
    if is_stdout(path):
        yield LogFile(sys.stdout.buffer, path)
        sys.stdout.buffer.flush()
        return
    refuse_to_overwrite("--commands", path, [source] if isinstance(source, str) else source or ())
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
        records = (
            {"time": c.time, "op": c.op, "key": c.key}
            if c.op in ("load", "evict")
            else {"time": c.time, "op": c.op, "key": c.key, "id": c.id}
            for c in commands
        )
        encoded = map(self.encode, records)
        while data := b"".join(islice(encoded, _AT_ONCE)):
            self.write(data)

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


_json_line = partial(orjson.dumps, option=orjson.OPT_APPEND_NEWLINE)
