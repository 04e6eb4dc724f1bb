"""nginx and Apache access logs, in the common and combined formats and those that add to them."""

import re
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from ...wire import cmcd
from ...wire.records import Unreadable

_ENTRY = re.compile(
    rb'\[([0-9][^\[\]"]{9,40})\][^"\[]{0,200}"((?:[^"\\]++|\\.)*+)" ([0-9]{3}) ([0-9]{1,19}|-)(?![^ \t])'
)
_REQUEST_LINE = re.compile(r"([A-Z]+) (.+?)(?: HTTP/[0-9.]+)?")
_ESCAPE = re.compile(rb'\\x([0-9A-Fa-f]{2})|\\(["\\])')
_STAMP = re.compile(rb"([0-9]{2})/([A-Za-z]{3})/([0-9]{4}):(.*)")
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_MAX_SIZES = 200_000


def is_entry(line: bytes) -> bool:
    return not line.startswith(b"{") and _ENTRY.search(line) is not None


def target_record(target: str) -> dict[str, Any]:
    """The key for a URL or a request line, which is the URL less its CMCD, and the slack that CMCD gives."""
    if " HTTP/" in target and (line := _REQUEST_LINE.fullmatch(target)):
        target = line[2]
    if "CMCD" not in target:
        return {"key": target}
    path, _, query = target.partition("?")
    rest, payload = cmcd.split_query(query)
    key = target if rest == query else f"{path}?{rest}" if rest else path
    return {"key": key, "within": cmcd.parse(payload).within}


class AccessLog:
    """Only a GET or HEAD that succeeded asks for an object; any other entry is read as None."""

    def __init__(self) -> None:
        self._sizes: dict[int, int] = {}  # of whole objects, by the hash of their keys

    def read(self, line: bytes) -> dict[str, Any] | Unreadable | None:
        entry = _ENTRY.search(line)
        if entry is None:
            return Unreadable('not an access log entry: expected [time] "request" status bytes')
        stamp, text, status, sent = entry.groups()
        time = _seconds(stamp)
        if time is None:
            return Unreadable(f"not a time: {stamp.decode(errors='replace')!r}")
        request = _REQUEST_LINE.fullmatch(_unescape(text))
        if request is None or request[1] not in ("GET", "HEAD") or (status[:1] != b"2" and status != b"304"):
            return None
        record = target_record(request[2])
        record["time"] = time
        size, name = 0 if sent == b"-" else int(sent), hash(record["key"])
        if request[1] == "GET" and status == b"200":
            if len(self._sizes) >= _MAX_SIZES:
                self._sizes.clear()
            self._sizes[name] = size
        else:  # The bytes sent were a part of the object, or none of it.
            size = self._sizes.get(name, size)
        record["size"] = size
        return record


def _unescape(text: bytes) -> str:
    if b"\\" in text:
        text = _ESCAPE.sub(lambda match: match[2] or bytes.fromhex(match[1].decode()), text)
    try:
        return text.decode()
    except UnicodeDecodeError:
        return re.sub(rb"[\x80-\xff]", lambda match: b"%%%02X" % match[0][0], text).decode()


@lru_cache(maxsize=256)
def _seconds(stamp: bytes) -> float | None:
    try:
        if match := _STAMP.fullmatch(stamp):
            month = _MONTHS.index(match[2].lower()) + 1
            stamp = b"%s-%02d-%sT%s" % (match[3], month, match[1], match[4].replace(b" ", b""))
        moment = datetime.fromisoformat(stamp.decode())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        return None
