"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from ..stream.policies import POLICIES, ROUNDINGS

Files = Annotated[
    list[str],
    typer.Argument(metavar="FILE...", help="Logs, or folders of them, merged by time; - is standard input."),
]
CapacityOption = Annotated[
    str,
    typer.Option("--capacity", metavar="C", help="Objects (500) or, with a unit, bytes (500MB, 2GiB)."),
]
PolicyOption = Annotated[str, typer.Option("--policy", metavar="P", help=f"One of {', '.join(POLICIES)}.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="The seed of the randomized rounding.")]
Rounding = Annotated[
    str, typer.Option("--rounding", metavar="|".join(ROUNDINGS), help="How the paper's chain rounds.")
]
Commands = Annotated[
    Path | None,
    typer.Option(
        "--commands",
        metavar="OUT",
        help="Write the command log: JSON Lines, or msgpack if OUT ends in .msgpack; - is standard output.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]
MaxWindows = Annotated[
    int,
    typer.Option(
        "--max-windows", metavar="N", help="Open windows allowed before the earliest are closed early."
    ),
]
