"""Several files, or a folder of them, as one log."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from heapq import heappop, heappush, heapreplace
from math import inf
from typing import Any

from ..model import Request, RequestError, UsageError
from ..wire.records import to_request
from .dialects.http import GUESSED
from .file import Batch, EmptyError, LogFile, display_name, size_of
from .findings import Findings
from .options import ReadOptions

_BATCH = 1024


def files_in(paths: Sequence[str]) -> dict[str, bool]:
    """Each file once, and whether it was named itself. A folder gives all below it that are not hidden."""
    files: dict[object, tuple[str, bool]] = {}
    for path in paths:
        is_folder = path != "-" and os.path.isdir(path)
        found = _walk(path) if is_folder else [path]
        if not found:
            raise UsageError(f"{display_name(path)}: the folder has no files")
        for file in found:
            files.setdefault(file if file == "-" else os.path.realpath(file), (file, not is_folder))
    return dict(files.values())


def _walk(folder: str) -> list[str]:
    def refuse(error: OSError) -> None:
        raise UsageError(f"{display_name(error.filename)}: cannot be read: {error.strerror}")

    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [os.path.join(parent, name) for name in names if not name.startswith(".")]
    return sorted(filter(os.path.isfile, found))


def merged(
    files: dict[str, bool], options: ReadOptions, findings: Findings, report: Callable[[str], None] | None
) -> Iterator[Batch]:
    """Takes each request from the file whose next one is the earliest. Files without times follow in turn.

    A file is opened only when its time has come, so a folder may hold thousands.
    """
    waiting = sorted(_starts(files, options, findings, report), reverse=True)
    heads: list[tuple[float, int, Request, Any, Iterator[tuple[Request, Any]]]] = []
    batch = Batch([], [])
    while waiting or heads:
        if waiting and (not heads or waiting[-1][0] <= heads[0][0]):
            _start, number, path = waiting.pop()
            rest = _one_by_one(LogFile(path, options, findings, report))
            if first := next(rest, None):
                heappush(heads, (first[0].time, number, *first, rest))
            continue
        _time, number, request, record, rest = heads[0]
        if type(record) is dict and GUESSED in record and (size := findings.sizes.get(hash(request.key))):
            with suppress(RequestError):  # Another file had the whole response.
                request = to_request(record := {**record, "size": size}, options.rules, request.id)
                findings.partial_sizes -= 1
        batch.requests.append(request)
        batch.records.append(record)
        if following := next(rest, None):
            heapreplace(heads, (following[0].time, number, *following, rest))
        else:
            heappop(heads)
        if len(batch.requests) >= _BATCH or not heads:
            yield batch
            batch = Batch([], [])


def _one_by_one(file: LogFile) -> Iterator[tuple[Request, Any]]:
    try:
        for batch in file.batches():
            yield from zip(*batch, strict=True)
    except EmptyError:
        pass


def _starts(
    files: dict[str, bool], options: ReadOptions, findings: Findings, report: Callable[[str], None] | None
) -> list[tuple[float, int, str]]:
    """When each usable file begins. One in a folder that is no log of requests is reported and left out."""
    starts: dict[str, float] = {}
    faults: dict[str, UsageError] = {}
    for path, is_named in files.items():
        if path == "-" or size_of(path) is None:
            starts[path] = -inf
            continue
        trial = Findings()
        try:
            requests = next(LogFile(path, options, trial, None).batches()).requests
            starts[path] = inf if trial.untimed == trial.taken else min(each.time for each in requests)
        except EmptyError as error:
            faults[path] = error
            findings.left_out += trial.left_out
        except UsageError as error:
            if is_named or options.strict:
                raise
            faults[path] = error
    if any(-inf < start < inf for start in starts.values()):
        for path in [path for path, start in starts.items() if start == inf]:
            faults[path] = UsageError(f"{display_name(path)}: it has no times, unlike the other files")
            if files[path] or options.strict:
                raise faults[path]
            del starts[path]
    if not starts:
        raise UsageError(f"none of the {len(files)} files is usable; {next(iter(faults.values()))}")
    for fault in faults.values():
        if not isinstance(fault, EmptyError):
            findings.skipped_files += 1
            if report is not None:
                report(f"left out {fault}")
    return [(start, number, path) for number, (path, start) in enumerate(starts.items())]
