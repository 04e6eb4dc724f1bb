"""From a decoded record to a request. Every way in ends here, so a field means the same on all of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from typing import Any, Literal

import orjson

from ..model import (
    MAX_KEY_BYTES,
    MAX_NUMBER,
    Request,
    RequestError,
    TooLargeError,
    UsageError,
    check_key,
    shown,
)

FIELDS = ("key", "time", "deadline", "within", "weight", "size", "penalty", "delay", "series", "index", "id")
CONTROL_OPS = ("release", "invalidate", "pin", "unpin", "cancel", "ping")
MAX_HOLD = 3600.0


@dataclass(frozen=True)
class Rules:
    """What to assume where a record is silent. `max_size` is the capacity, if that counts bytes."""

    default_within: float = 0.0
    weight_by: Literal["one", "size"] = "one"
    max_size: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.default_within <= MAX_NUMBER:
            raise UsageError(f"--default-within must be 0 or more seconds, not {shown(self.default_within)}")
        if self.weight_by not in ("one", "size"):
            raise UsageError(f"--weight-by must be one or size, not {shown(self.weight_by)}")


@dataclass
class Unreadable:
    """Stands in a stream of records for one that could not be decoded."""

    reason: str


@dataclass
class Lost(Unreadable):
    """The input ends here, too early: it is cut off, or too damaged to find another record in."""


CUT_OFF = Lost("the input is cut off in the middle of a record")

# A record from a file, with its line or its number. None stands for a sound record that asks for no object.
Row = tuple[int, dict[str, Any] | Unreadable | None]


def to_request(
    record: Mapping[str, Any],
    rules: Rules,
    position: int,
    now: float | None = None,
    blank: Request | None = None,
) -> Request:
    """The request that `record` states. Raises RequestError. A null field is an absent one.

    In a file (`now` is None), `position` supplies an absent time, in milliseconds, and an absent id.
    Live, an absent or future time is `now`, and an absent id stays absent. `blank` is filled in, if given.
    """
    get = record.get
    key, time, id_, series = get("key"), get("time"), get("id"), get("series")
    if type(key) is not str:
        key = key_of(record)
    if id_ is None:
        if now is None:
            id_ = position
    elif not (type(id_) is int and 0 <= id_ < 1 << 64):
        id_ = id_of(record)
    if time is None:
        time = position / 1000 if now is None else now
    elif now is not None and type(time) in (float, int) and now < time <= MAX_NUMBER:
        time = now
    if series is not None and not (type(series) is str and series.isascii()):
        series = _text("series", series)
    within, delay, index = get("within"), get("delay"), get("index")
    if within is None and delay is None and rules.default_within:
        within = rules.default_within
    if type(index) is float and index.is_integer():
        index = int(index)
    weight, size = get("weight"), get("size")
    request = (blank or Request.__new__(Request))._fill(
        key,
        time,
        get("deadline"),
        within,
        1.0 if weight is None else weight,
        1 if size is None else size,
        get("penalty"),
        delay,
        series,
        index,
        id_,
    )
    if size is not None:
        if weight is None and rules.weight_by == "size":
            request.weight = request.size
        if rules.max_size is not None and request.size > rules.max_size:
            raise TooLargeError(
                f"key {shown(key)} has {request.size} bytes, "
                f"more than the cache's capacity of {rules.max_size}"
            )
    return request


def key_of(record: Mapping[str, Any]) -> str:
    """The record's key, as text. Raises RequestError."""
    key = record.get("key")
    if key is None:
        raise RequestError("the record has no key")
    return check_key(_text("key", key))


def prefix_of(record: Mapping[str, Any]) -> str | None:
    """The start of the keys that a message is about, if it names no single key. Raises RequestError."""
    if (prefix := record.get("prefix")) is None:
        return None
    if record.get("key") is not None:
        raise RequestError("give a key or a prefix, not both")
    if not (text := _text("prefix", prefix)):
        raise RequestError("prefix is empty")
    if len(text.encode()) > MAX_KEY_BYTES:
        raise RequestError(f"prefix is longer than the limit of {MAX_KEY_BYTES} bytes")
    return text


def hold_of(record: Mapping[str, Any], default: float) -> float:
    """For how long a live request's object is to be kept once it is served. Raises RequestError."""
    if (hold := record.get("hold")) is None:
        return default
    if type(hold) not in (int, float) or not 0 <= hold <= MAX_HOLD:
        raise RequestError(f"hold must be from 0 to {MAX_HOLD:g} seconds, not {shown(hold)}")
    return float(hold)


def id_of(record: Mapping[str, Any]) -> Any:
    """The record's id, or None. It is hashable, and both JSON and msgpack can echo it, or this raises."""
    id_ = record.get("id")
    if id_ is None or (type(id_) is int and 0 <= id_ < 1 << 64):
        return id_
    try:
        length = len(orjson.dumps(id_))
    except orjson.JSONEncodeError:
        raise RequestError(f"id must be text or a number that fits 64 bits, not {shown(id_)}") from None
    if length > MAX_KEY_BYTES + len('""'):
        raise RequestError(f"id is longer than the limit of {MAX_KEY_BYTES} bytes")
    return id_ if type(id_) is str else _frozen(id_)


def id_if_sound(record: Mapping[str, Any] | Unreadable) -> Any:
    """The id to answer a bad record with: None unless it has one that can be echoed."""
    try:
        return None if isinstance(record, Unreadable) else id_of(record)
    except RequestError:
        return None


class _FrozenMap(dict[str, Any]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _frozen(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, dict):
        return _FrozenMap({name: _frozen(item) for name, item in value.items()})
    if isinstance(value, float) and not isfinite(value):
        raise RequestError(f"id must be finite, not {value}")
    return value


def _text(name: str, value: object) -> str:
    if type(value) is int and value.bit_length() <= MAX_KEY_BYTES:
        return str(value)
    if type(value) is float and isfinite(value):
        return repr(value)
    try:
        if isinstance(value, bytes):  # Many msgpack libraries write any byte string as binary.
            return value.decode()
        if isinstance(value, str):
            value.encode()
            return value
    except UnicodeError:
        raise RequestError(f"{name} is not valid UTF-8: {shown(value)}") from None
    raise RequestError(f"{name} must be text, not {shown(value)}")
