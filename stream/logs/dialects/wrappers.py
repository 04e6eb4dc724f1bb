"""What syslog and container runtimes put around a server's lines."""

import re
from collections.abc import Callable

import orjson

from ...model import MAX_RECORD_BYTES

_ISO = rb"[0-9]{4}-[0-9]{2}-[0-9]{2}T[-+0-9:.Z]{8,30}+"
_BSD = rb"[A-Z][a-z]{2} [ 0-9]?[0-9] [0-9:.]{8,15}+"
_CRI = re.compile(_ISO + rb" std(?:out|err) ([FP])(?: |$)")
_SYSLOG = re.compile(
    rb"(?:<[0-9]{1,3}>)?+(?:"
    rb"1 \S++ \S++ \S++ \S++ \S++ (?:-|(?:\[(?:[^\]\\]++|\\.)*+\])++) (?:\xef\xbb\xbf)?+|"  # RFC 5424
    rb"(?:" + _BSD + b"|" + _ISO + rb") (?:\S++(?<!:) )?+[^\s:]++: ?+)"  # RFC 3164, and rsyslog's files
)
_COMPOSE = re.compile(rb"[-\w.]++ ++\| ")
_STAMP = re.compile(rb"(?:\[pod/[^\]]++\] )(?:" + _ISO + rb" )?+|" + _ISO + b" ")
_CARRIERS = ("log", "MESSAGE", "textPayload", "message")

_Opened = tuple[bytes, bool] | None  # what is inside, and whether that ends a line


def _json(line: bytes) -> _Opened:
    try:
        record = orjson.loads(line) if line.startswith(b"{") else None
    except orjson.JSONDecodeError:
        return None
    if record is None or "key" in record:
        return None
    for name in _CARRIERS:
        if type(text := record.get(name)) is str:
            is_piece = (
                name == "log" and len(text) >= 4096 and not text.endswith("\n")
            )  # Docker cuts at 16 kB.
            return text.rstrip("\r\n").encode(), not is_piece
    return None


def _cri(line: bytes) -> _Opened:
    match = _CRI.match(line)
    return (line[match.end() :], match[1] == b"F") if match else None


def _prefix(pattern: re.Pattern[bytes]) -> Callable[[bytes], _Opened]:
    def strip(line: bytes) -> _Opened:
        match = pattern.match(line)
        return (line[match.end() :].replace(b"#011", b"\t"), True) if match else None  # rsyslog's tab

    return strip


WRAPPERS: dict[str, Callable[[bytes], _Opened]] = {
    "a container's or collector's JSON": _json,
    "a CRI log": _cri,
    "syslog": _prefix(_SYSLOG),
    "Compose's output": _prefix(_COMPOSE),
    "docker's or kubectl's output": _prefix(_STAMP),
}

_SURE = {
    "a container's or collector's JSON": re.compile(rb'\s*+\{\s*+"(?:log|__CURSOR|MESSAGE)"\s*+:\s*+"'),
    "a CRI log": _CRI,
    "syslog": re.compile(rb"<[0-9]{1,3}>|" + _BSD + rb" \S++ [^\s:]++: "),
}


def sure_wrapper(line: bytes | None) -> list[str]:
    """The wrapper, if any, that a line has whatever is inside. Others count only around an entry."""
    return [name for name, mark in _SURE.items() if line and mark.match(line) and WRAPPERS[name](line)]


class Unwrapper:
    """Takes the wrapper off each line that has it, and joins the pieces of a long line."""

    def __init__(self, name: str) -> None:
        self.name, self._open = name, WRAPPERS[name]
        self._pieces = bytearray()

    @property
    def holding(self) -> bool:
        return bool(self._pieces)

    def feed(self, line: bytes) -> bytes | None:
        """Empty while the line goes on, and None if it is too long."""
        inside, ends = self._open(line) or (line, True)
        if ends and not self._pieces:
            return inside
        self._pieces += inside[: MAX_RECORD_BYTES + 1 - len(self._pieces)]
        if not ends:
            return b""
        whole, self._pieces = bytes(self._pieces), bytearray()
        return whole if len(whole) <= MAX_RECORD_BYTES else None
