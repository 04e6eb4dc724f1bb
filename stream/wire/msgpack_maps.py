"""A stream of msgpack maps to records.

The library's Unpacker is fast, but it waits in silence behind a header that claims 2 GiB, and after any
error it yields phantom values. So it only gets to read small, whole, valid records, and is thrown away at
the first thing that is not one. That one record is then measured by `_walk`, which reads nothing but
headers: it finds where the record ends, and knows that a limit is broken as soon as a header says so.
"""

from gc import is_tracked
from typing import Any

import msgpack

from ..model import MAX_NESTING, MAX_RECORD_BYTES, shown
from .jsontext import CONTAINERS, TOO_DEEP, too_deep
from .lines import MAX_SKIP_BYTES, TOO_LONG
from .records import CUT_OFF, Unreadable

_WINDOW = 1 << 16
_QUICK_ITEMS = 256  # The library allocates a list as soon as it sees the header.


def _header_table() -> list[tuple[int, int, int, int] | None]:
    """For each first byte: the length field's width, a fixed length, extra bytes, and values per unit.

    Zero values per unit means that the length counts bytes.
    """
    table: list[tuple[int, int, int, int] | None] = [(0, 0, 0, 0)] * 256
    for length in range(16):
        table[0x80 + length], table[0x90 + length] = (0, length, 0, 2), (0, length, 0, 1)
    for length in range(32):
        table[0xA0 + length] = (0, length, 0, 0)
    for step, width in enumerate((1, 2, 4)):
        table[0xC4 + step] = table[0xD9 + step] = (width, 0, 0, 0)  # bin, str
        table[0xC7 + step] = (width, 0, 1, 0)  # ext
    for step, length in enumerate((4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 2, 3, 5, 9, 17)):  # floats, ints, fixext
        table[0xCA + step] = (0, length, 0, 0)
    table[0xDC:0xE0] = (2, 0, 0, 1), (4, 0, 0, 1), (2, 0, 0, 2), (4, 0, 0, 2)
    table[0xC1] = None
    return table


_HEADERS = _header_table()


class PackedDecoder:
    """Once `broken`, the next record's start is unknown and all further input is ignored."""

    def __init__(self) -> None:
        self.broken = False
        self._buffer = bytearray()  # from the start of the current record, less what was skipped
        self._in_text = False  # within a run of bare integers, which is how text decodes
        self._start_record()

    def _start_record(self) -> None:
        self._walked = 0  # where the next header is, which may be beyond the buffer
        self._skipped = 0
        self._owed = 1  # values still to come
        self._open: list[int] = []  # for each open container, the value of _owed that closes it
        self._refused = False

    def feed(self, data: bytes) -> list[dict[str, Any] | Unreadable]:
        out: list[dict[str, Any] | Unreadable] = []
        for start in range(0, len(data), _WINDOW):
            if self.broken:
                break
            self._buffer += data[start : start + _WINDOW]
            while self._buffer and not self.broken:
                if not self._walked and not self._skipped:
                    self._read_quickly(out)
                if not self._walk(out):
                    break
                if not self._refused:
                    self._take(_unpack(self._buffer[: self._walked]), self._walked, out)
                del self._buffer[: self._walked]
                self._start_record()
        return out

    def close(self) -> list[dict[str, Any] | Unreadable]:
        cut_off = bool(self._buffer) and not self._refused and not self.broken
        self._buffer.clear()
        return [CUT_OFF] if cut_off else []

    @property
    def unfinished(self) -> bool:
        """Whether a record has begun and not ended."""
        return bool(self._buffer or self._skipped)

    def _read_quickly(self, out: list[dict[str, Any] | Unreadable]) -> None:
        unpacker = msgpack.Unpacker(
            max_buffer_size=_WINDOW, max_array_len=_QUICK_ITEMS, max_map_len=_QUICK_ITEMS
        )
        unpacker.feed(self._buffer[:_WINDOW])
        end, tell, flat = 0, unpacker.tell, CONTAINERS.isdisjoint
        try:
            for value in unpacker:
                # The collector tracks every dict that holds a list or a dict, and that is quicker to ask.
                if (
                    type(value) is dict
                    and "key" in value
                    and (not is_tracked(value) or flat(map(type, value.values())))
                ):
                    out.append(value)
                    self._in_text = False
                else:
                    self._take(TOO_DEEP if too_deep(value) else value, tell() - end, out)
                end = tell()
        except (ValueError, TypeError, msgpack.UnpackException):
            pass  # The record that begins at `end` gets a closer look.
        del self._buffer[:end]

    def _take(self, value: Any, length: int, out: list[dict[str, Any] | Unreadable]) -> None:
        was_in_text, self._in_text = self._in_text, length == 1 and type(value) is int
        if type(value) is dict:
            out.append({_name(name): item for name, item in value.items()})
        elif type(value) is Unreadable:
            out.append(value)
        elif not (was_in_text and self._in_text):
            out.append(Unreadable(f"expected a msgpack map, not {shown(value)}"))

    def _walk(self, out: list[dict[str, Any] | Unreadable]) -> bool:
        """Go on through the current record's headers. True once all of it is in the buffer."""
        buffer, at, owed, open_ = self._buffer, self._walked, self._owed, self._open
        have = len(buffer)
        while owed and at < have:
            header = _HEADERS[buffer[at]]
            if header is None:
                return self._break(Unreadable("not valid msgpack: byte 0xc1 begins no value"), out)
            width, length, extra, values = header
            if width:
                if at + width >= have:
                    break
                length = int.from_bytes(buffer[at + 1 : at + 1 + width])
            at += 1 + width
            owed -= 1
            if not values:
                at += length + extra
            else:
                if not self._refused:
                    open_.append(owed)
                    if len(open_) > MAX_NESTING:
                        self._refuse(TOO_DEEP, out)
                owed += length * values
            while open_ and open_[-1] == owed:
                open_.pop()
            least = self._skipped + at + owed
            if least > MAX_RECORD_BYTES:
                if least > MAX_SKIP_BYTES:
                    return self._break(TOO_LONG, out)
                self._refuse(TOO_LONG, out)
        self._walked, self._owed = at, owed
        if not owed and at <= have:
            return True
        if self._refused:
            passed = min(at, have)
            del buffer[:passed]
            self._walked -= passed
            self._skipped += passed
        return False

    def _refuse(self, why: Unreadable, out: list[dict[str, Any] | Unreadable]) -> None:
        if not self._refused:
            self._refused, self._in_text = True, False
            self._open.clear()
            out.append(why)

    def _break(self, why: Unreadable, out: list[dict[str, Any] | Unreadable]) -> bool:
        self._refuse(why, out)
        self.broken = True
        self._buffer.clear()
        return False


def _name(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode(errors="replace")


def _unpack(data: bytearray) -> Any:
    """Decode one whole value. Bad text is kept, so that it only matters in a field that is used."""
    try:
        return msgpack.unpackb(
            data,
            unicode_errors="surrogateescape",
            strict_map_key=False,
            object_pairs_hook=lambda pairs: {
                name: item for name, item in pairs if type(name) in (str, bytes)
            },
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        return Unreadable(f"not valid msgpack: {error}")
