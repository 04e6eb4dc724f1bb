"""One JSON text to one record."""

import json
from collections.abc import Iterable
from itertools import repeat
from typing import Any

import orjson

from ..model import MAX_NESTING, shown
from .records import Unreadable

TOO_DEEP = Unreadable(f"the record is nested deeper than the limit of {MAX_NESTING}")
CONTAINERS = frozenset((list, dict))
_BOM = b"\xef\xbb\xbf"
_UNROUNDED = (str, type(None))
_SPELLING = json.JSONDecoder(parse_float=str, parse_int=str)


def load_record(text: bytes) -> dict[str, Any] | Unreadable:
    """Decode a JSON object. A number in `key` or `series` keeps its spelling: 1.10 is not 1.1."""
    try:
        record = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        return _explain(text, error)
    if type(record) is not dict:
        return TOO_DEEP if too_deep(record) else Unreadable(f"expected a JSON object, not {shown(record)}")
    if text.count(b"{") + text.count(b"[") > MAX_NESTING and too_deep(record):
        return TOO_DEEP
    get = record.get
    if type(get("key")) not in _UNROUNDED or type(get("series")) not in _UNROUNDED:
        respell(record, text, ("key", "series"))
    if type(id_ := get("id")) is float and abs(id_) >= 2**63 and _spelled(text)["id"].lstrip("-").isdigit():
        return Unreadable("id must be text or a number that fits 64 bits")
    return record


def load_flat(lines: list[Any]) -> list[dict[str, Any]] | None:
    """What `load_record` gives for each line, if all are flat objects with text for keys; else None."""
    try:
        text = b"".join(lines)
        if b"[" in text or text.count(b"{") > len(lines):
            return None
        records = list(map(orjson.loads, lines))
    except (orjson.JSONDecodeError, TypeError):  # A line that was too long to keep is None.
        return None
    if not set(map(type, records)) <= {dict}:
        return None
    for name, types in (("key", {str}), ("series", {*_UNROUNDED}), ("id", {*_UNROUNDED, int})):
        if not set(map(type, map(dict.get, records, repeat(name)))) <= types:
            return None
    return records


def respell(record: dict[str, Any], text: bytes, names: Iterable[str]) -> None:
    """Put back, as text, those of the named numbers whose spelling in `text` decoding may have lost."""
    for name in names:
        value = record.get(name)
        if type(value) is float or (type(value) is int and value == 0 and b"-0" in text):
            record[name] = _spelled(text)[name]


def _spelled(text: bytes) -> Any:
    return _SPELLING.decode(text.decode().lstrip("\ufeff"))


def too_deep(value: object) -> bool:
    level = [value] if type(value) in CONTAINERS else []
    for _ in range(MAX_NESTING):
        if not level:
            return False
        inside: Any = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for items in inside for item in items if type(item) in CONTAINERS]
    return bool(level)


def _explain(text: bytes, error: orjson.JSONDecodeError) -> dict[str, Any] | Unreadable:
    if text.startswith(_BOM) and not text.startswith(_BOM, 3):  # also where files were joined end to end
        return load_record(text[3:])
    if "depth" in error.msg or "recursion" in error.msg:
        return TOO_DEEP
    try:
        text.decode()
    except UnicodeDecodeError as bad:
        return Unreadable(f"not valid UTF-8: byte 0x{text[bad.start]:02x} at column {bad.start + 1}")
    if text.lstrip().startswith(b"[" * (MAX_NESTING + 1)):
        return TOO_DEEP
    return Unreadable(f"not valid JSON: {error.msg} at column {error.pos + 1}")
