"""The text formats: telling them apart by their first lines, and reading each."""

import re
from collections.abc import Callable
from typing import Any

from ...model import UsageError
from ...wire.jsontext import TOO_DEEP, load_flat, load_record, respell
from ...wire.lines import TOO_LONG, LineSplitter
from ...wire.records import CUT_OFF, Lost, Row, Unreadable
from ..dialects.accesslog import AccessLog, is_entry
from ..options import ReadOptions
from ..spelling.columns import Columns
from ..spelling.fields import Speller
from .encoding import Transcoder, guess_text
from .jsonarray import ArraySplitter, Element
from .layout import find_layout, is_sure_header
from .table import Table

HEAD_LINES = 40
MAX_LINE_SKIP = 4 << 30  # A line that goes on beyond this is taken to have no end.
_OPENING = rb"(?:\s++|(?://|```)[^\n]*+\n)*+"
_MAX_OPENING = 1 << 16
_ARRAY = re.compile(_OPENING + rb'(\[\s*+[{\]]|\{[ \t]*+\n\s*+")')
_MAYBE_ARRAY = re.compile(_OPENING + rb"(?:[\[{]\s*+|/|``?|(?://|```)[^\n]*+)?")
_ANY_START = re.compile(_OPENING + rb"()")
_OBJECT = re.compile(rb'\s*\{\s*["}]')
_JSON_LIKE = re.compile(rb"""\s*(?:\{\s*(?:["']|\w+\s*:.*\}\s*$|$)|\[\s*(?:["\[{]|[-0-9.]+\s*[,\]]|$))""")
_JSON_REMARKS = (b"#", b"//", b"```")
_NOT_A_TRACE = {
    re.compile(rb"(?s:.{0,257})\0ustar"): "a tar archive; unpack it, or pipe its file in with tar -xO",
    re.compile(rb"(?i)\s*<(?:!doctype|html|\?xml)"): "an HTML or XML document",
    re.compile(rb"version https://git-lfs"): "a Git LFS pointer, and not the file that it stands for",
}
# Fixed-width exports pad cells with NULs, and a file system pads a file after a crash.
_PADDING = re.compile(rb'(?<![^,;\t| "])\0++|(?<!\0)\0++(?![^,;\t| "])')

_Line = tuple[int, bytes | None]


class TextParser:
    """Bytes of text to rows. The first lines are held until they show the format.

    When `live`, the input has no end and must be in a format of lines. `header` is a table's header line,
    for a file that carries on from an earlier one and may not repeat it.
    """

    unit = "line"

    def __init__(
        self,
        options: ReadOptions,
        encoding: str,
        note: Callable[[str], None],
        *,
        live: bool = False,
        header: str | None = None,
    ) -> None:
        self.header = header
        self.line = 0  # lines so far
        self._options, self._note, self._live = options, note, live
        self._columns = Columns(options.columns, note)
        self._transcoder = Transcoder(encoding)
        self._may_guess = options.encoding is None and encoding == "utf-8"
        self._guessed = False
        self._opening: bytes | None = None if live or options.format not in ("auto", "json") else b""
        self._array: ArraySplitter | None = None
        self._lines = LineSplitter()
        self._head: list[_Line] = []
        self._format = ""
        self._table: Table | None = None
        self._log = AccessLog()
        self._speller: Speller | None = None
        self._lost = False

    @property
    def holding(self) -> bool:
        """Whether any of the input so far has yet to come out."""
        parts = self._transcoder, self._table, self._speller
        return bool(self._head or self._lines.unfinished) or any(part and part.holding for part in parts)

    def learned(self) -> dict[str, str]:
        """The options that the input so far has settled."""
        learned = self._speller.learned() if self._speller else {}
        if self._format:
            learned["format"] = "csv" if self._table else self._format
        return learned if self._may_guess else {**learned, "encoding": self._transcoder.encoding}

    def feed(self, data: bytes) -> list[Row]:
        return [] if self._lost else self._feed(self._transcoder.feed(data), final=False)

    def settle(self) -> list[Row]:
        """Decide what is undecided on the lines so far, as no more are coming for now."""
        rows = self._decide(ended=True) if self._head else []
        return rows + self._speller.settle() if self._speller else rows

    def close(self) -> list[Row]:
        if self._lost:
            return self.settle()
        rows = self._feed(self._transcoder.feed(b"", final=True), final=True)
        if self._array is not None:
            return rows + self._elements(self._array.close()) + self.settle()
        last = self._lines.close()
        if last.strip(b" \t\x1a"):  # DOS ended a text file with 0x1a.
            self.line += 1
            if self._format:
                rows += self._read([(self.line, last)], ended=False)
            else:
                self._head.append((self.line, last))
                rows += self._decide(ended=False)
        elif self._head:
            rows += self._decide(ended=True)
        if self._table is not None:
            ending: list[Row] = []
            self._table.close(ending)
            rows += self._spelled(ending)
        return rows + self.settle()

    def _feed(self, data: bytes, final: bool) -> list[Row]:
        if self._opening is not None:
            data = self._opening = self._opening + data
            if not final and len(data) < _MAX_OPENING and _MAYBE_ARRAY.fullmatch(data):
                return []
            self._opening = None
            if start := (_ANY_START if self._options.format == "json" else _ARRAY).match(data):
                self._array = ArraySplitter()
                self._speller = Speller(self._options, self._columns, self._note)
                data = b"\n" * data.count(b"\n", 0, start.start(1)) + data[start.start(1) :]
        if self._array is not None:
            return self._elements(self._array.feed(data))
        if data.endswith(b"\n") and data.isspace() and not self._in_record():  # Quickly, for bombs.
            self.line += data.count(b"\n")
            return []
        texts = self._lines.feed(data)
        if self._format == "jsonl" and not self._options.columns and (records := load_flat(texts)):
            self.line += len(records)
            return self._spelled(list(enumerate(records, self.line - len(records) + 1)))
        lines = list(enumerate(texts, self.line + 1))
        self.line += len(lines)
        rows: list[Row] = []
        taken = 0
        while not self._format and taken < len(lines):
            text = lines[taken][1]
            taken += 1
            if text is None and not self._head:
                rows.append((lines[taken - 1][0], TOO_LONG))
            elif text is None or text.strip():
                self._head.append(lines[taken - 1])
                if len(self._head) >= HEAD_LINES or (len(self._head) == 1 and self._is_telling(text)):
                    rows += self._decide(ended=True)
        rows += self._read(lines[taken:])
        if self._lines.unfinished > MAX_LINE_SKIP and not self._live:
            self._lost = True
            rows += [
                *self.settle(),
                (self.line, Lost("the line has no end in sight, so the rest is not read")),
            ]
        return rows

    def _in_record(self) -> bool:
        return bool(self._lines.unfinished or (self._table and self._table.in_quotes))

    # Which format?

    def _is_telling(self, first: bytes | None) -> bool:
        """Whether the first line settles the format, so that a pipe need not wait for more."""
        if self._options.format in ("jsonl", "json", "keys", "access-log"):
            return True
        if first is None:
            return False
        if _OBJECT.match(first) or is_entry(first):
            return True
        return is_sure_header(guess_text(first), self._columns)

    def _decide(self, ended: bool) -> list[Row]:
        head, self._head = self._head, []
        texts = [text for _place, text in head if text is not None]
        chosen: str = self._options.format
        if chosen == "auto":
            for pattern, what in _NOT_A_TRACE.items():
                if texts and pattern.match(texts[0]):
                    raise UsageError(f"it is {what}")
            if any(_OBJECT.match(text) for text in texts) or (texts and _JSON_LIKE.match(texts[0][:4096])):
                chosen = "jsonl"
                if self._live and _ARRAY.match(b"\n".join(texts[:2])):
                    self._note("JSON can be followed only with one object on each line, and in no array")
            elif 2 * sum(map(is_entry, texts)) >= len(texts) > 0 and not self._options.columns:
                chosen = "access-log"
        if chosen in ("auto", "csv", "tsv") and texts:
            lines = [(place, guess_text(_unpadded(text))) for place, text in head if text is not None]
            if layout := find_layout(lines, self._options.format, self._columns, self.header, self._note):
                self._table = Table(layout.separator, layout.header, layout.width, self._columns, self._live)
                head = [line for line in head if line[0] > layout.above or line[1] is None]
                chosen, self.header = "table", layout.header
        self._format = {"json": "jsonl", "auto": "keys", "csv": "keys", "tsv": "keys"}.get(chosen, chosen)
        if self._format in ("jsonl", "table"):
            separator = self._table.separator if self._table else ""
            self._speller = Speller(
                self._options, self._columns, self._note, separator=separator, live=self._live
            )
        elif self._options.columns and texts:
            raise UsageError(f"--columns does not apply to --format {self._format}")
        if self._table is not None:
            head = _with_blank_lines(head)
        if ended or not head or head[-1][0] != self.line:
            return self._read(head)
        return self._read(head[:-1]) + self._read(head[-1:], ended=False)

    # Reading it.

    def _read(self, lines: list[_Line], ended: bool = True) -> list[Row]:
        """`ended` is false for a last line that has no line end."""
        rows: list[Row] = []
        kind, table = self._format, self._table
        record: dict[str, Any] | Unreadable | None
        for place, line in lines:
            if line is None:
                record = TOO_LONG
            elif kind == "jsonl":
                record = self._json(line)
                if type(record) is not dict:
                    if not (line := line.removeprefix(b"\xef\xbb\xbf").strip()) or line.startswith(
                        _JSON_REMARKS
                    ):
                        continue
                    if not ended and record is not TOO_DEEP and not line.endswith((b"}", b"]")):
                        record = CUT_OFF
            elif kind == "access-log":
                if not line.strip() or line.startswith(b"#"):
                    continue
                record = self._log.read(line)
                if not ended and isinstance(record, Unreadable):
                    record = CUT_OFF
            elif (text := self._text(place, line)) is None:
                record = Unreadable("the line has bytes that are not text in the file's encoding")
            elif table is not None:
                table.feed(place, text, rows, ended)
                continue
            elif (key := text.strip().lstrip("\ufeff")) and not key.startswith(("```", "# ")):
                record = {"key": key}
            else:
                continue
            if table is not None:
                table.flush(rows)
            rows.append((place, record))
        if not ended and kind != "jsonl" and rows and type(rows[-1][1]) is dict:
            self._note(
                f"line {rows[-1][0]} has no line end; if the file was cut off, its last value is short"
            )
        return self._spelled(rows)

    def _spelled(self, rows: list[Row]) -> list[Row]:
        return self._speller.feed(rows) if self._speller else rows

    def _elements(self, elements: list[Element]) -> list[Row]:
        return self._spelled(
            [
                (place, self._json(text) if isinstance(text, bytes) else text)
                for place, text in elements
                if not (isinstance(text, bytes) and text.startswith(_JSON_REMARKS))
            ]
        )

    def _json(self, text: bytes) -> dict[str, Any] | Unreadable:
        record = load_record(text)
        if isinstance(record, Unreadable):
            if record.reason.startswith("not valid UTF-8"):
                return Unreadable(f"{record.reason}; name the file's encoding with --encoding")
        elif "key" not in record or self._options.columns:
            plan = self._columns.plan(tuple(record))
            respell(record, text, (source.column for source in plan if source.field in ("key", "series")))
        return record

    def _text(self, place: int, line: bytes) -> str | None:
        line = _unpadded(line)
        try:
            return line.decode()
        except UnicodeDecodeError:
            if not self._may_guess:
                return None
        if not self._guessed:
            self._guessed = True
            self._note(f"line {place} is not UTF-8 and is read as Windows-1252; --encoding names another")
        return guess_text(line)


def _unpadded(line: bytes) -> bytes:
    return _PADDING.sub(b"", line) if 0 in line else line


def _with_blank_lines(head: list[_Line]) -> list[_Line]:
    """The head keeps no blank lines, but inside quotes they are part of a cell."""
    lines: list[_Line] = []
    for place, text in head:
        if lines:
            lines += ((blank, b"") for blank in range(lines[-1][0] + 1, place)[:HEAD_LINES])
        lines.append((place, text))
    return lines
