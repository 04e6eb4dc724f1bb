"""What a connection carries: JSON Lines or msgpack maps, told apart by the first record."""

import re
from typing import Any

import msgspec
import orjson

from .jsontext import load_record
from .lines import TOO_LONG, LineSplitter
from .msgpack_maps import PackedDecoder
from .records import Unreadable

__all__ = ["Decoder", "Unreadable"]

_HTTP_REQUEST = re.compile(rb"[A-Z]+ \S+ HTTP/\d\.\d\r?|Host: \S+\r?")


class Decoder:
    """Decodes one connection, in bounded memory and linear time, and encodes its answers.

    Each bad record comes out as one `Unreadable`, in its place. Once `broken` is set, the start of the
    next record cannot be found: send the answers so far and close the connection.
    """

    def __init__(self) -> None:
        self.broken = False
        self._lines: LineSplitter | None = None
        self._packed: PackedDecoder | None = None

    def feed(self, data: bytes) -> list[dict[str, Any] | Unreadable]:
        """The records that `data` completes."""
        if self.broken or not data:
            return []
        if self._lines is None and self._packed is None:
            if data[0] < 0x80 or data[0] == 0xEF:  # ASCII, or the start of a byte-order mark
                self._lines = LineSplitter()
            else:
                self._packed = PackedDecoder()
        if self._packed is not None:
            records = self._packed.feed(data)
            self.broken = self._packed.broken
            return records
        return self._load(self._lines.feed(data)) if self._lines else []

    def close(self) -> list[dict[str, Any] | Unreadable]:
        """What is left at the end of the input: a last line without a newline, or a cut-off record."""
        if self._packed is not None:
            return self._packed.close()
        return self._load([self._lines.close()]) if self._lines and not self.broken else []

    def encode(self, message: dict[str, Any]) -> bytes:
        """One message in the connection's encoding, which is JSON Lines until a record says otherwise."""
        if self._packed is None:
            return orjson.dumps(message, option=orjson.OPT_APPEND_NEWLINE)
        return _pack(message)

    def _load(self, lines: list[bytes | None]) -> list[dict[str, Any] | Unreadable]:
        out: list[dict[str, Any] | Unreadable] = []
        for line in lines:
            if line is None:
                out.append(TOO_LONG)
            elif type(record := load_record(line)) is dict:
                out.append(record)
            elif _HTTP_REQUEST.fullmatch(line):
                # Any web page can make a browser POST to a local port. Its body must not be obeyed.
                out.append(Unreadable("this port takes JSON Lines or msgpack, not HTTP"))
                self.broken = True
                break
            elif line.removeprefix(b"\xef\xbb\xbf").strip():
                out.append(record)
        return out


_pack = msgspec.msgpack.Encoder(enc_hook=str.__str__).encode  # An adapter may give a subclass of str.
