"""CSV and its relatives, with any of the usual separators.

The standard library's reader is not used. It lets one stray quote swallow the rest of a file, and it does
not tell a quoted space, which belongs to the key, from padding, which does not.
"""

import re
from collections import deque
from functools import cache

from ...model import MAX_RECORD_BYTES, UsageError, shown
from ...wire.records import CUT_OFF, Row, Unreadable
from ..spelling.columns import Columns

MAX_ROW_LINES = 64
MAX_COLUMNS = 16_384  # as in a spreadsheet
W3C_HEADER = "#Fields:"  # in the logs of IIS and CloudFront
REMARK = re.compile(r"#|//|```")
_STILL_QUOTED = re.compile(r'(?:[^"]++|"")*+')
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_UNCLOSED = Unreadable("a quote is not closed, or has text after it")

Line = tuple[int, str]


@cache
def _cell(separator: str) -> re.Pattern[str]:
    stop = r" \t" if separator == " " else re.escape(separator)
    pad = "" if separator == " " else " *+"
    end = r"[ \t]++" if separator == " " else stop
    return re.compile(rf'{pad}(?:"((?:[^"]++|"")*+)"{pad}|(?!")([^{stop}]*+))({end}|\Z)')


def split(text: str, separator: str) -> list[str] | None:
    """A row's cells, without padding or quotes; None if its quotes are broken. " " is any run of blanks."""
    if '"' not in text:
        return text.split() if separator == " " else [cell.strip() for cell in text.split(separator)]
    text = text.strip() if separator == " " else text
    cells, at, cell = [], 0, _cell(separator)
    while match := cell.match(text, at):
        cells.append(match[2].strip() if match[1] is None else match[1].replace('""', '"'))
        if not match[3]:
            return cells
        at = match.end()
    return None


class Table:
    """Rows of cells to records. `header` is the text of the header line, if there is one."""

    def __init__(self, separator: str, header: str | None, width: int, columns: Columns, live: bool) -> None:
        self.separator, self._live = separator, live
        self._titles = header_cells(header, separator) if header else []
        if max(width, len(self._titles)) > MAX_COLUMNS:
            raise UsageError(f"it has more than the limit of {MAX_COLUMNS} columns")
        self._skipped = ("```", "#") if header and header.startswith(W3C_HEADER) else ("```",)
        names: dict[str, None] = {}
        for position, title in enumerate(self._titles or [""] * width, 1):
            names[title if title and title not in names else f"#{position} {len(title)}"] = None
        self._names = tuple(names)
        plan = columns.plan(self._names)
        if flag := columns.missing(self._names, plan):
            raise UsageError(f"{flag}: there is no such column in {self._described()}")
        if not plan.has_key:
            raise UsageError(f"no key among {self._described()}; name its column with --columns key=COLUMN")
        for field, name in plan.columns.items():
            if self._titles.count(name) > 1 and field not in columns.chosen:
                raise UsageError(
                    f"two columns are named {shown(name)}; choose one with --columns {field}=POSITION"
                )
        self._needed = 1 + max(map(self._names.index, plan.used))
        self._open: deque[Line] = deque()  # the lines of a row that is still inside quotes
        self._total: list[Row] = []  # a row that is a sum if it turns out to be the last

    def _described(self) -> str:
        if self._titles:
            return "the columns " + ", ".join(map(shown, self._titles[:12]))
        return f"{len(self._names)} columns without a header"

    @property
    def holding(self) -> bool:
        return bool(self._open or self._total)

    @property
    def in_quotes(self) -> bool:
        return bool(self._open)

    def feed(self, place: int, text: str, out: list[Row], ended: bool = True) -> None:
        """Take one line. `ended` is false for a last line that has no line end."""
        if self._open:
            self._open.append((place, text))
            if len(self._open) >= MAX_ROW_LINES or not _STILL_QUOTED.fullmatch(text):
                self._join(out, final=False)
        elif (cells := self._split(text)) is not None:
            self._row(place, cells, out, ended)
        else:
            self._open.append((place, text))
            self._join(out, final=False)

    def flush(self, out: list[Row]) -> None:
        """No further line belongs to the row under way."""
        self._join(out, final=True)

    def close(self, out: list[Row]) -> None:
        if len(self._open) == 1:
            self._add((self._open.pop()[0], CUT_OFF), out)
        self.flush(out)
        out += ((place, Unreadable("a row of totals is not a request")) for place, _ in self._total)
        self._total.clear()

    def _split(self, text: str) -> list[str] | None:
        if len(self._names) == 1 and not text.lstrip().startswith('"'):
            return [text.strip()]
        return split(text, self.separator)

    def _join(self, out: list[Row], final: bool) -> None:
        """Make rows of the open lines. If the first begins no sound row, it alone is bad."""
        lines = self._open
        while lines:
            place, text = lines[0]
            count, cells = 1, self._split(text)
            while cells is None and len(text) <= MAX_RECORD_BYTES and self._is_open(lines, count, text):
                if count == len(lines):
                    if not final and count < MAX_ROW_LINES:
                        return
                    break
                more = lines[count][1]
                text, count = f"{text}\n{more}", count + 1
                if not _STILL_QUOTED.fullmatch(more):
                    cells = self._split(text)
            if cells is None or (count > 1 and len(cells) < self._needed):
                self._add((lines.popleft()[0], _UNCLOSED), out)
                continue
            for _ in range(count):
                lines.popleft()
            self._row(place, cells, out, True)

    def _is_open(self, lines: deque[Line], count: int, text: str) -> bool:
        """Whether the row so far, of `count` lines, ends inside quotes."""
        last = lines[count - 1][1]
        return self._split(f'{text}"' if count == 1 else f'"{last}"') is not None

    def _row(self, place: int, cells: list[str], out: list[Row], ended: bool) -> None:
        first, count, width = cells[0] if cells else "", len(cells), len(self._names)
        if (
            not any(cells)
            or (count < self._needed and REMARK.match(first))
            or first.startswith(self._skipped)
        ):
            return
        if self._titles and first.lstrip("\ufeff# ") == self._titles[0] and cells[1:] == self._titles[1:]:
            return  # The header again, where files were joined.
        if count < self._needed or (count > width and any(cells[width:])):
            why = Unreadable(f"the row has {count} cells, not {width}")
            self._add((place, why if ended or count > width else CUT_OFF), out)
            return
        row = place, dict(zip(self._names, cells, strict=False))
        if width > 1 and not self._live and _TOTAL.fullmatch(first):
            out += self._total
            self._total = [row]
        else:
            self._add(row, out)

    def _add(self, row: Row, out: list[Row]) -> None:
        if self._total:
            out.append(self._total.pop())
        out.append(row)


def header_cells(text: str, separator: str) -> list[str]:
    if text.startswith(W3C_HEADER):
        return text.removeprefix(W3C_HEADER).split()
    return split(text.removeprefix("#").lstrip(" "), separator) or []
