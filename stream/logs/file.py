"""One file's requests, in the file's own order."""

import os
import stat
from collections.abc import Callable, Iterator
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

from ..model import MAX_KEY_BYTES, Request, RequestError, UsageError
from ..wire.records import CONTROL_OPS, Lost, Row, Unreadable, to_request
from .compression import CHUNK_BYTES, DamagedError, decompressed
from .findings import Findings, LeftOut
from .options import ReadOptions
from .parquet import MAGIC, ParquetReader
from .parser import Parser
from .plain import Plain, as_record, plain_requests
from .spelling.fields import Repeated

REPORTED = 5  # bad records; the rest are only counted
_REPEATS_AT_ONCE = 4096


class Batch(NamedTuple):
    requests: list[Request]
    records: list[Any]
    """What each was made of: a dict, or a Plain."""


class EmptyError(UsageError):
    """The file has no request, and nothing wrong with it."""


def display_name(path: str) -> str:
    """A path as it can stand in a one-line message."""
    return "standard input" if path == "-" else path if path.isprintable() else repr(path)


def size_of(path: str) -> int | None:
    """None for what can be read only once, such as a pipe."""
    try:
        status = os.fstat(0) if path == "-" else os.stat(path)
    except OSError:
        return 0
    return status.st_size if stat.S_ISREG(status.st_mode) else None


class LogFile:
    """`report` hears of the first few bad records, of any guess that could be wrong, and of an early end."""

    def __init__(
        self, path: str, options: ReadOptions, findings: Findings, report: Callable[[str], None] | None
    ) -> None:
        self.path, self.name = path, display_name(path)
        self._options, self._findings, self._report = options, findings, report
        self._unit = "line"
        self._is_blank = True
        # Messages wait for the first good record, so that an unusable file gets just one.
        self._unsaid: list[str] | None = []
        self._rejected = 0
        self._first_fault = ""
        self._untimed = 0  # the place of the first record that states no time

    def batches(self) -> Iterator[Batch]:
        """Raises UsageError if the file is unusable, or at the first bad record if the options are strict."""
        try:
            untimed, taken = self._findings.untimed, self._findings.taken
            for rows in self._rows():
                batch = self._plain(rows) if rows and isinstance(rows[0][1], Plain) else self._general(rows)
                if batch.requests:
                    self._findings.taken += len(batch.requests)
                    self._say_unsaid()
                    yield batch
            if self._unsaid is not None:
                raise self._why_empty()
            if self._untimed and self._findings.untimed - untimed < self._findings.taken - taken:
                self.say(
                    f"{self._unit} {self._untimed} has no time, unlike others; its position stands in for one"
                )
        except UsageError as error:
            raise type(error)(f"{self.name}: {error}") from None

    def say(self, message: str) -> None:
        if self._unsaid is not None:
            self._unsaid.append(message)
        elif self._report is not None:
            self._report(f"{self.name}: {message}")

    def _plain(self, rows: list[Any]) -> Batch:
        findings, records = self._findings, [record for _place, record in rows]
        requests = plain_requests(records, self._options.rules, findings.position)
        if requests is None:
            return self._general([(place, as_record(record)) for place, record in rows])
        findings.position += len(records)
        findings.sizeless += [record.size for record in records].count(None)
        findings.expired += sum([r.deadline < r.time for r in records if r.deadline is not None])
        return Batch(requests, records)

    def _general(self, rows: list[Row]) -> Batch:
        options, findings, batch = self._options, self._findings, Batch([], [])
        place_of = options.series if options.keys_are_paths else None
        for position, (place, record) in enumerate(rows, findings.position):
            try:
                if type(record) is not dict or "op" in record:
                    record = _usable(record)
                    if record is None:
                        continue
                request = to_request(record, options.rules, position)
            except RequestError as error:
                self._reject(f"{self._unit} {place}: {error}", isinstance(record, Lost))
                continue
            if place_of and request.series is None:
                request.series, request.index = place_of(f"/{request.key.removeprefix('/')}"[:MAX_KEY_BYTES])
            get = record.get
            if get("time") is None:
                findings.untimed += 1
                self._untimed = self._untimed or place
            if get("size") is None:
                findings.sizeless += 1
            if request.deadline == request.time and (deadline := get("deadline")) is not None:
                findings.expired += deadline < request.time
            batch.requests.append(request)
            batch.records.append(record)
        findings.position += len(rows)
        return batch

    def _rows(self) -> Iterator[list[Row]]:
        for rows in self._parsed():
            if Repeated not in {type(record) for _place, record in rows}:
                yield rows
                continue
            each = chain.from_iterable(
                repeat((place, dict(record)), record.times) if type(record) is Repeated else [(place, record)]
                for place, record in rows
            )
            while some := list(islice(each, _REPEATS_AT_ONCE)):
                yield some

    def _parsed(self) -> Iterator[list[Row]]:
        options = self._options
        parser = Parser(options, self.say, findings=self._findings, plain=not options.keys_are_paths)
        chunks = decompressed(self._chunks())
        try:
            first = next(chunks, b"")
            chunks = chain([first], chunks)
            if options.format == "parquet" or (options.format == "auto" and _is_parquet(first)):
                yield from self._parquet(chunks)
                return
            for chunk in chunks:
                rows = parser.feed(chunk)
                self._unit = parser.unit
                yield rows
                if any(type(record) is Lost for _place, record in rows[-1:]):
                    return
        except DamagedError as error:
            rows = [*parser.settle(), (parser.line + 1, Lost(str(error)))]
        else:
            rows = parser.close()
        self._unit = parser.unit
        yield rows

    def _parquet(self, chunks: Iterator[bytes]) -> Iterator[list[Row]]:
        reader = ParquetReader(self._options, self.say, self._findings)
        self._unit, size = reader.unit, size_of(self.path)
        if size is None or self.path == "-" or not _starts_with(self.path, MAGIC):
            yield from reader.rows(chunks)
            return
        counted = min(size, CHUNK_BYTES)
        for rows in reader.rows(self.path):
            more = max(0, int(reader.fraction * size) - counted)
            self._findings.read_bytes, counted = self._findings.read_bytes + more, counted + more
            yield rows

    def _chunks(self) -> Iterator[bytes]:
        is_stdin = self.path == "-"
        try:
            with open(0 if is_stdin else self.path, "rb", buffering=0, closefd=not is_stdin) as file:
                while chunk := os.read(file.fileno(), CHUNK_BYTES):
                    self._findings.read_bytes += len(chunk)
                    self._is_blank = False
                    yield chunk
        except OSError as error:
            raise UsageError(f"cannot be read: {error.strerror}") from None

    def _reject(self, message: str, is_lost: bool) -> None:
        self._rejected += 1
        self._findings.rejected += 1
        self._findings.cut_off |= is_lost
        if self._options.strict:
            raise UsageError(message)
        self._first_fault = self._first_fault or message
        if self._findings.rejected <= REPORTED or is_lost:
            self.say(message)

    def _say_unsaid(self) -> None:
        messages, self._unsaid = self._unsaid or [], None
        for message in messages:
            self.say(message)

    def _why_empty(self) -> UsageError:
        left_out = self._findings.left_out
        if self._rejected > left_out.total() - left_out[LeftOut.MESSAGE]:
            return UsageError(f"no usable record ({self._rejected} bad): {self._first_fault}")
        if left_out:
            counts = "; ".join(f"{why.value}: {count}" for why, count in left_out.most_common())
            return EmptyError(f"no usable record ({counts})")
        return EmptyError(
            "no usable record: it is empty" + ("" if self._is_blank else " but for a header or remarks")
        )


def _is_parquet(head: bytes) -> bool:
    return head.startswith(MAGIC) and head[4:5] in (b"\x15", b"\x19")


def _starts_with(path: str, magic: bytes) -> bool:
    with open(path, "rb") as file:
        return file.read(len(magic)) == magic


def _usable(record: dict[str, Any] | Unreadable | None) -> dict[str, Any] | None:
    if isinstance(record, Unreadable):
        raise RequestError(record.reason)
    if record is not None and record["op"] in CONTROL_OPS:
        raise RequestError(f"op {record['op']} is a message for a running server, not a request")
    return record
