"""The `duecache` command."""

import gc
import logging
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated, Any

import typer

from ..stream.model import COMPILED, DuecacheError, UsageError
from .flags import long_name

# Each is a function in the file of its name. Only the one that is run is imported, for a quick start.
_COMMANDS = ("demo", "compare", "replay", "offline", "serve", "steer", "purge", "worker")


def _app(commands: Iterable[str]) -> typer.Typer:
    app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
    app.callback(invoke_without_command=True)(_root)
    for name in commands:
        app.command()(getattr(import_module(f".{name}", __package__), name))
    return app


def __getattr__(name: str) -> typer.Typer:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _app(_COMMANDS)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"duecache {version('duecache')} ({'compiled' if COMPILED else 'uncompiled'})")
        raise typer.Exit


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

    first = sys.argv[1] if len(sys.argv) > 1 else None
    app = _app([first] if first in _COMMANDS else () if first == "--version" else _COMMANDS)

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
