"""The text formats: telling them apart by their first lines, and reading each."""

import re
from collections.abc import Callable
from typing import Any

from ...model import UsageError
from ...wire.jsontext import TOO_DEEP, load_flat, load_record, respell
from ...wire.lines import TOO_LONG, LineSplitter
from ...wire.records import CUT_OFF, Lost, Row, Unreadable
from ..dialects.wrappers import Unwrapper
from ..findings import Findings, LeftOut
from ..options import ReadOptions
from ..plain import load_plain
from ..spelling.columns import Columns
from ..spelling.fields import Speller
from .encoding import Transcoder, guess_text
from .entries import Entries, is_chatter, is_message
from .head import HEAD_LINES, Head, Line
from .jsonarray import ArraySplitter, Element
from .layout import find_layout
from .table import W3C_HEADER, Table

MAX_LINE_SKIP = 4 << 30  # A line that goes on beyond this is taken to have no end.
_OPENING = rb"(?:\s++|(?://|```)[^\n]*+\n)*+"
_MAX_OPENING = 1 << 16
_ARRAY = re.compile(_OPENING + rb'(\[\s*+[{\]]|\{[ \t]*+\n\s*+")')
_MAYBE_ARRAY = re.compile(_OPENING + rb"(?:[\[{]\s*+|/|``?|(?://|```)[^\n]*+)?")
_ANY_START = re.compile(_OPENING + rb"()")
_JSON_ENTRY, _LOG_ENTRY = re.compile(rb"^\s*+\{|\}\s*+$"), re.compile(rb" HTTP/[0-9]")
_JSON_REMARKS = (b"#", b"//", b"```")
# Fixed-width exports pad cells with NULs, and a file system pads a file after a crash.
_PADDING = re.compile(rb'(?<![^,;\t| "])\0++|(?<!\0)\0++(?![^,;\t| "])')

_SEPARATED = {",": "CSV", ";": "CSV with semicolons", "\t": "a table with tabs"}


class TextParser:
    """Bytes of text to rows. The first lines are held until they show the format.

    When `live`, the input has no end and must be in a format of lines. `header` is a table's header line,
    for a file that carries on from an earlier one and may not repeat it. With `plain`, runs of JSON Lines
    that need no reading may come out as plain.py's structs.
    """

    unit = "line"

    def __init__(
        self,
        options: ReadOptions,
        encoding: str,
        note: Callable[[str], None],
        findings: Findings,
        *,
        live: bool = False,
        plain: bool = False,
        header: str | None = None,
    ) -> None:
        self.header = header
        self.line = 0  # lines so far
        self._options, self._note, self._live = options, note, live
        self._findings, self._plain = findings, plain
        self._columns = Columns(options, note, live)
        self._entries = Entries(options, self._columns)
        self._transcoder = Transcoder(encoding)
        self._may_guess = options.encoding is None and encoding == "utf-8"
        self._guessed = False
        may_be_array = options.format in ("auto", "json") and options.log_format is None and not live
        self._opening: bytes | None = b"" if may_be_array else None
        self._array: ArraySplitter | None = None
        self._lines = LineSplitter()
        self._head = Head(options, self._columns, self._entries)
        self._wrappers: list[Unwrapper] = []
        self._format = ""
        self._table: Table | None = None
        self._speller: Speller | None = None
        self._lost = False

    @property
    def holding(self) -> bool:
        """Whether any of the input so far has yet to come out."""
        parts = self._transcoder, self._table, self._speller, *self._wrappers
        return bool(self._head.lines or self._lines.unfinished) or any(
            part and part.holding for part in parts
        )

    def learned(self) -> dict[str, str]:
        """The options that the input so far has settled."""
        learned = self._speller.learned() if self._speller else {}
        if self._format and not self._wrappers:
            learned["format"] = "csv" if self._table else self._format
        return learned if self._may_guess else {**learned, "encoding": self._transcoder.encoding}

    def feed(self, data: bytes) -> list[Row]:
        return [] if self._lost else self._feed(self._transcoder.feed(data), final=False)

    def settle(self) -> list[Row]:
        """Decide what is undecided on the lines so far, as no more are coming for now."""
        is_ready = self._head.lines and not (self._live and self._head.is_starting)
        rows = self._decide(ended=True) if is_ready else []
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
                rows += self._read(self._unwrapped([(self.line, last)]), ended=False)
            else:
                self._head.add(self.line, last)
                rows += self._decide(ended=False)
        elif self._head.lines:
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
                self._speller = self._new_speller("JSON")
                data = b"\n" * data.count(b"\n", 0, start.start(1)) + data[start.start(1) :]
        if self._array is not None:
            return self._elements(self._array.feed(data))
        if data.endswith(b"\n") and data.isspace() and not self._in_record():  # Quickly, for bombs.
            self.line += data.count(b"\n")
            return []
        texts = self._lines.feed(data)
        if self._format == "jsonl" and self._speller and self._speller.takes_plain and not self._wrappers:
            plain = load_plain(texts) if self._plain else None
            if records := plain or load_flat(texts):
                self.line += len(records)
                found: list[Any] = list(enumerate(records, self.line - len(records) + 1))
                return found if plain else self._spelled(found)
        lines = list(enumerate(texts, self.line + 1))
        self.line += len(lines)
        rows: list[Row] = []
        taken = 0
        while not self._format and taken < len(lines):
            text = lines[taken][1]
            taken += 1
            if text is None and not self._head.lines:
                rows.append((lines[taken - 1][0], TOO_LONG))
            elif (text is None or text.strip()) and self._head.add(*lines[taken - 1]):
                rows += self._decide(ended=True)
        rows += self._read(self._unwrapped(lines[taken:]))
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

    def _decide(self, ended: bool) -> list[Row]:
        self._wrappers = list(map(Unwrapper, self._head.wrappers))
        self._findings.wrappers.update(dict.fromkeys(self._head.wrappers))
        lines = [line for line in self._unwrapped(self._head.lines) if line[1] is None or line[1].strip()]
        skipped = self._head.start_up(lines)
        above, lines = lines[:skipped], self._choose(lines[skipped:])
        self._head.lines.clear()
        rows = [row for line in above for row in self._start_up_line(line)]
        if ended or not lines or lines[-1][0] != self.line:
            return rows + self._read(lines)
        return rows + self._read(lines[:-1]) + self._read(lines[-1:], ended=False)

    def _start_up_line(self, line: Line) -> list[Row]:
        """A line before the first entry is a bad record only if it looks like a damaged entry."""
        place, text = line
        mark = {"jsonl": _JSON_ENTRY, "access-log": _LOG_ENTRY}.get(self._format)
        if text is None or (mark and (text.startswith(b"#") or mark.search(text))):
            return self._read([line])
        self._findings.left_out[LeftOut.MESSAGE] += 1
        return [(place, None)]

    def _choose(self, lines: list[Line]) -> list[Line]:
        """Set the format, and give the lines that are records in it."""
        options, texts = self._options, [text for _place, text in lines if text is not None]
        chosen = self._head.format_of(texts)
        if chosen in ("auto", "csv", "tsv") and texts:
            top = [
                (place, guess_text(_unpadded(text))) for place, text in lines[:HEAD_LINES] if text is not None
            ]
            format_ = "csv" if self._wrappers else options.format  # Wrapped lines are not keys.
            if layout := find_layout(top, format_, self._columns, self.header, self._note):
                self._table = Table(layout.separator, layout.header, layout.width, self._columns, self._live)
                self._format, self.header = "table", layout.header
                is_w3c = (self.header or "").startswith(W3C_HEADER)
                kind = "a W3C log" if is_w3c else _SEPARATED.get(layout.separator, "a table")
                self._speller = self._new_speller(kind, layout.separator)
                return _with_blank_lines(
                    [line for line in lines if line[0] > layout.above or line[1] is None]
                )
        self._format = {"json": "jsonl", "auto": "keys", "csv": "keys", "tsv": "keys"}.get(chosen, chosen)
        if self._format != "keys":
            self._speller = self._new_speller("JSON Lines", "" if self._format == "jsonl" else ",")
            if self._live and _ARRAY.match(b"\n".join(texts[:2])):
                self._note("JSON can be followed only with one object on each line, and in no array")
        elif (options.columns or options.where) and texts:
            raise UsageError(f"--{'columns' if options.columns else 'where'} does not apply to --format keys")
        else:
            self._findings.kinds["one key a line, with no times, so 1 ms apart"] = None
        return lines

    def _new_speller(self, kind: str, separator: str = "") -> Speller:
        parts = self._options, self._columns, self._note, self._findings
        return Speller(*parts, kind, separator=separator, live=self._live)

    # Reading it.

    def _unwrapped(self, lines: list[Line]) -> list[Line]:
        for wrapper in self._wrappers:
            lines = [(place, text and wrapper.feed(text.lstrip(b"\0"))) for place, text in lines]
        return lines

    def _read(self, lines: list[Line], ended: bool = True) -> list[Row]:
        """`ended` is false for a last line that has no line end."""
        if self._format == "jsonl":
            return self._spelled(self._json_lines(lines, ended))
        if self._format == "access-log" and self._speller:
            rows = self._log_lines(lines, ended, self._speller)
        else:
            rows = self._text_lines(lines, ended)
        if not ended and rows and type(rows[-1][1]) is dict:
            self._note(
                f"line {rows[-1][0]} has no line end; if the file was cut off, its last value is short"
            )
        return self._spelled(rows) if self._table else rows

    def _json_lines(self, lines: list[Line], ended: bool) -> list[Row]:
        rows: list[Row] = []
        for place, line in lines:
            record: Any = TOO_LONG if line is None else self._json(line.lstrip(b"\0"))
            if type(record) is not dict and line is not None:
                line = line.removeprefix(b"\xef\xbb\xbf").strip(b" \t\0")
                if not line or line.startswith(_JSON_REMARKS):
                    continue
                if not line.startswith(b"{") and is_message(line):
                    record = None
                    self._findings.left_out[LeftOut.MESSAGE] += 1
                elif not ended and record is not TOO_DEEP and not line.endswith((b"}", b"]")):
                    record = CUT_OFF
            rows.append((place, record))
        return rows

    def _log_lines(self, lines: list[Line], ended: bool, speller: Speller) -> list[Row]:
        rows: list[Row] = []
        for place, line in lines:
            if line is None:
                speller.pass_on(place, TOO_LONG, rows)
            elif not (line := line.lstrip(b"\0")).strip() or line.startswith((b"#", b"```")):
                continue
            elif entries := self._entries.read(line):
                for record, plan in entries:
                    speller.take(place, record, plan, rows)
            elif is_chatter(line):
                self._findings.left_out[LeftOut.MESSAGE] += 1
                speller.pass_on(place, None, rows)
            else:
                speller.pass_on(place, self._entries.refusal if ended else CUT_OFF, rows)
        return rows

    def _text_lines(self, lines: list[Line], ended: bool) -> list[Row]:
        """A table's rows, or keys."""
        rows: list[Row] = []
        record: dict[str, Any] | Unreadable
        for place, line in lines:
            table = self._table
            if line is None:
                record = TOO_LONG
            elif (text := self._text(place, line)) is None:
                record = Unreadable("the line has bytes that are not text in the file's encoding")
            elif table is not None:
                if text.startswith(W3C_HEADER) and text != self.header:  # The server was set to log others.
                    table.flush(rows)
                    self._table = Table(table.separator, text, 0, self._columns, self._live)
                    self.header = text
                else:
                    table.feed(place, text, rows, ended)
                continue
            elif (key := text.strip().lstrip("\ufeff")) and not key.startswith(("```", "# ")):
                record = {"key": key}
            else:
                continue
            if table is not None:
                table.flush(rows)
            rows.append((place, record))
        return rows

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
        elif ("key" not in record or self._options.columns) and (
            float in map(type, record.values()) or b"-0" in text
        ):
            columns = self._columns.plan(tuple(record)).columns
            respell(record, text, (columns[field] for field in ("key", "series") if field in columns))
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


def _with_blank_lines(head: list[Line]) -> list[Line]:
    """The head keeps no blank lines, but inside quotes they are part of a cell."""
    lines: list[Line] = []
    for place, text in head:
        if lines:
            lines += ((blank, b"") for blank in range(lines[-1][0] + 1, place)[:HEAD_LINES])
        lines.append((place, text))
    return lines
