"""duecache compare."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..stream.extras import require
from ..stream.logs.trace import ReadOptions, Trace
from ..stream.model import Capacity, DuecacheError, Request, UsageError, shown
from ..stream.policies import POLICIES
from .offline import check_seconds, note_unsettled, read_whole
from .options import Files, Json, Seed
from .output import print_json, progress, refuse_to_overwrite
from .reading import cautions, open_trace, report_reading, with_replaying

if TYPE_CHECKING:  # Importing it loads numpy, which no other command should wait for.
    from ..offline.comparison import Comparison
    from ..offline.study import Study

_SMALL_TRACE = 5000  # requests, too few to be worth a second process


@with_replaying
def compare(
    files: Files,
    reading: ReadOptions,
    capacity: Annotated[
        str | None,
        typer.Option(
            metavar="C[,C...]",
            show_default="2%, 10% and 40% of the room that holds everything",
            help="Objects (500) or, with a unit, bytes (2GiB). Each gets its own table.",
        ),
    ] = None,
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
    """See what each policy would have cost on a log, beside LRU and a cost that no cache can beat."""
    # numpy's BLAS is not used, and its threads would spin while they start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from ..offline.study import Study
    from ..offline.workers import cores

    given, names = [] if capacity is None else _capacities(capacity), _policies(policies)
    if bound_seconds:
        check_seconds("--bound-seconds", bound_seconds)
    trace = open_trace(files, reading, max(given, key=lambda each: each.limit, default=None))
    if html is not None:
        require("matplotlib", "report", "--html")
        refuse_to_overwrite("--html", html, trace.files)
        _check_writable(html)
    packed = read_whole(trace)
    if bound_seconds is None:
        bound_seconds = 20 * max(1, len(packed) / 1e6)
    jobs = jobs or (1 if len(packed) < _SMALL_TRACE else min(cores(), 8))

    study = Study(packed, progress, bound_seconds, seed, jobs, reading.pass_through)
    capacities = given or study.likely_capacities()
    report_reading(trace, capacities[0].in_bytes)
    comparisons = study.compare(capacities, names, by_key=html is not None)
    for comparison in comparisons:
        for run in comparison.runs.values():
            run.summary.rejected += trace.rejected
    listed = comparisons if given else sorted(comparisons, key=lambda each: each.capacity.limit)
    if as_json:
        print_json({**_about(trace, study), "capacities": [each.as_dict() for each in listed]})
    else:
        _print_results(study, listed, chosen=not given)
    sys.stdout.flush()
    if not all(comparison.settled for comparison in comparisons):
        note_unsettled("--bound-seconds")
    if html is not None:
        _write_report(html, trace, study, comparisons)


def _about(trace: Trace, study: "Study") -> dict[str, object]:
    return {
        "read_as": trace.findings.description.removeprefix("read as "),
        "footprint": {
            "objects": study.trace.footprint(in_bytes=False),
            "bytes": study.trace.footprint(in_bytes=True) if study.has_sizes else None,
        },
    }


def _print_results(study: "Study", comparisons: list["Comparison"], chosen: bool) -> None:
    hint = ["The capacities below are chosen from that; --capacity sets others."] * chosen
    print(study.footprint(), *hint, "", sep="\n")
    for comparison in comparisons:
        _print_table(comparison)
    meaning, is_count = study.meaning_of_cost()[0], (study.trace.columns.weight == 1).all()
    print(f"Cost is {meaning}.{' --weight-by size counts their bytes.' * bool(is_count and study.has_sizes)}")
    if not study.trace.can_wait:
        print("No request here can wait. --default-within SECONDS shows what some slack would save.")


def _write_report(path: Path, trace: Trace, study: "Study", comparisons: list["Comparison"]) -> None:
    from ..offline.report import Source, build_report

    name = (
        Path(trace.paths[0]).absolute().name if len(trace.paths) == 1 and trace.paths != ["-"] else trace.name
    )
    notes = cautions(trace, comparisons[0].capacity.in_bytes, with_rejected=False)
    source = Source(
        name, trace.findings.description, trace.rejected, notes, trace.options.rules.default_within
    )
    page = build_report(source, study, comparisons)
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise DuecacheError(f"cannot write {path}: {error.strerror}") from None
    print(f"duecache: wrote {path}", file=sys.stderr)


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


def _check_writable(path: Path) -> None:
    """Fail now, not after the replays, and leave an earlier report as it is until there is a new one."""
    existed = os.path.lexists(path)
    try:
        if not path.is_fifo():  # Its reader would take the close for the end of the report.
            path.open("ab").close()
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    if not existed:
        path.unlink()


def _print_table(comparison: "Comparison") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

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
    console = Console(highlight=False, markup=False)
    console.print(title, table, sep="\n")
    print(*filter(None, [comparison.savings(), comparison.hit_ratios(), *comparison.remarks()]), "", sep="\n")
