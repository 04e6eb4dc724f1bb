"""A function's arguments as a key, the same however they were spelled: `f(1)`, `f(x=1)`, or by a default."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from inspect import Parameter, signature
from typing import Any

Key = tuple[Any, ...]


class Arguments:
    """A key has each parameter's value in order, and then the name and value of each further keyword."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            # A wrapper may supply some arguments itself, so what it wraps says nothing about its callers.
            self._signature = signature(function, follow_wrapped=False)
        except ValueError:  # Some built-in functions do not say.
            self._signature = signature(lambda *args, **kwargs: None)
        kinds = [parameter.kind for parameter in self._signature.parameters.values()]
        self.plain = len(kinds) if all(kind <= Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) else -1
        """So many positional arguments, with no keywords, are their own key."""
        self._layout = lru_cache(64)(self._lay_out)

    def key(self, args: Key, kwargs: dict[str, Any]) -> Key:
        """Raises TypeError if the function cannot be called so."""
        places, constants = self._layout(len(args), *kwargs)
        values = (*args, *kwargs.values(), *constants)
        return tuple([values[place] for place in places])

    def _lay_out(self, count: int, *names: str) -> tuple[list[int], list[Any]]:
        """For one shape of call: where each part of the key is, among the arguments and some constants."""
        given = self._signature.bind(*range(count), **{name: count + n for n, name in enumerate(names)})
        places: list[int] = []
        constants: list[Any] = []

        def add(constant: Any) -> None:
            places.append(count + len(names) + len(constants))
            constants.append(constant)

        for name, parameter in self._signature.parameters.items():
            if parameter.kind is Parameter.VAR_POSITIONAL:
                places += given.arguments.get(name, ())
            elif parameter.kind is Parameter.VAR_KEYWORD:
                for keyword, place in sorted(given.arguments.get(name, {}).items()):
                    add(_Keyword(keyword))
                    places.append(place)
            elif name in given.arguments:
                places.append(given.arguments[name])
            else:
                add(_hashable(parameter.default))
        return places, constants


@dataclass(frozen=True, slots=True)
class _Keyword:
    """No positional argument is equal to one."""

    name: str


def _hashable(default: Any) -> Any:
    try:
        hash(default)
    except TypeError:
        return Parameter.empty
    return default
