"""A file of requests, read as a stream."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

from ..formats.records import CONTROL_OPS, Rules, to_request
from ..formats.wire import Decoder, Unreadable
from ..model import Request, RequestError, UsageError


@dataclass(frozen=True)
class ReadOptions:
    rules: Rules = field(default_factory=Rules)
    format: str = "auto"
    columns: Mapping[str, str] = field(default_factory=dict)
    time_unit: str = "auto"
    strict: bool = False
    reorder_window: float = 60.0
    encoding: str | None = None


DEFAULTS = ReadOptions()


class Trace:
    """The requests in a file, or in standard input for `-`, in order of time."""

    def __init__(
        self, path: str, options: ReadOptions = DEFAULTS, report: Callable[[str], None] | None = None
    ) -> None:
        self.path, self._options, self._report = path, options, report
        self.rejected = self.reordered = self.too_late = self.expired = 0
        self._done = self._size = 0

    def fraction(self) -> float | None:
        return self._done / self._size if self._size else None

    def _records(self) -> Iterator[dict[str, Any] | Unreadable]:
        decoder = Decoder()
        try:
            with open(sys.stdin.fileno() if self.path == "-" else self.path, "rb", buffering=0) as file:
                self._size = os.fstat(file.fileno()).st_size
                while data := file.read(1 << 16):
                    self._done += len(data)
                    yield from decoder.feed(data)
        except OSError as error:
            raise UsageError(f"cannot read {self.path}: {error.strerror}") from None
        yield from decoder.close()

    def __iter__(self) -> Iterator[Request]:
        clock = -inf
        for position, record in enumerate(self._records()):
            try:
                if isinstance(record, Unreadable):
                    raise RequestError(record.reason)
                if record.get("op") in CONTROL_OPS:
                    raise RequestError("a control message is not a request")
                request = to_request(record, self._options.rules, position)
            except RequestError as error:
                self.rejected += 1
                if self._options.strict:
                    raise UsageError(f"{self.path}: record {position + 1}: {error}") from None
                if self._report and self.rejected <= 5:
                    self._report(f"{self.path}: record {position + 1}: {error}")
                continue
            if request.time < clock:
                self.too_late += 1
                request = request._replace(time=clock, deadline=max(clock, request.deadline))
            clock = request.time
            yield request
        if clock == -inf:
            raise UsageError(f"{self.path} has no usable record")
