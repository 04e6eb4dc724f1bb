"""A file of requests, in any format, read as a stream."""

import os
import stat
from collections.abc import Callable, Iterator
from typing import Any

from ..model import Request, RequestError, UsageError
from ..wire.records import CONTROL_OPS, Lost, Row, Unreadable, to_request
from .compression import CHUNK_BYTES, DamagedError, decompressed
from .options import ReadOptions
from .ordering import Sorter
from .parser import Parser

__all__ = ["ReadOptions", "Trace"]

DEFAULTS = ReadOptions()
REPORTED = 5  # bad records; the rest are only counted
_YEAR = 365.25 * 86400


def display_name(path: str) -> str:
    """A path as it can stand in a one-line message."""
    return "standard input" if path == "-" else path if path.isprintable() else repr(path)


class Trace:
    """The requests in a file, or in standard input for `-`, in order of time.

    Each pass reads the file anew and starts the counts again. `report` hears of the first few bad records,
    of any guess that could be wrong, and always of a file that ends too early. Iterating raises UsageError
    if the input is unusable, or at the first bad record if the options are strict.
    """

    def __init__(
        self, path: str, options: ReadOptions = DEFAULTS, report: Callable[[str], None] | None = None
    ) -> None:
        self.path, self.options, self._report = path, options, report
        self._name = display_name(path)
        self._reset()

    def _reset(self) -> None:
        self.rejected = 0  # bad records
        self.reordered = 0  # put back in order of time
        self.too_late = 0  # too far out of order, and taken as arriving when they were read
        self.expired = 0  # with a deadline before their arrival
        self.ignored = 0  # entries of an access log that ask for no object
        self.cut_off = False  # the file ends too early
        self._read_bytes = self._size = 0
        # Messages wait for the first good record, so that an unusable file gets just one.
        self._unsaid: list[str] | None = []
        self._first_fault = ""

    def fraction(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        return min(1.0, self._read_bytes / self._size) if self._size else None

    def __iter__(self) -> Iterator[Request]:
        self._reset()
        try:
            yield from self._requests()
        except UsageError as error:
            raise UsageError(f"{self._name}: {error}") from None

    def _requests(self) -> Iterator[Request]:
        options, rules = self.options, self.options.rules
        parser, sorter = Parser(options, self._say), Sorter(options.reorder_window)
        position, start = -1, None
        is_timed = False  # Until a record states a time, positions are the times and are in order.
        untimed = 0  # the place of the first record that states none
        for rows in self._rows(parser):
            out: list[Request] = []
            for place, record in rows:
                position += 1
                try:
                    if type(record) is not dict or "op" in record:
                        record = _usable(record)
                        if record is None:
                            self.ignored += 1
                            continue
                    request = to_request(record, rules, position)
                except RequestError as error:
                    self._reject(f"{parser.unit} {place}: {error}", isinstance(record, Lost))
                    continue
                if start is None:
                    start = request.time
                    self._say_unsaid()
                if sorter.is_too_late(request.time, out):
                    self.too_late += 1
                    request = to_request({**record, "time": sorter.newest}, rules, position)
                if request.deadline == request.time and (deadline := record.get("deadline")) is not None:
                    self.expired += deadline < request.time
                if record.get("time") is None:
                    untimed = untimed or place
                else:
                    is_timed = True
                sorter.add(request, out, is_timed)
            sorter.release(out)
            self.reordered = sorter.reordered
            yield from out
        if start is None:
            raise UsageError(self._why_empty())
        if is_timed and untimed:
            self._say(f"{parser.unit} {untimed} has no time, unlike others; its position stands in for one")
        rest = sorter.close()
        end = rest[-1].time if rest else sorter.newest
        if options.time_unit == "auto" and (years := (end - start) / _YEAR) > 10:
            self._say(f"its times span {years:.3g} years; if they are not seconds, give --time-unit")
        yield from rest

    def _rows(self, parser: Parser) -> Iterator[list[Row]]:
        try:
            for chunk in decompressed(self._chunks()):
                rows = parser.feed(chunk)
                yield rows
                if any(type(record) is Lost for _place, record in rows[-1:]):
                    return
        except DamagedError as error:
            yield parser.settle()
            yield [(parser.line + 1, Lost(str(error)))]
        else:
            yield parser.close()

    def _chunks(self) -> Iterator[bytes]:
        is_stdin = self.path == "-"
        try:
            with open(0 if is_stdin else self.path, "rb", buffering=0, closefd=not is_stdin) as file:
                status = os.fstat(file.fileno())
                self._size = status.st_size if stat.S_ISREG(status.st_mode) else 0
                while chunk := os.read(file.fileno(), CHUNK_BYTES):
                    self._read_bytes += len(chunk)
                    yield chunk
        except OSError as error:
            raise UsageError(f"cannot be read: {error.strerror}") from None

    def _reject(self, message: str, is_lost: bool) -> None:
        self.rejected += 1
        self.cut_off |= is_lost
        if self.options.strict:
            raise UsageError(message)
        self._first_fault = self._first_fault or message
        if self.rejected <= REPORTED or is_lost:
            self._say(message)

    def _say(self, message: str) -> None:
        if self._unsaid is not None:
            self._unsaid.append(message)
        elif self._report is not None:
            self._report(f"{self._name}: {message}")

    def _say_unsaid(self) -> None:
        messages, self._unsaid = self._unsaid or [], None
        for message in messages:
            self._say(message)

    def _why_empty(self) -> str:
        if self.rejected:
            return f"no usable record ({self.rejected} bad): {self._first_fault}"
        if self.ignored:
            return f"no usable record: none of its {self.ignored} entries is a GET or HEAD that succeeded"
        return "no usable record: it is empty" + (" but for a header or remarks" if self._read_bytes else "")


def _usable(record: dict[str, Any] | Unreadable | None) -> dict[str, Any] | None:
    if isinstance(record, Unreadable):
        raise RequestError(record.reason)
    if record is not None and record["op"] in CONTROL_OPS:
        raise RequestError(f"op {record['op']} is a message for a running server, not a request")
    return record
