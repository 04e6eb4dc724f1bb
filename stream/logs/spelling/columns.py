"""Which of a file's columns is which field."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ...model import shown
from ...wire.records import FIELDS

# Without case or punctuation, and best first.
_URL_NAMES = "url uri requesturi requesturl clientrequesturi csuristem path requestpath request"
_USUAL = {
    "key": f"key cachekey objid objectid objectkey object obj {_URL_NAMES} "
    "lbn lba blockid block filename file",
    "time": "time timestamp ts arrival arrivaltime datetime timeiso8601 timelocal msec unixtime epoch "
    "clocktime realtime date",
    "deadline": "deadline due",
    "within": "within slack",
    "weight": "weight cost",
    "size": "size bytes sizebytes objsize objectsize contentlength bodybytessent bytessent scbytes",
    "penalty": "penalty",
    "delay": "delay",
    "series": "series",
    "index": "index",
    "id": "id",
    "op": "op",
}
_RANKED = {name: (field, rank) for field, names in _USUAL.items() for rank, name in enumerate(names.split())}
_TIMED = ("time", "deadline", "within")
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "\u03bcs", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), "ns"),
}
_WORDS = re.compile(r"[^\W_]+")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_LONGEST_NAME = 200
_MAX_PLANS = 256
_DOUBTED = (*_TIMED, "weight", "size", "penalty")


class Source(NamedTuple):
    """Where a field comes from. `unit` is a unit of time in the column's name, as in `deadline_ms`."""

    field: str
    column: str
    unit: str | None = None
    is_url: bool = False


def _words(column: str) -> list[str]:
    return _WORDS.findall(_CAMEL.sub(" ", column[:_LONGEST_NAME]).casefold())


def _unit_of(column: str) -> str | None:
    words = _words(column)
    return _UNITS.get(words[-1]) if len(words) > 1 else None


def usual_field(column: str) -> tuple[str, int] | None:
    """The field that a column of this name usually is, and the name's rank among that field's."""
    words = _words(column)
    found = _RANKED.get("".join(words))
    if found is None and _unit_of(column):
        found = _RANKED.get("".join(words[:-1]))
        return found if found and found[0] in _TIMED else None
    return found


def means_nothing(column: str) -> bool:
    """Whether a column of this name is neither a field nor like one."""
    words = _words(column)
    return usual_field(column) is None and not (words and _RANKED.get(words[0], ("",))[0] in _DOUBTED)


class Columns:
    """Matches names to fields: by the user's `chosen` mapping first, then by the usual names.

    `note` hears, once for each field, of a column that was passed over and may have been meant.
    """

    def __init__(self, chosen: Mapping[str, str], note: Callable[[str], None]) -> None:
        self.chosen, self._note = chosen, note
        self._doubted = set(_DOUBTED) & set(chosen)
        self._plans: dict[tuple[str, ...], tuple[Source, ...]] = {}

    def plan(self, names: tuple[str, ...]) -> tuple[Source, ...]:
        plan = self._plans.get(names)
        if plan is None:
            plan = self._match(names)
            if len(self._plans) >= _MAX_PLANS:
                self._plans.clear()
            if len(names) + sum(map(len, names)) <= 4096:
                self._plans[names] = plan
        return plan

    def find(self, column: str, names: tuple[str, ...]) -> str | None:
        """The name that the user means by `column`."""
        if column in names:
            return column
        if column.isdecimal() and len(column) < 9:
            return names[int(column) - 1] if 0 < int(column) <= len(names) else None
        wanted = "".join(_words(column))
        return next((name for name in names if wanted and "".join(_words(name)) == wanted), None)

    def _match(self, names: tuple[str, ...]) -> tuple[Source, ...]:
        columns = {
            field: name
            for field, column in self.chosen.items()
            if column and (name := self.find(column, names)) is not None
        }
        taken = set(columns.values())
        usual = (
            (name != found[0], found[1], found[0], name)
            for name in names
            if name not in taken and (found := usual_field(name)) and found[0] not in self.chosen
        )
        for _inexact, _rank, field, name in sorted(usual, key=lambda match: match[:2]):
            columns.setdefault(field, name)
        if "key" in columns:
            self._doubt(names, columns)
        plan = [
            Source(
                field,
                name,
                _unit_of(name) if field in _TIMED else None,
                field == "key" and "".join(_words(name)) in _URL_NAMES.split(),
            )
            for field in (*FIELDS, "op")
            if (name := columns.get(field)) is not None
        ]
        dates = (name for name in names if _words(name) == ["date"] and name not in columns.values())
        return (*plan, *(Source("date", name) for name in dates))

    def _doubt(self, names: tuple[str, ...], columns: dict[str, str]) -> None:
        """Mention `size_kb` where there is no size, and `timestamp` where `time` may be a duration."""
        for name in names:
            words = _words(name)
            field = _RANKED.get(words[0], ("",))[0] if words and words[0] != "date" else ""
            if field not in _DOUBTED or field in self._doubted or name in columns.values():
                continue
            if field not in columns or words == ["timestamp"]:
                self._doubted.add(field)
                self._note(
                    f"the column {shown(name)} is not used; --columns {field}=NAME would take it as it is"
                )
