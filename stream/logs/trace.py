"""Files of requests, in any format, read as one stream in order of time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from math import inf

from ..model import Request, UsageError
from ..wire.records import to_request
from .file import Batch, LogFile, display_name, size_of
from .findings import Findings
from .merging import files_in, merged
from .options import ReadOptions
from .ordering import Sorter, are_small
from .plain import Plain, as_record

__all__ = ["ReadOptions", "Trace"]

DEFAULTS = ReadOptions()
_YEAR = 365.25 * 86400


class Trace:
    """The requests in files and folders, or in standard input for `-`.

    Each pass reads them anew and starts the counts again. `report` hears of the first few bad records, of
    any guess that could be wrong, and always of a file that ends too early. Iterating raises UsageError if
    the input is unusable, or at the first bad record if the options are strict.
    """

    def __init__(
        self,
        paths: str | Sequence[str],
        options: ReadOptions = DEFAULTS,
        report: Callable[[str], None] | None = None,
    ) -> None:
        self.paths = [paths] if isinstance(paths, str) else list(paths)
        self.options, self._report = options, report
        self.files = files_in(self.paths)
        self.name = display_name(self.paths[0]) if len(self.paths) == 1 else f"{len(self.files):,} files"
        self._reset()

    def _reset(self) -> None:
        self.findings = Findings()
        self.reordered = 0  # put back in order of time
        self.too_late = 0  # too far out of order, and taken as arriving when they were read
        sizes = list(map(size_of, self.files))
        self._size = None if None in sizes else sum(filter(None, sizes))

    @property
    def rejected(self) -> int:
        return self.findings.rejected

    @property
    def ignored(self) -> int:
        """Sound lines that are no requests."""
        return self.findings.left_out.total()

    @property
    def expired(self) -> int:
        return self.findings.expired

    @property
    def cut_off(self) -> bool:
        return self.findings.cut_off

    def fraction(self) -> float | None:
        """How much of the input has been read; None for a pipe."""
        return min(1.0, self.findings.read_bytes / self._size) if self._size else None

    def __iter__(self) -> Iterator[Request]:
        return chain.from_iterable(self.batches())

    def batches(self, *, caller_sorts: bool = False) -> Iterator[list[Request]]:
        """The requests in order of time, some at a time.

        With `caller_sorts` they come as they were written, unless the options name a window.
        """
        self._reset()
        first, last = inf, -inf
        as_written = caller_sorts and self.options.reorder_window is None
        for requests in (batch.requests for batch in self._read()) if as_written else self._sorted():
            if self.options.pass_through:
                for request in requests:
                    request.penalty = request.weight if request.penalty is None else request.penalty
            if requests:
                first, last = min(first, requests[0].time), max(last, requests[-1].time)
                yield requests
        if first == inf:
            raise UsageError(f"{self.name}: no usable record")
        if self.options.time_unit == "auto" and (years := (last - first) / _YEAR) > 10 and self._report:
            hint = "if they are not seconds, give --time-unit"
            self._report(f"{self.name}: its times span {years:.3g} years; {hint}")

    def _read(self) -> Iterator[Batch]:
        if len(self.files) > 1:
            return merged(self.files, self.options, self.findings, self._report)
        return LogFile(next(iter(self.files)), self.options, self.findings, self._report).batches()

    def _sorted(self) -> Iterator[list[Request]]:
        window = self.options.reorder_window
        sorter = Sorter(inf if window is None and self._size is not None else window)
        is_timed = False  # Until a record states a time, positions are the times and are in order.
        for requests, records in self._read():
            out: list[Request] = []
            is_plain = len(self.files) == 1 and type(records[0]) is Plain
            is_timed = is_timed or records[0].get("time") is not None
            if not (is_timed and (is_plain or are_small(requests)) and sorter.add_in_order(requests)):
                for request, record in zip(requests, records, strict=True):
                    if sorter.is_too_late(request.time, out):
                        request = self._moved(request, record, sorter.newest)
                    is_timed = is_timed or record.get("time") is not None
                    sorter.add(request, out, is_timed)
            sorter.release(out)
            self.reordered = sorter.reordered
            yield out
        yield sorter.close()

    def _moved(self, request: Request, record: dict[str, object] | Plain, time: float) -> Request:
        self.too_late += 1
        fields = as_record(record) if isinstance(record, Plain) else record
        moved = to_request({**fields, "time": time}, self.options.rules, 0)
        moved.id, moved.series, moved.index = request.id, request.series, request.index
        if isinstance(deadline := fields.get("deadline"), int | float):
            self.findings.expired += request.time <= deadline < time
        return moved
