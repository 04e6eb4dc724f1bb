"""A text's first lines, held until they show its format."""

import re

from ...model import UsageError
from ...wire.jsontext import load_record
from ..dialects.wrappers import sure_wrapper
from ..options import ReadOptions
from ..spelling.columns import Columns
from .encoding import guess_text
from .entries import OBJECT, Entries, is_chatter
from .layout import has_header, is_sure_header

HEAD_LINES = 40
MAX_START_UP_LINES = 2000
_MAX_START_UP_BYTES = 1 << 20
_JSON_LIKE = re.compile(rb"""\s*(?:\{\s*(?:["']|\w+\s*:.*\}\s*$|$)|\[\s*(?:["\[{]|[-0-9.]+\s*[,\]]|$))""")
_NOT_A_TRACE = {
    re.compile(rb"(?s:.{0,257})\0ustar"): "a tar archive; unpack it, or pipe its file in with tar -xO",
    re.compile(rb"(?i)\s*<(?:!doctype|html|\?xml)"): "an HTML or XML document",
    re.compile(rb"version https://git-lfs"): "a Git LFS pointer, and not the file that it stands for",
}

Line = tuple[int, bytes | None]  # with its number. One that was too long to keep is None.


class Head:
    def __init__(self, options: ReadOptions, columns: Columns, entries: Entries) -> None:
        self.lines: list[Line] = []
        self._options, self._columns, self._entries = options, columns, entries
        self._bytes = self._prose = 0  # The second counts the lines that read like messages.
        self._sign: tuple[str, list[str]] | None = None  # the format and wrappers that the last line shows

    def add(self, place: int, text: bytes | None) -> bool:
        """Whether the lines so far settle the format, so that a pipe need not wait for more."""
        lines, format_ = self.lines, self._options.format
        lines.append((place, text))
        if format_ == "keys":
            return True
        if text is not None:
            self._bytes += len(text)
            self._prose += b" " in text.strip() or is_chatter(text)
            sign = self._entries.find(text)
            if sign and (sign[1] or self._is_start_up(lines[:-1])):
                self._sign = sign
                return True
            if len(lines) == 1 and self._options.log_format is None and format_ != "access-log":
                if OBJECT.match(text) or format_ in ("jsonl", "json"):
                    return not is_chatter(text)
                if is_sure_header(guess_text(text), self._columns):
                    return True
        may_be_starting = 2 * self._prose > len(lines) and self._bytes < _MAX_START_UP_BYTES
        return len(lines) >= (MAX_START_UP_LINES if may_be_starting else HEAD_LINES)

    def _is_start_up(self, lines: list[Line]) -> bool:
        """Whether the lines before an entry are neither a table's nor keys."""
        if len(lines) > 3 and 2 * self._prose <= len(lines):
            return False
        texts = [(place, guess_text(text)) for place, text in lines[:3] if text and not OBJECT.match(text)]
        return not has_header(texts, self._columns)

    @property
    def is_starting(self) -> bool:
        """Whether the server has so far written only messages."""
        return all(is_chatter(text or b"") for _place, text in self.lines)

    @property
    def wrappers(self) -> list[str]:
        if self._sign or self._options.format == "keys":
            return self._sign[1] if self._sign else []
        return sure_wrapper(self.lines[0][1])

    def start_up(self, unwrapped: list[Line]) -> int:
        """How many lines stand before the first entry. Before our own records, they are bad records."""
        if self._sign is None or not unwrapped:
            return 0
        record = load_record(unwrapped[-1][1] or b"")
        if type(record) is dict and "key" in self._columns.plan(tuple(record)).columns:
            return 0
        return sum(place < self.lines[-1][0] for place, _text in unwrapped)

    def format_of(self, texts: list[bytes]) -> str:
        """`texts` are the lines, unwrapped. "auto" is left for a table or keys."""
        if self._options.log_format is not None:
            return "access-log"
        if self._options.format == "auto" and self._sign:
            return self._sign[0]
        if self._options.format != "auto" or not texts:
            return self._options.format
        for pattern, what in _NOT_A_TRACE.items():
            if pattern.match(texts[0]):
                raise UsageError(f"it is {what}")
        if any(map(OBJECT.match, texts)) or _JSON_LIKE.match(texts[0][:4096]):
            return "jsonl"
        is_log = self.wrappers and any(map(self._entries.find, texts))  # whose first entries came in pieces
        return "access-log" if is_log else "auto"
