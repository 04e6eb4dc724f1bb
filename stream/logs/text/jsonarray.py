"""Cutting a JSON array, or a run of pretty-printed objects, into its elements, in bounded memory."""

import re

from ...model import MAX_NESTING, MAX_RECORD_BYTES
from ...wire.jsontext import TOO_DEEP
from ...wire.lines import MAX_SKIP_BYTES, TOO_LONG
from ...wire.records import CUT_OFF, Lost, Unreadable

_BETWEEN = re.compile(rb"[\s,]*+")
_FLAT_OBJECT = re.compile(rb'\{(?:[^"{}\[\]]++|"(?:[^"\\\n]++|\\.)*+")*+\}')
_STRING_BODY = re.compile(rb'(?:[^"\\\n]++|\\(?s:.))*+')
_NESTED_MARK = re.compile(rb'["{}]|\[++|\]++')
_SCALAR_MARK = re.compile(rb'["{,\]\n]')
_QUOTE, _COLON, _OPEN_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY, _BACKSLASH = b'":{[]\\'

Element = tuple[int, bytes | Unreadable]


class ArraySplitter:
    """Yields each element's text with the line on which it starts. It checks only strings and brackets."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._line = 1  # of the buffer's start
        self._in_array = False
        self._lost = False
        self._start_element()

    def _start_element(self) -> None:
        self._scanned = 0
        self._skipped = 0
        self._depth = 0
        self._in_string = False
        self._refused = False

    def feed(self, data: bytes) -> list[Element]:
        out: list[Element] = []
        buffer = self._buffer
        if not self._lost:
            buffer += data
        while buffer:
            if not self._scanned and not self._skipped:
                self._drop(len(buffer) if buffer.isspace() else 0)  # many times faster than the pattern
                self._drop(_BETWEEN.match(buffer).end())  # type: ignore[union-attr]
                if not buffer:
                    break
                if buffer[0] == _CLOSE_ARRAY or (buffer[0] == _OPEN_ARRAY and not self._in_array):
                    self._in_array = buffer[0] == _OPEN_ARRAY
                    self._drop(1)
                    continue
                if flat := _FLAT_OBJECT.match(buffer):
                    self._end_element(flat.end(), out)
                    continue
            if self._scan(out):
                self._end_element(self._scanned, out)
                continue
            if self._skipped + len(buffer) > MAX_RECORD_BYTES:
                self._refuse(TOO_LONG, out)
            if self._refused:
                self._skipped += self._scanned
                self._drop(self._scanned)
                self._scanned = 0
            if self._skipped > MAX_SKIP_BYTES:
                out.append((self._line, Lost("the record has no end in sight, so the rest is not read")))
                self._lost = True
                buffer.clear()
            break
        return out

    def close(self) -> list[Element]:
        if self._lost or not (self._buffer or self._skipped or self._in_array):
            return []
        if self._depth or self._in_string:
            return [(self._line, CUT_OFF)]
        if self._in_array:
            return [(self._line, Lost("the input is cut off before the array's closing bracket"))]
        return [] if self._refused else [(self._line, bytes(self._buffer))]

    def _scan(self, out: list[Element]) -> bool:
        """Go on through the element. True if it ends at `_scanned`."""
        buffer, at = self._buffer, self._scanned
        while True:
            if self._in_string:
                at = _STRING_BODY.match(buffer, at).end()  # type: ignore[union-attr]
                if at == len(buffer) or buffer[at] == _BACKSLASH:
                    self._scanned = at
                    return False
                at += 1  # A line end closes a broken string too, so that it costs one record.
                self._in_string = False
            mark = (_NESTED_MARK if self._depth else _SCALAR_MARK).search(buffer, at)
            if not at and not self._skipped and buffer[0] in b"{[":
                at = self._depth = 1
                continue
            if mark is None:
                self._scanned = len(buffer)
                return False
            first, at = buffer[mark.start()], mark.end()
            if first == _QUOTE:
                self._in_string = True
            elif not self._depth or (first == _OPEN_OBJECT and self._starts_next(mark.start())):
                self._scanned = mark.start()
                return True
            elif first in b"{[":
                self._depth += at - mark.start()
                if self._depth > MAX_NESTING:
                    self._refuse(TOO_DEEP, out)
            elif at - mark.start() < self._depth:
                self._depth -= at - mark.start()
            else:
                self._scanned = mark.start() + self._depth
                return True

    def _starts_next(self, at: int) -> bool:
        """Directly inside an object, a brace follows a colon. If not, that object was never closed."""
        buffer = self._buffer
        if self._depth != 1 or self._refused or buffer[0] != _OPEN_OBJECT:
            return False
        at -= 1
        while buffer[at] in b" \t\r\n":
            at -= 1
        return buffer[at] != _COLON

    def _end_element(self, end: int, out: list[Element]) -> None:
        if not self._refused:
            out.append((self._line, TOO_LONG if end > MAX_RECORD_BYTES else bytes(self._buffer[:end])))
        self._drop(end)
        self._start_element()

    def _refuse(self, why: Unreadable, out: list[Element]) -> None:
        if not self._refused:
            self._refused = True
            out.append((self._line, why))

    def _drop(self, count: int) -> None:
        self._line += self._buffer.count(b"\n", 0, count)
        del self._buffer[:count]
