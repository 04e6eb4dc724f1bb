"""Numbers and times as people write them.

A spelling that can mean two things (1,234 or 03/05/2024) takes its meaning from the other values in the
file. Until one of those has been seen it raises `Undecided`, and the caller tries again later.
"""

import re
import unicodedata
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any

from ...model import MAX_NUMBER, RequestError, UsageError, shown
from ..options import ReadOptions

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
SECONDS_BELOW = 1e11  # As seconds this is the year 5138; as milliseconds, 1973.
YEAR_2000, YEAR_2100 = 946_684_800, 4_102_444_800
_EXCEL_1970 = 25569
_DAY = 86400
_LONGEST = 80
_REMEMBERED_DATES = 256

_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:([.,])[0-9]*)?|([.,])[0-9]+)(?:[eE][+-]?[0-9]+)?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '\u2019])(?:[0-9]{2,3}\1)*[0-9]{3}(?:(?!\1)([.,])[0-9]+)?")
_CLOCK = re.compile(r"([0-9]{1,3}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)")
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}:[0-5][0-9]")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([./-])([0-9]{1,2})\2([0-9]{4}|[0-9]{2})(?![0-9])[,T ]*(.*)")
_WHOLE_DATE = re.compile(r"[0-9]{4}([./-])[0-9]{1,2}\1[0-9]{1,2}|(?=.*[A-Za-z]{3}).*(?<![0-9])[0-9]{2}")
_IN_LOGS = re.compile(r"\[?([0-9]{2})/([A-Za-z]{3})/([0-9]{4}):([0-9:.]+) ?([-+][0-9:]+)?\]?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"(20[0-9]{6})([0-9]{6})")


class Undecided(UsageError):
    """A value has two readings, and nothing so far tells which is meant."""


class Numbers:
    """Reads numbers with either decimal mark and any grouping of thousands."""

    def __init__(self, options: ReadOptions, separator: str) -> None:
        self.mark = {"point": ".", "comma": ","}.get(options.decimal)
        self.last_chance = False  # No more evidence will come: custom decides, where there is one.
        self.has_bare_size = False  # Where sizes have no decimals, 31.000 is not 31.
        self._separator = separator

    def read(self, name: str, text: str) -> float:
        """Raises RequestError, or Undecided."""
        if len(text) > _LONGEST:
            raise _not_a_number(name, text)
        if text.isdecimal():
            self.has_bare_size |= name == "size"
            return int(text)
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
        if plain := _PLAIN.fullmatch(text):
            mark = plain[1] or plain[2]
            if mark and not (mark == self.mark == "."):
                if not _EITHER.fullmatch(text):
                    self.mark = self.mark or mark
                elif self._is_grouping(name, text, mark):
                    return int(text.replace(mark, ""))
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            self.mark = self.mark or grouped[2] or {".": ",", ",": "."}.get(grouped[1])
            digits = text.replace(grouped[1], "")
            return float(digits.replace(",", ".")) if grouped[2] else int(digits)
        raise _not_a_number(name, text)

    def _is_grouping(self, name: str, text: str, mark: str) -> bool:
        if self.mark is not None:
            return mark != self.mark
        if mark == "." and self._separator not in (";", "\t"):
            return False
        if name in ("size", "index") and (
            not text.endswith("000") or (name == "size" and self.has_bare_size)
        ):
            return True
        customary = "," if self._separator == ";" else "."
        if self.last_chance and (mark == customary or name in ("time", "deadline", "within")):
            return False
        raise Undecided(
            f"{name} {shown(text)} may be a fraction or thousands; "
            "give the file's decimal mark with --decimal point or --decimal comma"
        )


def _not_a_number(name: str, text: str) -> RequestError:
    return RequestError(f"{name} must be a number, not {shown(text)}")


class Times:
    """Reads moments as seconds: dates, times of day, and counts in any unit."""

    def __init__(self, options: ReadOptions, numbers: Numbers) -> None:
        self.own_clock = False  # The file counts from a zero of its own, so size says nothing of the unit.
        self.order = None if options.date_order == "auto" else options.date_order
        self._unit = options.time_unit
        self._numbers = numbers
        self._dates: dict[str, float] = {}  # A busy log gives each date many times, and not always in a row.
        self._fresh = 5  # how many more values to check for being spreadsheet dates

    def read(self, name: str, value: Any, unit: str | None, date: object = None) -> Any:
        """`unit` is the one in the column's name. A value that is no time is left for Request to refuse."""
        if type(value) is str:
            if value in self._dates:
                return self._dates[value]
            if len(value) > _LONGEST:
                raise _not_a_time(name, value)
            if ":" in value and type(date) is str and date and _TIME_OF_DAY.match(value):
                text = f"{date[:_LONGEST]} {value}"
                return self._dates.get(text) or self._date(name, text)
            if ":" in value or (self._unit == "auto" and unit is None and _COMPACT.fullmatch(value)):
                return duration(value) if _CLOCK.fullmatch(value) else self._date(name, value)
            try:
                value = self._numbers.read(name, value)
            except RequestError:
                return self._date(name, value)
            if self._fresh and self._unit == "auto" and unit is None:
                self._refuse_spreadsheet_date(name, value)
        elif hasattr(value, "to_unix"):  # msgpack's own timestamp
            return value.to_unix()
        if type(value) not in (int, float) or not -MAX_NUMBER <= value <= MAX_NUMBER:
            return value
        unit = unit or self._unit
        if unit == "excel":
            return round((value - _EXCEL_1970) * _DAY, 3)
        return value / PER_SECOND[self._guess_unit(name, value) if unit == "auto" else unit]

    def _guess_unit(self, name: str, value: float) -> str:
        if value < SECONDS_BELOW or self.own_clock:
            self.own_clock |= name == "time" and 0 < value < YEAR_2000
            return "s"
        for unit, scale in PER_SECOND.items():
            if YEAR_2000 <= value / scale <= YEAR_2100:
                return unit
        if name == "deadline":
            return "s"  # a way of saying "never"
        raise RequestError(f"the unit of time {shown(value)} is unclear; give it with --time-unit")

    def _refuse_spreadsheet_date(self, name: str, value: float) -> None:
        """Spreadsheets count days, so a whole second has a long fraction."""
        seconds = (value - _EXCEL_1970) * _DAY
        has_long_fraction = YEAR_2000 <= seconds <= YEAR_2100 and value != round(value, 6)
        if has_long_fraction and abs(seconds - round(seconds)) < 1e-4:
            self._fresh = -1  # From here on, every value is checked.
            raise Undecided(
                f"{name} {value} looks like a spreadsheet's count of days; "
                "say what it is with --time-unit excel or --time-unit s"
            )
        self._fresh -= 1

    def _date(self, name: str, text: str) -> float:
        iso = text
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year = int(match[1]), int(match[3]), int(match[4])
            order = self.order or ("dmy" if first > 12 or match[2] == "." else "mdy" if second > 12 else None)
            day, month = (second, first) if order == "mdy" else (first, second)
            year += 2000 if year < 100 else 0
            iso = f"{year}-{month:02}-{day:02} {match[5]}".strip()
            if _moment(iso) is not None:
                if order is None and day != month:
                    raise Undecided(
                        f"{name} {shown(text)} may have the day or the month first; "
                        "say which with --date-order dmy or --date-order mdy"
                    )
                self.order = order
        elif match := _COMPACT.fullmatch(text):
            iso = f"{match[1]}T{match[2]}"
        seconds = _moment(iso)
        if seconds is None:
            raise _not_a_time(name, text)
        if len(self._dates) >= _REMEMBERED_DATES:
            self._dates.clear()
        self._dates[text] = seconds
        return seconds


def _not_a_time(name: str, text: str) -> RequestError:
    return RequestError(f"{name} must be a number or a whole date in a known time zone, not {shown(text)}")


def duration(text: str) -> float | None:
    """The seconds in `1:02:03.5`; None for any other spelling."""
    match = _CLOCK.fullmatch(text)
    return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", ".")) if match else None


@lru_cache(maxsize=256)
def _moment(text: str) -> float | None:
    """Unix time of a date that is not ambiguous. Without a zone it is in UTC, on every machine."""
    try:
        if match := _IN_LOGS.fullmatch(text):
            text = (
                f"{match[3]}-{_MONTHS.index(match[2].lower()) + 1:02}-{match[1]}T{match[4]}{match[5] or ''}"
            )
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            moment = _spelled_out(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, ArithmeticError):
        return None


def _spelled_out(text: str) -> datetime:
    if not _WHOLE_DATE.match(text):
        raise ValueError("no date")
    from dateutil import parser as dateutil_parser

    text = re.sub(r"(/[A-Za-z]{3}/[0-9]{4}):", r"\1 ", text)
    text = re.sub(r"(?:GMT|UTC)(?=[+-])|\(.*\)$", "", text)  # dateutil reads GMT+1 as an hour behind
    one, other = (
        dateutil_parser.parse(text, default=datetime(year, year % 7, year % 7), tzinfos=_zone, dayfirst=False)
        for year in (2004, 2008)
    )
    if one != other:
        raise ValueError("a part of the date is missing")
    return one


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    if name is not None:
        raise ValueError("abbreviations such as CST name several zones")
    return None
