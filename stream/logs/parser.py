"""Any file's bytes to rows: the first few bytes choose among text, msgpack and oracleGeneral."""

import re
from collections.abc import Callable
from typing import Any

from ..model import UsageError
from ..wire.msgpack_maps import PackedDecoder
from ..wire.records import Lost, Row, Unreadable
from .compression import compression_of
from .findings import Findings
from .options import ReadOptions
from .oracle import OracleParser, looks_like_oracle
from .spelling.columns import Columns
from .spelling.fields import Speller
from .spelling.names import usual_field
from .text.encoding import byte_order_mark, unmarked_utf16
from .text.formats import TextParser

HEAD_BYTES = 192
_PLAIN_TEXT = re.compile(rb"[\t -~]{7,}\r?\n|[\t\r\n -~]{24}")
_PLAIN_MSGPACK = re.compile(
    rb"(?:[\x81-\x8f]|\xde\0.|\xdf\0\0\0.)(?:[\xa2-\xbf]|[\xc4\xd9].)[ -~]{2}", re.DOTALL
)
_LONG_MSGPACK = re.compile(rb"[\xc6\xc9\xdb\xdd\xdf](?s:.{0,3}\0|.{0,2}\xff\xff)")  # a 32-bit length
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19\x1c-\x1f]")
_HOLE = bytes(24)  # More than an oracleGeneral trace can begin with.
_OTHER_FILES = {
    b"PK\3\4": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"PAR1\x15": "a Parquet file, which cannot be followed",
    b"SQLite format 3": "an SQLite database; export it as CSV or JSON Lines",
    b"\x04\x22\x4d\x18": "compressed with lz4; pipe it in through lz4cat",
    b"%PDF-": "a PDF document",
}


class PackedParser:
    unit = "record"

    def __init__(
        self, options: ReadOptions, note: Callable[[str], None], findings: Findings, live: bool
    ) -> None:
        self.line = 0  # records so far
        self._decoder = PackedDecoder()
        columns = Columns(options, note, live)
        self._speller = Speller(options, columns, note, findings, "msgpack", unit="record", live=live)

    @property
    def holding(self) -> bool:
        return self._decoder.unfinished or self._decoder.broken or self._speller.holding

    def learned(self) -> dict[str, str]:
        return {"format": "msgpack", **self._speller.learned()}

    def feed(self, data: bytes) -> list[Row]:
        records = self._decoder.feed(data)
        if self._decoder.broken and records and isinstance(last := records[-1], Unreadable):
            records[-1] = Lost(f"{last.reason}, and the next record cannot be found")
        elif self._decoder.broken:
            records.append(Lost("the next record cannot be found"))
        return self._rows(records)

    def settle(self) -> list[Row]:
        return self._speller.settle()

    def close(self) -> list[Row]:
        return self._rows(self._decoder.close()) + self.settle()

    def _rows(self, records: list[dict[str, Any] | Unreadable]) -> list[Row]:
        self.line += len(records)
        return self._speller.feed(list(enumerate(records, self.line - len(records) + 1)))


class Parser:
    """Takes bytes in pieces of any size, and gives the same rows however they are cut.

    Raises UsageError if the input as a whole is unusable. `note` hears of each guess that could be wrong.
    `live` is for a file that is still growing, and `header` for a table whose header was in an earlier file.
    `plain` is TextParser's.
    """

    def __init__(
        self,
        options: ReadOptions,
        note: Callable[[str], None],
        *,
        live: bool = False,
        header: str | None = None,
        findings: Findings | None = None,
        plain: bool = False,
    ) -> None:
        self.findings, self._plain = findings or Findings(), plain
        self._options, self._note, self._live, self._header = options, note, live, header
        self._head = b""
        self._inner: TextParser | PackedParser | OracleParser | None = None

    @property
    def unit(self) -> str:
        """What a row's place counts."""
        return self._inner.unit if self._inner else "line"

    @property
    def header(self) -> str | None:
        return self._inner.header if isinstance(self._inner, TextParser) else self._header

    @property
    def holding(self) -> bool:
        """Whether any of the input so far has yet to come out."""
        return self._inner.holding if self._inner else bool(self._head)

    @property
    def line(self) -> int:
        """The lines or records so far."""
        return self._inner.line if self._inner else 0

    def learned(self) -> dict[str, str]:
        """Options with which a new parser would carry on from here, without the start of the file."""
        if isinstance(self._inner, OracleParser):
            return {"format": "oracle-general"}
        return self._inner.learned() if self._inner else {}

    def feed(self, data: bytes) -> list[Row]:
        if self._inner:
            return self._inner.feed(data)
        head = self._head = self._head + data
        if head.startswith(_HOLE) and self._options.format != "oracle-general":
            head = head.lstrip(b"\0")
            self._head = _HOLE + head
        is_plain = _PLAIN_TEXT.match(head.removeprefix(b"\xef\xbb\xbf")) or _is_plain_msgpack(head)
        return self._begin() if is_plain or len(head) >= HEAD_BYTES else []

    def settle(self) -> list[Row]:
        """Decide what is undecided on the input so far, as no more is coming for now."""
        has_record = b"\n" in self._head or _first_names(self._head)
        rows = self._begin() if not self._inner and has_record else []
        return rows + self._inner.settle() if self._inner else rows

    def close(self) -> list[Row]:
        rows = self._begin() if not self._inner and self._head else []
        return rows + self._inner.close() if self._inner else rows

    def _begin(self) -> list[Row]:
        data, options = self._head, self._options
        # A writer that keeps its place in a file that was truncated leaves zeros before its next line.
        if data.startswith(_HOLE) or _PLAIN_TEXT.match(data[:HEAD_BYTES].lstrip(b"\0")):
            data = data if options.format == "oracle-general" else data.lstrip(b"\0") or data
        head = data[:HEAD_BYTES]
        if self._live and (name := compression_of(head)):
            raise UsageError(f"it is compressed with {name}, and cannot be followed")
        mark = byte_order_mark(head)
        kind: str = options.format
        if kind == "auto":
            kind = "text" if mark or options.encoding or options.log_format else _kind_of(head)
        if kind == "msgpack":
            self._inner = PackedParser(options, self._note, self.findings, self._live)
        elif kind == "parquet":
            raise UsageError("a Parquet file cannot be followed")
        elif kind == "oracle-general":
            if options.columns or options.where:
                raise UsageError("--columns and --where do not apply to --format oracle-general")
            self.findings.kinds["an oracleGeneral trace"] = None
            self.findings.fields.update(key="key", time="time", size="size")
            self._inner = OracleParser()
        else:
            encoding = mark[1] if mark else options.encoding or unmarked_utf16(head) or "utf-8"
            how: dict[str, Any] = {"live": self._live, "header": self._header, "plain": self._plain}
            self._inner = TextParser(options, encoding, self._note, self.findings, **how)
            data = data[len(mark[0]) :] if mark else data
        self._head = b""
        return self._inner.feed(data)


def _first_names(head: bytes) -> list[str]:
    """The names in the first record, if that is a whole msgpack map."""
    records = PackedDecoder().feed(head[:HEAD_BYTES]) if _PLAIN_MSGPACK.match(head) else []
    return list(records[0]) if records and isinstance(records[0], dict) else []


def _is_plain_msgpack(head: bytes) -> bool:
    """An oracleGeneral trace can begin like a map too, but not like one with a name that we know."""
    return any(name.isprintable() and len(name) > 2 and usual_field(name) for name in _first_names(head))


def _kind_of(head: bytes) -> str:
    for magic, what in _OTHER_FILES.items():
        if head.startswith(magic):
            raise UsageError(f"it is {what}")
    if _PLAIN_TEXT.match(head):
        return "text"
    if _is_plain_msgpack(head):
        return "msgpack"
    if looks_like_oracle(head):
        return "oracle-general"
    if unmarked_utf16(head):
        return "text"
    if b"\xa3key" in head or _PLAIN_MSGPACK.match(head) or _LONG_MSGPACK.match(head):
        return "msgpack"
    is_binary = 25 * len(_CONTROL.findall(head)) > len(head)
    if head[0] >= 0x80 and (is_binary or (head[0] < 0xA0 and b"\n" not in head)):
        return "msgpack"
    if is_binary:
        raise UsageError("it is not text, msgpack or an oracleGeneral trace; if it is, say so with --format")
    return "text"
