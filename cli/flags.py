"""How flags are grouped, and where else their values can come from."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from ..stream.model import UsageError, shown

Result = TypeVar("Result")


def flag_group(
    name: str, build: Callable[..., object]
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A decorator that gives a command the flags of `build`, whose result becomes its parameter `name`."""
    flags = inspect.signature(build, eval_str=True).parameters

    def decorate(command: Callable[..., Result]) -> Callable[..., Result]:
        own = inspect.signature(command, eval_str=True)
        parameters = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for declared in own.parameters.values()
            for parameter in (flags.values() if declared.name == name else [declared])
        ]

        @functools.wraps(command)
        def wrapper(**values: Any) -> Result:
            values[name] = build(**{flag: values.pop(flag) for flag in flags if flag in values})
            return command(**values)

        wrapper.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def without_flags(*names: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A decorator that takes some of a group's flags away again. They keep their defaults."""

    def decorate(command: Callable[..., Result]) -> Callable[..., Result]:
        own = inspect.signature(command)
        kept = [parameter for parameter in own.parameters.values() if parameter.name not in names]
        command.__signature__ = own.replace(parameters=kept)  # type: ignore[attr-defined]
        return command

    return decorate


def is_given(context: typer.Context, name: str) -> bool:
    """Whether the user has set this parameter, in whatever way."""
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def panel_flag(panel: str, name: str, metavar: str | None, help: str, **more: Any) -> Any:
    """An option that `--help` lists under the heading `panel`."""
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel=panel, **more)


def long_name(parameter: Any) -> str | None:
    """`default_within` for the option `--default-within`; None for an argument."""
    return next((flag[2:].replace("-", "_") for flag in parameter.opts if flag.startswith("--")), None)


def _load_config(context: typer.Context, path: Path | None) -> None:
    """Make the file's values the defaults, so that flags and variables overrule them."""
    if path is None:
        return
    import tomllib

    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    options: dict[str | None, Any] = {long_name(option): option for option in context.command.params}
    defaults = {}
    for name, value in table.items():
        option = options.get(name.replace("-", "_"))
        if option is None or name in ("config", "help"):
            raise UsageError(f"{path}: {shown(name)} is not a setting of `duecache {context.info_name}`")
        values = value if isinstance(value, list) and option.multiple else [value]
        if any(isinstance(one, list | dict) for one in values):
            raise UsageError(f"{path}: {name} takes a single value, not {shown(value)}")
        texts = [str(one) for one in values]  # so that they are checked exactly as flags are
        defaults[option.name] = texts if option.multiple else texts[0]
    context.default_map = defaults


Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE.toml",
        help="Settings, named as the flags are. Flags and DUECACHE_* variables overrule it.",
        callback=_load_config,
        is_eager=True,
    ),
]
