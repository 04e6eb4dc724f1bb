"""Nested records as flat ones, whose columns have names such as `request.headers.Range`."""

from typing import Any

from ...wire.jsontext import CONTAINERS

_WHOLE = ("id", "delay")  # fields whose values may be lists or objects


def flattened(record: dict[str, Any]) -> dict[str, Any]:
    """A list of one text, as Go's servers log a header, is that text."""
    if CONTAINERS.isdisjoint(map(type, record.values())):
        return record
    flat = {name: record[name] for name in _WHOLE if name in record}
    _add({name: value for name, value in record.items() if name not in flat} if flat else record, "", flat)
    return flat


def _add(record: dict[str, Any], prefix: str, flat: dict[str, Any]) -> None:
    for name, value in record.items():
        if type(value) is dict and len(prefix) + len(str(name)) < 200:
            _add(value, f"{prefix}{name}.", flat)
        elif type(value) is list and len(value) == 1 and type(value[0]) is str and prefix:
            flat[f"{prefix}{name}"] = value[0]
        else:
            flat[f"{prefix}{name}"] = value
