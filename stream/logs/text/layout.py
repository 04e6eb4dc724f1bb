"""From a text's first lines: whether it is a table, and if so its separator and its header."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ...model import UsageError, shown
from ..options import Format
from ..spelling.columns import Columns
from ..spelling.names import http_fields, usual_field
from .table import REMARK, W3C_HEADER, Line, header_cells, split

_SEPARATORS = (",", "\t", ";", "|", " ")
_SEPARATOR_LINE = re.compile(r'"?sep=([,;|\t ])"?', re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[0-9][-+0-9.,:TZ ]*")  # or a date
_DIGIT = re.compile(r"[0-9]")
_BLANK_OR_BAR = re.compile(r"[\s|]")
_OPENS_WITH_NUMBER = re.compile(r"\[?-?[0-9][-+0-9.:TZ]*\]?[\s|]")  # or with a date or an address
_LOGGED = re.compile(r"[0-9]:[0-9]{2}:[0-9]{2}[^\s|]{0,20}[\s|]|[\s\"|]HTTP/[0-9]")
_LONGEST_HEADER = 1 << 16
_MOST = 0.75


class Layout(NamedTuple):
    separator: str
    header: str | None
    width: int  # of a table without a header
    above: int  # the last line above the rows


class _Header(NamedTuple):
    at: int  # among the lines
    separator: str
    known: int  # how many of its names


def is_sure_header(text: str, columns: Columns) -> bool:
    """Whether a first line is a header, whatever may follow it."""
    header = _find_header([(1, text)], _SEPARATORS[:3], columns)
    if header is None or header.known < 2 or text.startswith("#"):
        return False
    return any(cell.lower() == "key" for cell in header_cells(text, header.separator))


def has_header(lines: list[Line], columns: Columns) -> bool:
    header = _find_header(lines, _SEPARATORS[:4], columns)
    return header is not None and header.known > 1


def is_position(column: str) -> bool:
    return column.replace("+", "").isdecimal()


def find_layout(
    lines: list[Line], format_: Format, columns: Columns, earlier: str | None, note: Callable[[str], None]
) -> Layout | None:
    """None for one key a line. `earlier` is the header of the file that this one carries on from."""
    separators: tuple[str, ...] = ("\t",) if format_ == "tsv" else _SEPARATORS
    above = 0
    if declared := _SEPARATOR_LINE.fullmatch(lines[0][1]):
        separators, above, lines = (declared[1],), lines[0][0], lines[1:]
    header = _find_header(lines, separators, columns)
    if earlier is not None and (header is None or header.known < 2):
        lines = [(0, earlier), *lines]
        header = _find_header(lines, separators, columns)
    if header is not None:
        place, text = lines[header.at]
        width = len(header_cells(text, header.separator))
        if header.separator != " " and width > 1 and _has_rows(lines[: header.at], header.separator, width):
            note(f"line {place} is taken as the header, and the lines above it are left out")
        return Layout(header.separator, text, 0, place)
    rows = [line for line in lines if not REMARK.match(line[1])]
    texts = [text for _place, text in rows]
    separator, width = _find_separator(texts, separators) or ("", 1)
    if any(map(is_position, columns.chosen.values())):
        separator = separator or separators[0]
        if _are_titles(texts, separator):
            above = rows[0][0]
            note(f"line {above} is taken as a header, as it has no digit where the other lines have numbers")
        return Layout(separator, None, width, above)
    is_log = _most(_OPENS_WITH_NUMBER.match, texts) or _most(_LOGGED.search, texts)
    if format_ == "auto" and not columns.chosen and separator in ("", " ", "|") and not is_log:
        if _most(_BLANK_OR_BAR.search, texts):
            note("each whole line is read as a key; if it has columns, pick one with --columns key=POSITION")
        return None
    place, text = (rows or lines or [(above, "")])[0]
    raise UsageError(
        f"no header names a key column (line {place} is {shown(text)}); name it with --columns key=NAME "
        "or key=POSITION, describe a log's lines with --log-format, or use --format keys if each whole line "
        "is a key"
    )


def _most(test: Callable[[str], object], texts: list[str]) -> bool:
    return sum(bool(test(text.strip())) for text in texts) >= _MOST * len(texts) > 0


def _find_header(lines: list[Line], separators: tuple[str, ...], columns: Columns) -> _Header | None:
    named = [column for column in columns.chosen.values() if column and not is_position(column)]
    best = None
    for at, (_place, text) in enumerate(lines):
        if len(text) > _LONGEST_HEADER:
            continue
        if text.startswith(W3C_HEADER):
            return _Header(at, "\t" if "\t" in lines[-1][1] else " ", len(header_cells(text, " ")))
        for separator in separators:
            cells = tuple(header_cells(text, separator))
            fields = {found[0] for cell in cells if (found := usual_field(cell))}
            if "key" in fields:
                fields |= {"status", "method"} & {found[0] for cell in cells for found in http_fields(cell)}
            hits = sum(bool(columns.find(column, cells)) for column in named)
            known = max(len(fields), hits + len(fields - set(columns.chosen)))
            if separator == " " and (known < 2 or 2 * known < len(cells)):
                continue  # Prose has words such as "time" and "key" too.
            if known < 2 and "key" not in fields and not hits:
                continue
            # One name, or a few words, prove little unless they stand where a header would.
            if (known < 2 or separator == " ") and not _is_on_top(lines, at, separator, len(cells)):
                continue
            if best is None or known > best.known:
                best = _Header(at, separator, known)
    return best


def _is_on_top(lines: list[Line], at: int, separator: str, width: int) -> bool:
    """Whether only a title stands above a line. In a list of keys, one may well be `file` or `key`."""
    if REMARK.match(lines[at][1]):
        return False
    if width > 1 and separator != " ":
        return not _has_rows(lines[:at], separator, width)
    above = [text for _place, text in lines[:at] if not REMARK.match(text)]
    return not above or (lines[at - 1][0] < lines[at][0] - 1 and all(" " in text for text in above))


def _has_rows(lines: list[Line], separator: str, width: int) -> bool:
    """Whether any of the lines has as many cells as a table's rows, and more than a title in them."""
    rows = (split(text, separator) or [] for _place, text in lines if not REMARK.match(text))
    return any(len(cells) >= width and sum(map(bool, cells)) > 1 for cells in rows)


def _are_titles(texts: list[str], separator: str) -> bool:
    """Whether the first line is a header of names that we do not know."""
    if len(texts) < 2 or _DIGIT.search(texts[0]):
        return False
    first, *rows = (split(text, separator) or [] for text in texts)
    return any(
        title and all(map(_NUMBER.fullmatch, cells)) for title, *cells in zip(first, *rows, strict=False)
    )


def _find_separator(texts: list[str], separators: tuple[str, ...]) -> tuple[str, int] | None:
    """The separator that cuts most lines into the same number of cells, and that number."""
    for separator in sorted(separators, key="\t;,| ".index):
        widths = [len(split(text, separator) or ()) for text in texts]
        width = max(sorted(set(widths)), key=widths.count, default=0)
        if width > 1 and widths.count(width) >= _MOST * len(widths):
            return separator, width
    return None
