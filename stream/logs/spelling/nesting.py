"""Columns that are nested, with names such as `request.headers.Range`, and columns that are joined."""

from typing import Any

from ...wire.jsontext import CONTAINERS
from .names import http_fields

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


def as_text(value: Any) -> str:
    if type(value) is str:
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value).lower() if type(value) is bool else str(value)


def joined(record: dict[str, Any], names: tuple[str, ...], is_time: bool) -> str:
    """A host, a path and a query make a URL. Other parts are kept apart, so that 1+23 is not 12+3."""
    joined = as_text(record[names[0]])
    for name in names[1:]:
        text = as_text(record[name])
        if any(field == "query" for field, _rank in http_fields(name)):
            joined += "" if text in ("", "-") else f"?{text.removeprefix('?')}"
        else:
            joined += text if text.startswith(("/", "?")) else f"{' ' if is_time else ':'}{text}"
    return joined
