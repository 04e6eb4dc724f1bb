"""Which of a file's columns is which field."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

from ...model import shown
from ...wire.records import FIELDS
from ..dialects.catalog import NAMED, Dialect
from ..dialects.http import RANGES
from ..options import ReadOptions, Where
from .names import (
    DOUBTED,
    HTTP_FIELDS,
    TIMED,
    bare,
    http_fields,
    is_url,
    resembled,
    unit_of,
    usual_field,
    words_of,
)

_FEW_NAMES = 12
_MAX_PLANS = 1024
_MAX_PLANNED_BYTES = 8192
_ORDER = tuple(dict.fromkeys(("key", "path", *FIELDS, "op", *HTTP_FIELDS, "repeat")))
_SIZES = ("size", "length", "bytes")
_WORDS = ("path", "request", "method", "status", "host", "query")


class Cells(Protocol):
    """A flat record's values by column: a dict, or the match of a line."""

    def __getitem__(self, column: str, /) -> Any: ...


class Source(NamedTuple):
    """Where a field comes from. `unit` is a unit of time in the column's name, as in `deadline_ms`."""

    field: str
    column: str
    unit: str | None = None


class Wording(NamedTuple):
    """How a log says what was asked for and how that went: all that its words need to be understood."""

    fields: tuple[str, ...]
    dialect: Dialect | None
    has_request_line: bool
    """Whether a path that comes without a method was not HTTP."""
    sifts_method: bool
    sifts_status: bool


@dataclass(frozen=True, slots=True)
class Plan:
    """How to read the records that have one set of columns."""

    names: tuple[str, ...]
    columns: dict[str, str]
    """By field. A joined column is named by its parts, with a + between them."""
    sources: tuple[Source, ...]
    """The values that are read anew in each record."""
    wording: Wording
    words: Callable[[Cells], tuple[Any, ...]]
    """Gives a record's values for the fields of the `wording`."""
    joined: dict[str, tuple[str, ...]]
    where: tuple[tuple[Where, str | None], ...]
    """Each condition, with its column."""
    date: str | None
    dialect: Dialect | None
    is_entry: bool
    """Whether the records are a server's entries, which dialects/http.py makes requests of."""
    is_message: bool
    """Whether they are a server's own messages, such as Caddy writes among its entries."""

    @property
    def has_key(self) -> bool:
        return "key" in self.columns or "path" in self.columns

    @property
    def used(self) -> list[str]:
        """The file's own columns that are read."""
        named = (*self.columns.values(), self.date, *(column for _where, column in self.where))
        return [part for name in named if name is not None for part in self.joined.get(name, (name,))]


class Columns:
    """Matches names to fields: by the user's mapping first, then by a dialect's, then by the usual names.

    `note` hears, once for each field, of a column that was passed over and may have been meant. When `live`,
    keys are fetched from an origin by name, so no host is taken unless the user names its column.
    """

    def __init__(self, options: ReadOptions, note: Callable[[str], None], live: bool = False) -> None:
        self.chosen, self.where, self._note, self._live = options.columns, options.where, note, live
        self._doubted = set(DOUBTED) & set(self.chosen)
        named = (*self.chosen.values(), *(where.field for where in self.where))
        self._by_position = any(part.strip().isdecimal() for name in named for part in name.split("+"))
        self._plans: dict[object, Plan] = {}

    def plan(self, names: tuple[str, ...], dialect: Dialect | None = None) -> Plan:
        # Some servers write each entry's headers in a new order.
        shape = dialect, names if len(names) <= _FEW_NAMES or self._by_position else frozenset(names)
        plan = self._plans.get(shape)
        if plan is None:
            plan = self._match(names, dialect or _dialect_of(names))
            if len(self._plans) >= _MAX_PLANS:
                self._plans.clear()
            if len(names) + sum(map(len, names)) <= _MAX_PLANNED_BYTES:
                self._plans[shape] = plan
        return plan

    def find(self, column: str, names: tuple[str, ...]) -> tuple[str, ...]:
        """The name that the user means by `column`, or the names if it is joined. Empty if one is missing."""
        if name := _find(column, names) if "+" not in column or column in names else None:
            return (name,)
        parts = [_find(part.strip(), names) for part in column.split("+")]
        return () if None in parts else tuple(filter(None, parts))

    def missing(self, names: tuple[str, ...], plan: Plan) -> str | None:
        """The first flag that names a column which is not among these."""
        for field, column in self.chosen.items():
            if column and not self.find(column, names):
                return f"--columns {field}={column}"
        for where, found in plan.where:
            if found is None and not (plan.is_entry and where.field in ("method", "host", "path")):
                return f"--where {where.field}"
        return None

    def _match(self, names: tuple[str, ...], dialect: Dialect | None) -> Plan:
        columns, joined = {}, {}
        given = {**(dialect.columns if dialect else {}), **self.chosen}
        for field, column in given.items():
            if column and (parts := self.find(column, names)):
                columns[field] = "+".join(parts)
                if len(parts) > 1:
                    joined[columns[field]] = parts
        closed = {field for field, column in given.items() if field in self.chosen or not column}
        closed |= {"key"} if "path" in columns or "path" in closed else set()
        closed |= set(_SIZES) if "size" in self.chosen else set()
        free = [name for name in names if name not in columns.values()]
        own = _best(((name, usual_field(name)) for name in free), closed)
        http = _best(((name, found) for name in free for found in http_fields(name)), closed)
        if bare(http.get("status", "")) in ("code", "response") and not {"method", "request"} & http.keys():
            del http["status"]  # On their own, these names say too little.

        key = columns.get("key") or (None if "path" in columns else own.get("key"))
        is_named_by_url = "key" not in closed and "path" in http and (key is None or is_url(key))
        found = {**http, **columns}
        is_server = bool(dialect) or not self.chosen.keys().isdisjoint(HTTP_FIELDS)
        is_server |= key != "key" and "method" in found and "status" in found
        is_entry = is_server or is_named_by_url or (key is not None and is_url(key))
        if is_entry:
            is_server |= "method" in found or "status" in found
            columns = self._of_entries({**own, **columns}, found, is_named_by_url, is_server, dialect)
        else:
            columns = {**own, **columns}
        if dialect is None and ("key" in columns or "path" in columns):
            self._doubt(names, columns)
        dates = (name for name in names if words_of(name) == ("date",) and name not in columns.values())
        where = tuple((where, self._column_of(where, names, {**found, **columns})) for where in self.where)
        wording = _wording(columns, dialect, where)
        return Plan(
            names,
            {field: columns[field] for field in _ORDER if field in columns},
            tuple(
                Source(field, columns[field], unit_of(columns[field]) if field in TIMED else None)
                for field in _ORDER
                if field in columns and field not in (*_WORDS, *RANGES)
            ),
            wording,
            _getter([columns[field] for field in wording.fields]),
            joined,
            where,
            next(dates, None),
            dialect,
            is_entry,
            dialect is None and _is_message(names, columns),
        )

    def _of_entries(
        self,
        own: dict[str, str],
        http: dict[str, str],
        is_named_by_url: bool,
        is_server: bool,
        dialect: Dialect | None,
    ) -> dict[str, str]:
        """The columns of a server's log, given the best for a record's own fields and for an entry's."""
        columns = {field: name for field, name in own.items() if field != "size"} | http
        if not is_server and "time" in own:
            columns["time"] = own["time"]
        unwanted = ["op"] if is_server else []
        unwanted += [] if "series" in columns else ["index"]
        unwanted += ["host"] if self._live else []
        if is_named_by_url or "key" not in columns:
            columns.pop("key", None)
        else:  # The column is the whole key.
            columns.pop("path", None)
            if "key" in self.chosen or not (dialect and dialect.reads):
                columns["path"] = columns.pop("key")
                unwanted += ["host", "query"]
        if columns.get("request") == columns.get("path"):
            unwanted.append("request")
        unwanted += ["length", "bytes"] if "size" in self.chosen else []
        return {
            field: name for field, name in columns.items() if field in self.chosen or field not in unwanted
        }

    def _column_of(self, where: Where, names: tuple[str, ...], columns: dict[str, str]) -> str | None:
        """A field's name stands for its column, unless another column has that very name."""
        if where.field in columns and where.field not in names:
            return columns[where.field]
        return _find(where.field, names)

    def _doubt(self, names: tuple[str, ...], columns: dict[str, str]) -> None:
        """Mention `size_kb` where there is no size, and `timestamp` where `time` may be a duration."""
        for name in names:
            field, words = resembled(name), words_of(name)
            if field is None or field in self._doubted or words[0] == "date" or name in columns.values():
                continue
            is_found = field in columns or (field == "size" and not columns.keys().isdisjoint(_SIZES))
            if not is_found or (words == ("timestamp",) and bare(columns[field]) == "time"):
                self._doubted.add(field)
                self._note(
                    f"the column {shown(name)} is not used; --columns {field}=NAME would take it as it is"
                )


def _wording(
    columns: dict[str, str], dialect: Dialect | None, where: tuple[tuple[Where, str | None], ...]
) -> Wording:
    """Where the user selects methods or statuses, that choice replaces the rule's."""
    chosen = [(each.field, name) for each, name in where if each.wanted]
    return Wording(
        tuple(field for field in _WORDS if field in columns),
        dialect,
        has_request_line=bool(dialect and dialect.line) and columns.get("path") == "request",
        sifts_method=not any(
            field == "method" or name == columns.get("method", "") for field, name in chosen
        ),
        sifts_status=not any(name == columns.get("status", "") for _field, name in chosen),
    )


def _getter(names: list[str]) -> Callable[[Cells], tuple[Any, ...]]:
    """itemgetter gives a tuple only for two names or more."""
    return itemgetter(*names) if len(names) > 1 else lambda record: tuple(map(record.__getitem__, names))


def _find(column: str, names: tuple[str, ...]) -> str | None:
    if column in names:
        return column
    if column.isdecimal() and len(column) < 9:
        return names[int(column) - 1] if 0 < int(column) <= len(names) else None
    wanted = bare(column)
    return next((name for name in names if wanted and bare(name) == wanted), None)


def _best(matches: Iterable[tuple[str, tuple[str, int] | None]], closed: set[str]) -> dict[str, str]:
    """For each field, the column that has its very name, or else its best usual name."""
    columns: dict[str, str] = {}
    ranked = [(found[1], name != found[0], found[0], name) for name, found in matches if found]
    for _rank, _inexact, field, name in sorted(ranked, key=lambda match: match[:2]):
        if field not in closed:
            columns.setdefault(field, name)
    return columns


def _dialect_of(names: tuple[str, ...]) -> Dialect | None:
    def folded(text: str) -> str:
        return text.casefold().replace("-", "_")

    present = set(map(folded, names))
    return next((dialect for dialect in NAMED if present.issuperset(folded(dialect.marks).split())), None)


def _is_message(names: tuple[str, ...], columns: dict[str, str]) -> bool:
    """A message may well name a file or a path, and a proxy's may name the request that it is about."""
    if {"level", "severity", "lvl"}.isdisjoint(names) or {"msg", "message"}.isdisjoint(names):
        return False
    key = columns.get("key") or columns.get("path")
    if key is None or (key in ("file", "filename", "path") and "status" not in columns):
        return True
    return key != "key" and "logger" in names and columns.keys().isdisjoint(_SIZES)
