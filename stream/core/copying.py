"""Copying and pickling a controller.

Its parts are linked in long chains, which `copy` and `pickle` would follow by recursion until the stack ran
out. So each part is copied empty, and the fields of all of them travel in one flat list.
"""

from collections import deque
from functools import cache
from types import GetSetDescriptorType, MemberDescriptorType
from typing import Any

from .links import Part

Contents = list[tuple[object, dict[str, Any]]]


def contents(*roots: Part) -> Contents:
    """Every part that can be reached from these, with its fields."""
    found: Contents = []
    seen: set[int] = set()
    stack: list[Any] = list(roots)
    while stack:
        item = stack.pop()
        if not isinstance(item, Part | list | tuple | set | dict | deque) or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, Part):
            kind: type = type(item)
            fields = {name: getattr(item, name) for name in _names(kind) if hasattr(item, name)}
            fields.update(getattr(item, "__dict__", ()))
            found.append((item, fields))
            stack += fields.values()
        else:
            stack += [*item, *item.values()] if isinstance(item, dict) else item
    return found


def fill(parts: Contents) -> None:
    for part, fields in parts:
        for name, value in fields.items():
            setattr(part, name, value)


@cache
def _names(kind: type) -> list[str]:
    """The slots of a Python class, or the fields of a compiled one."""
    return [
        name
        for base in kind.__mro__
        for name, value in vars(base).items()
        if isinstance(value, MemberDescriptorType | GetSetDescriptorType) and not name.startswith("__")
    ]
