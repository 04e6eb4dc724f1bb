"""From a record as a file spells it to one with the fields and types of a request."""

import re
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any, NamedTuple

import orjson

from ...model import MAX_NUMBER, RequestError, UsageError, shown
from ...wire.records import FIELDS, Row, Unreadable
from ..dialects.catalog import Dialect
from ..dialects.http import RANGES, Rule, Target
from ..findings import Findings, LeftOut
from ..options import ReadOptions
from .columns import Cells, Columns, Plan
from .names import means_nothing
from .nesting import as_text, flattened, joined
from .sifting import NOTHING, Sieve
from .values import PER_SECOND, SECONDS_BELOW, YEAR_2000, Numbers, Times, Undecided, duration

# How far to read on for a value that settles an ambiguous one.
LOOK_AHEAD = 10_000
_LOOK_AHEAD_BYTES = 32 << 20
_MAX_NAMES = 1024
_AMOUNTS = ("time", "deadline", "within", "weight", "size", "penalty", "delay", "index")
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_UNTITLED = re.compile(r"(#[0-9]+) [0-9]+")  # how a table names a column that has no title
_NUMBER_TYPES = (int, float)
_OWN_TEXTS = frozenset(("key", "series", "id", "op"))
_COUNTS = frozenset(("size", "length", "bytes", "repeat"))
MAX_REPEATS = 1_000_000


class Repeated(dict[str, Any]):
    """A record that stands for several requests in a row."""

    times: int


# A server's entry with its values read. It becomes a record once all before it have.
_Entry = tuple[dict[str, Any], Target]


class _Unclear(NamedTuple):
    record: dict[str, Any]
    plan: Plan


class Speller:
    """Rows come out in the order they went in, but are held back behind one that is still ambiguous.

    `kind` names the format. `separator` is that of a table, all of whose cells are text. When `live`, a
    value that stays ambiguous is a bad record; otherwise it raises UsageError.
    """

    def __init__(
        self,
        options: ReadOptions,
        columns: Columns,
        note: Callable[[str], None],
        findings: Findings,
        kind: str,
        *,
        separator: str = "",
        unit: str = "line",
        live: bool = False,
    ) -> None:
        self._columns, self._note, self._unit, self._live = columns, note, unit, live
        self._is_table = bool(separator)
        self._findings, self._kind, self._rule = findings, kind, Rule(options, findings, live)
        self._sieve = Sieve(self._rule)
        self._is_told = bool(options.columns or options.where)
        self._as_is = not separator and not self._is_told and options.time_unit in ("auto", "s")
        self._plan: Plan | None = None  # the last that was used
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

    @property
    def takes_plain(self) -> bool:
        """Whether records that have only a request's fields and types would come out as they are."""
        return self._as_is and not self._held

    def learned(self) -> dict[str, str]:
        """The options that the values so far have settled."""
        mark = {".": "point", ",": "comma", None: None}[self._numbers.mark]
        return {
            name: value for name, value in (("decimal", mark), ("date_order", self._times.order)) if value
        }

    def feed(self, rows: list[Row]) -> list[Row]:
        if rows and self.takes_plain and self._are_plain([record for _place, record in rows]):
            return rows
        out: list[Row] = []
        for place, record in rows:
            if type(record) is not dict or ("prefix" in record and record.get("op") == "invalidate"):
                self.pass_on(place, record, out)
            elif "key" in record and not self._is_told:
                if self._as_is and self._are_plain([record]):
                    self.pass_on(place, record, out)
                else:
                    self.take(place, record, self._columns.plan(tuple(record)), out)
            else:
                flat = record if self._is_table else flattened(record)
                self.take(place, flat, self._columns.plan(tuple(flat)), out)
        return out

    def take(self, place: int, record: Cells, plan: Plan, out: list[Row]) -> None:
        """Read one flat record."""
        known = (self._numbers.mark, self._times.order) if self._held else None
        if plan.joined:
            record = cells = _used(record, plan)
            for name, parts in plan.joined.items():
                cells[name] = joined(cells, parts, is_time=name == plan.columns.get("time"))
        try:
            item = self._convert(place, record, plan)
        except Undecided:
            self._hold(place, _Unclear(cells if plan.joined else _used(record, plan), plan), out)
            return
        if known and known != (self._numbers.mark, self._times.order):
            self._retry(out)
        if self._held:
            self._hold(place, item, out)
        else:
            out.append((place, self._record(item) if type(item) is tuple else item))

    def pass_on(self, place: int, item: dict[str, Any] | Unreadable | None, out: list[Row]) -> None:
        """Add a row that needs no reading, in its turn."""
        if self._held:
            self._hold(place, item, out)
        else:
            out.append((place, item))

    def _record(self, entry: _Entry) -> dict[str, Any] | Unreadable:
        values, target = entry
        record = self._rule.apply(values, target)
        times = record.pop("repeat", 1)
        if times == 1 or self._live:
            return record
        if times % 1 or not 1 <= times <= MAX_REPEATS:
            return Unreadable(f"the count must be a whole number from 1 to {MAX_REPEATS}, not {shown(times)}")
        repeated = Repeated(record)
        repeated.times = int(times)
        return repeated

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
        self._held_bytes += len(repr(item.record if type(item) is _Unclear else item))
        if len(self._held) >= LOOK_AHEAD or self._held_bytes > _LOOK_AHEAD_BYTES:
            out += self.settle()

    def _retry(self, out: list[Row]) -> None:
        for count, (place, item) in enumerate(self._held):
            try:
                item = self._convert(place, *item) if type(item) is _Unclear else item
                out.append((place, self._record(item) if type(item) is tuple else item))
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
        if not names.intersection(FIELDS) <= self._findings.fields.keys() or not self._findings.kinds:
            self._describe({name: name for name in FIELDS if name in names}, None)
        return True

    def _mean_nothing(self, names: Iterable[str]) -> bool:
        for name in names:
            if not means_nothing(name):
                return False
            if len(self._plain_names) < _MAX_NAMES > len(name):
                self._plain_names.add(name)
        return True

    def _describe(self, columns: dict[str, str], dialect: Dialect | None) -> None:
        self._findings.kinds[self._kind if dialect is None else dialect.name] = None
        for field, column in columns.items():
            if column != "rest":
                self._findings.fields.setdefault(field, _UNTITLED.sub(r"\1", column))

    def _convert(self, place: int, record: Cells, plan: Plan) -> Any:
        """A record, an _Entry, an Unreadable, or None for what is left out. Raises Undecided."""
        if plan is not self._plan and plan.has_key and not plan.is_message:
            self._plan = plan
            self._describe(plan.columns, plan.dialect)
        target = self._sieve.sift(record, plan)
        if type(target) is LeftOut:
            self._findings.left_out[target] += 1
            return None
        out: dict[str, Any] = {}
        undecided, counts = None, _COUNTS if plan.is_entry else ()
        for field, column, unit in plan.sources:
            value = record[column]
            try:
                if value is None:
                    continue
                if field in counts and type(value) is str and value.isdecimal():
                    out[field] = self._numbers.read("size", value)
                elif field in _OWN_TEXTS:
                    if value != "" or field == "key":
                        is_number = field == "id" and self._is_table and _WHOLE.fullmatch(value)
                        out[field] = int(value) if is_number else value
                elif type(value) is str and (value := value.strip()) in NOTHING:
                    continue
                elif field == "time":
                    out[field] = self._times.read(field, value, unit, plan.date and record[plan.date])
                elif field in counts:
                    out[field] = self._count(value)
                else:
                    value = self._amount(field, value, unit, plan.date and record[plan.date])
                    if field == "deadline" and unit not in (None, "s"):
                        field = self._deadline_field(place, out.get("time"), value, undecided)
                    out[field] = value
            except RequestError as error:
                return Unreadable(str(error))
            except Undecided as error:
                undecided = undecided or error  # A later cell may yet settle it.
        if undecided:
            raise undecided
        if type(target) is Target and (target.key is not None or out.get("key")):
            if target.key is None:
                out["key"] = as_text(out["key"])
            if target.is_partial:
                out.update(_ranges(record, plan))
            return out, target
        if not plan.has_key and "op" not in out:
            names = ", ".join(map(shown, plan.names[:8]))
            return Unreadable(
                f"the record has no key; name one of its fields ({names}) with --columns key=NAME"
            )
        return Unreadable("key is empty") if plan.is_entry and "op" not in out else out

    def _count(self, value: Any) -> Any:
        if type(value) is str:
            value = self._numbers.read("size", value)
        if not _is_amount(value):
            raise RequestError(f"size must be a number, not {shown(value)}")
        return 0 if value == -1 else value  # Some servers write -1 for a length that they do not know.

    def _amount(self, field: str, value: Any, unit: str | None, date: object) -> Any:
        if field == "deadline":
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
        from statistics import pvariance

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


def _used(record: Cells, plan: Plan) -> dict[str, Any]:
    return {name: record[name] for name in plan.used}


def _ranges(record: Cells, plan: Plan) -> dict[str, str]:
    texts = {field: as_text(record[plan.columns[field]]).strip() for field in RANGES if field in plan.columns}
    return {field: text for field, text in texts.items() if text not in NOTHING}


def _is_amount(value: Any) -> bool:
    return type(value) in _NUMBER_TYPES and -MAX_NUMBER <= value <= MAX_NUMBER
