"""The `duecache` command."""

import gc
import logging
import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer

from ..stream.model import DuecacheError, UsageError
from .compare import compare
from .demo import demo
from .flags import long_name
from .offline import offline
from .replay import replay
from .serve import serve
from .worker import worker

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
for _command in (demo, compare, replay, offline, serve, worker):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"duecache {version('duecache')}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    _: Annotated[bool, typer.Option("--version", help="Print the version.", callback=_print_version)] = False,
) -> None:
    """A cache for requests that can wait.

    Every flag can also be set by a variable: --default-within by DUECACHE_DEFAULT_WITHIN, and so on.
    """
    if context.invoked_subcommand is None:
        print(context.get_help())


def main() -> None:
    logger = logging.getLogger("duecache")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("duecache: %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)

    # Requests make many objects and no cycles: at the default threshold, a sixth of the time is collection.
    gc.freeze()
    gc.set_threshold(50_000)

    group: Any = typer.main.get_command(app)
    for command in group.commands.values():
        for option in command.params:
            if name := long_name(option):
                option.envvar, option.show_envvar = f"DUECACHE_{name.upper()}", False
    try:
        status = group.main(prog_name="duecache", standalone_mode=False)
    except typer.TyperException as error:
        status = _fail(error.format_message(), error.exit_code)
    except DuecacheError as error:
        status = _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        status = _fail(str(error), 1)
    sys.exit(1 if status == 130 else status)


def _fail(reason: str, status: int) -> int:
    print("duecache: error:", " ".join(reason.splitlines()), file=sys.stderr)
    return status
