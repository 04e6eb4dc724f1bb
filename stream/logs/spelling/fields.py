"""From a record as a file spells it to one with the fields and types of a request."""

import re
from collections.abc import Callable, Iterable
from itertools import repeat
from statistics import pvariance
from typing import Any

import orjson

from ...model import MAX_NUMBER, RequestError, UsageError, shown
from ...wire.records import FIELDS, Row, Unreadable
from ..dialects.accesslog import target_record
from ..options import ReadOptions
from .columns import Columns, Source, means_nothing
from .values import PER_SECOND, SECONDS_BELOW, YEAR_2000, Numbers, Times, Undecided, duration

# How far to read on for a value that settles an ambiguous one.
LOOK_AHEAD = 10_000
_LOOK_AHEAD_BYTES = 32 << 20
_MAX_NAMES = 1024
_AMOUNTS = ("time", "deadline", "within", "weight", "size", "penalty", "delay", "index")
_NOTHING = frozenset(("", "-", "null", "NULL", "\\N"))
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NUMBER_TYPES = (int, float)


class Speller:
    """Rows come out in the order they went in, but are held back behind one that is still ambiguous.

    `separator` is that of a table, all of whose cells are text. When `live`, a value that stays ambiguous
    is a bad record; otherwise it raises UsageError.
    """

    def __init__(
        self,
        options: ReadOptions,
        columns: Columns,
        note: Callable[[str], None],
        *,
        separator: str = "",
        unit: str = "line",
        live: bool = False,
    ) -> None:
        self._columns, self._note, self._unit, self._live = columns, note, unit, live
        self._is_table = bool(separator)
        self._as_is = not separator and not options.columns and options.time_unit in ("auto", "s")
        self._plain_names = set(FIELDS)  # and those met so far that mean nothing
        self._numbers = Numbers(options, separator)
        self._times = Times(options, self._numbers)
        # A column such as deadline_ms is a moment in some logs, and a time after arrival in others.
        self._deadline_is: str | None = "deadline" if "deadline" in options.columns else None
        self._samples: dict[int, tuple[float, float]] = {}  # time and deadline, by row
        self._held: list[tuple[int, Any]] = []
        self._held_bytes = 0

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def learned(self) -> dict[str, str]:
        """The options that the values so far have settled."""
        mark = {".": "point", ",": "comma", None: None}[self._numbers.mark]
        return {
            name: value for name, value in (("decimal", mark), ("date_order", self._times.order)) if value
        }

    def feed(self, rows: list[Row]) -> list[Row]:
        if self._as_is and not self._held and self._are_plain([record for _place, record in rows]):
            return rows
        out: list[Row] = []
        for row in rows:
            place, record = row
            if type(record) is dict and not (self._as_is and "key" in record and self._are_plain([record])):
                plan = self._columns.plan(tuple(record))
                known = self._numbers.mark, self._times.order
                try:
                    row = place, self._convert(place, record, plan)
                except Undecided:
                    self._hold(place, ({source.column: record[source.column] for source in plan}, plan), out)
                    continue
                if self._held and known != (self._numbers.mark, self._times.order):
                    self._retry(out)
            if self._held:
                self._hold(*row, out)
            else:
                out.append(row)
        return out

    def settle(self) -> list[Row]:
        """Let go of every row, deciding on what has been seen."""
        out: list[Row] = []
        if self._held:
            self._numbers.last_chance = True
            if self._samples and self._deadline_is is None:
                self._decide_deadline()
            self._retry(out)
            self._numbers.last_chance = False
        return out

    def _hold(self, place: int, item: Any, out: list[Row]) -> None:
        self._held.append((place, item))
        self._held_bytes += len(repr(item[0] if type(item) is tuple else item))
        if len(self._held) >= LOOK_AHEAD or self._held_bytes > _LOOK_AHEAD_BYTES:
            out += self.settle()

    def _retry(self, out: list[Row]) -> None:
        for count, (place, item) in enumerate(self._held):
            try:
                out.append((place, self._convert(place, *item) if type(item) is tuple else item))
            except Undecided as error:
                if not self._numbers.last_chance:
                    del self._held[:count]
                    return
                if not self._live:
                    raise UsageError(f"{self._unit} {place}: {error}") from None
                out.append((place, Unreadable(str(error))))
        self._held.clear()
        self._held_bytes = 0

    def _are_plain(self, records: list[Any]) -> bool:
        """The usual case, in which there is nothing to do. It goes field by field, to loop in C."""
        if not set(map(type, records)) <= {dict}:
            return False
        names = set().union(*records)
        if not (names <= self._plain_names or self._mean_nothing(names - self._plain_names)):
            return False
        if not all(map(dict.__contains__, records, repeat("key"))):
            return False
        own_clock = False
        for name in names.intersection(_AMOUNTS):
            values = list(map(dict.get, records, repeat(name), repeat(0)))
            types = set(map(type, values))
            if name in ("time", "deadline"):
                if not (types <= {int, float} and all(map(SECONDS_BELOW.__gt__, values))):
                    return False
                own_clock |= name == "time" and any(0 < value < YEAR_2000 for value in values)
            elif str in types:
                return False
        self._times.own_clock |= own_clock
        return True

    def _mean_nothing(self, names: Iterable[str]) -> bool:
        for name in names:
            if not means_nothing(name):
                return False
            if len(self._plain_names) < _MAX_NAMES > len(name):
                self._plain_names.add(name)
        return True

    def _convert(
        self, place: int, record: dict[str, Any], plan: tuple[Source, ...]
    ) -> dict[str, Any] | Unreadable:
        out: dict[str, Any] = {}
        undecided = None
        date = record[plan[-1].column] if plan and plan[-1].field == "date" else None
        for field, column, unit, is_url in plan:
            value = record[column]
            try:
                if value is None:
                    continue
                if field in ("key", "series", "id", "op", "date"):
                    if is_url and type(value) is str:
                        out.update(target_record(value))
                    elif value != "" or field == "key":
                        is_number = field == "id" and self._is_table and _WHOLE.fullmatch(value)
                        out[field] = int(value) if is_number else value
                elif type(value) is not str or (value := value.strip()) not in _NOTHING:
                    value = self._amount(field, value, unit, date)
                    if field == "deadline" and unit not in (None, "s"):
                        field = self._deadline_field(place, out.get("time"), value, undecided)
                    out[field] = value
            except RequestError as error:
                return Unreadable(str(error))
            except Undecided as error:
                undecided = undecided or error  # A later cell may yet settle it.
        if undecided:
            raise undecided
        if not self._is_table and (not plan or plan[0].field != "key") and "op" not in out:
            names = ", ".join(shown(name) for name, _ in zip(record, range(8), strict=False))
            return Unreadable(
                f"the record has no key; name one of its fields ({names}) with --columns key=NAME"
            )
        return out

    def _amount(self, field: str, value: Any, unit: str | None, date: object) -> Any:
        if field in ("time", "deadline"):
            return self._times.read(field, value, unit, date)
        if type(value) is str:
            if field == "delay" and value.startswith("["):
                try:
                    return orjson.loads(value)
                except orjson.JSONDecodeError:
                    raise RequestError(f"delay is not a JSON list of points: {shown(value)}") from None
            if field == "within" and (seconds := duration(value)) is not None:
                return seconds
            value = self._numbers.read(field, value)
        return value / PER_SECOND[unit] if unit and _is_amount(value) else value

    def _deadline_field(self, place: int, time: Any, deadline: Any, undecided: Undecided | None) -> str:
        if self._deadline_is is not None:
            return self._deadline_is
        if undecided or not _is_amount(deadline) or deadline >= YEAR_2000:
            return "deadline"
        if not _is_amount(time) or time >= YEAR_2000:
            return "within"
        self._samples[place] = time, deadline
        raise Undecided(f"the deadline may be a moment or a time after arrival; {_SAY_WHICH}")

    def _decide_deadline(self) -> None:
        """A moment moves along with the arrivals; a time after arrival does not."""
        values = [float(deadline) for _time, deadline in self._samples.values()]
        slacks = [float(deadline - time) for time, deadline in self._samples.values()]
        self._samples.clear()
        if 2 * sum(slack < 0 for slack in slacks) > len(slacks):
            self._deadline_is = "within"
            return
        self._deadline_is = "deadline" if pvariance(slacks) < pvariance(values) else "within"
        reading = "a time after arrival" if self._deadline_is == "within" else "a moment on the file's clock"
        self._note(f"the deadline column is read as {reading}; {_SAY_WHICH}")


_SAY_WHICH = "--columns within=NAME or --columns deadline=NAME settles it"


def _is_amount(value: Any) -> bool:
    return type(value) in _NUMBER_TYPES and -MAX_NUMBER <= value <= MAX_NUMBER
