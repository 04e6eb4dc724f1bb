"""duecache compare."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from ..stream.extras import require
from ..stream.logs.trace import ReadOptions
from ..stream.model import Capacity, DuecacheError, Request, UsageError, shown
from ..stream.policies import POLICIES
from .offline import check_seconds, note_unsettled, read_whole
from .options import File, Json, Seed
from .output import print_json, progress
from .reading import open_trace, with_reading

if TYPE_CHECKING:  # Importing it loads numpy, which no other command should wait for.
    from ..offline.comparison import Comparison

_SMALL_TRACE = 5000  # requests, too few to be worth a second process


@with_reading
def compare(
    file: File,
    capacity: Annotated[
        str,
        typer.Option(
            metavar="C[,C...]", help="Objects (500) or, with a unit, bytes (2GiB). Each gets its own table."
        ),
    ],
    reading: ReadOptions,
    html: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Also write a report with charts, as one HTML file.")
    ] = None,
    as_json: Json = False,
    policies: Annotated[
        str,
        typer.Option(
            metavar="P[,P...]", show_default="all", help=f"Some of {', '.join(POLICIES)}; lru is always run."
        ),
    ] = ",".join(POLICIES),
    bound_seconds: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            show_default="20 for each million requests, at least 20",
            help="The most time for each lower bound; 0 leaves the bound out.",
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, show_default="one for each core, at most 8", help="Replays to run at once."
        ),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Run a trace through every policy, and print each one's cost, saving over LRU and ratio to the bound."""
    from ..offline.packed import Packed
    from ..offline.study import Study
    from ..offline.workers import cores

    capacities, names = _capacities(capacity), _policies(policies)
    if bound_seconds:
        check_seconds("--bound-seconds", bound_seconds)
    if html is not None:
        require("matplotlib", "report", "--html")
        _check_writable(html, file)
    trace = open_trace(file, reading, max(capacities, key=lambda each: each.limit))
    packed = Packed.of(read_whole(trace))
    if bound_seconds is None:
        bound_seconds = 20 * max(1, len(packed) / 1e6)
    jobs = jobs or (1 if len(packed) < _SMALL_TRACE else min(cores(), 8))

    study = Study(packed, progress, bound_seconds, seed, jobs)
    comparisons = study.compare(capacities, names, by_key=html is not None)
    for comparison in comparisons:
        for run in comparison.runs.values():
            run.summary.rejected += trace.rejected
        if not as_json:
            _print_table(comparison)
    if as_json:
        print_json({"capacities": [comparison.as_dict() for comparison in comparisons]})
    elif (packed.columns.deadline == packed.columns.time).all():
        print("No request here can wait. --default-within SECONDS shows what some slack would save.")
    sys.stdout.flush()
    if not all(comparison.settled for comparison in comparisons):
        note_unsettled("--bound-seconds")

    if html is not None:
        from ..offline.report import Source, build_report

        name = "standard input" if file == "-" else Path(file).name
        source = Source(name, trace.rejected, trace.cut_off, reading.rules.default_within)
        page = build_report(source, study, comparisons)
        try:
            html.write_text(page, encoding="utf-8", errors="replace")
        except OSError as error:
            raise DuecacheError(f"cannot write {html}: {error.strerror}") from None
        print(f"duecache: wrote {html}", file=sys.stderr)


def print_comparison(requests: list[Request], capacity: Capacity, seconds: float) -> None:
    """Print the table for every policy, spending at most about `seconds` on the bound."""
    from ..offline.packed import Packed
    from ..offline.study import Study

    [comparison] = Study(Packed.of(requests), progress, seconds).compare([capacity], POLICIES)
    _print_table(comparison)


def _capacities(text: str) -> list[Capacity]:
    capacities = list(dict.fromkeys(Capacity.parse(part) for part in text.split(",")))
    if len({capacity.in_bytes for capacity in capacities}) > 1:
        raise UsageError(f"capacities must be all in objects or all in bytes, not {shown(text)}")
    return capacities


def _policies(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in POLICIES:
            raise UsageError(f"unknown policy {shown(name)}: choose from {', '.join(POLICIES)}")
    return names


def _check_writable(path: Path, source: str) -> None:
    """Fail now, not after the replays, and leave an earlier report as it is until there is a new one."""
    existed = os.path.lexists(path)
    try:
        if path.exists() and os.path.exists(source) and path.samefile(source):
            raise UsageError(f"--html would overwrite the input, {source}")
        if not path.is_fifo():  # Its reader would take the close for the end of the report.
            path.open("ab").close()
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    if not existed:
        path.unlink()


def _print_table(comparison: "Comparison") -> None:
    from ..offline.comparison import BASELINE, amount, describe

    headings, *rows = comparison.table(amount)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="left" if heading == "policy" else "right", overflow="fold")
    for row in rows:
        style = "bold" if row[0] == comparison.featured else None if row[0] in comparison.runs else "dim"
        table.add_row(*row, style=style)
    count = comparison.runs[BASELINE].summary.requests
    title = f"{count:,} request{'s' * (count != 1)}, capacity {describe(comparison.capacity)}"
    if comparison.too_large:
        title += f" ({comparison.too_large:,} more left out: too large)"
    console = Console(highlight=False)
    console.print(title, table, "", sep="\n")
